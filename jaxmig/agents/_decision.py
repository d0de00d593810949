"""The staged decision to emigrate, and its closed form."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_counts, is_traced, require
from .._errors import InputError
from .._numerics import divide, log

STAGES = ("no_attitude", "dream", "planning", "abandoned", "emigrated")
"""The stages of the decision to emigrate, in the order of their codes."""


def _parameter(value: Numbers) -> Array:
    return as_floats(parameter=value)[0]


class StagedDecision(eqx.Module):
    """The decision to emigrate as a chain of stages (Willekens, complexity paper, section 3).

    A share of persons form a positive attitude, at a normally distributed age; an attitude formed
    before `start_age` counts from then. They dream until they plan or give up, which are competing
    risks, and those who plan wait for a chance to leave:

        age at emigration = max(Normal(attitude_age, attitude_sd), start_age)
                            + Exponential(planning_rate + abandon_rate)
                            + Exponential(departure_rate)

    Each field is a scalar or has one value a group. The methods are differentiable in every field,
    and their results have the fields' shape followed by that of `ages`.

    Attributes:
        attitude_share: The share who ever form a positive attitude.
        attitude_age: The mean age at which they do, in years.
        attitude_sd: Its standard deviation, in years.
        planning_rate: The yearly rate of going on from the dream to planning.
        abandon_rate: The yearly rate of giving up the dream.
        departure_rate: The yearly rate at which those who plan leave.
    """

    attitude_share: Array = eqx.field(converter=_parameter)
    attitude_age: Array = eqx.field(converter=_parameter)
    attitude_sd: Array = eqx.field(converter=_parameter)
    planning_rate: Array = eqx.field(converter=_parameter)
    abandon_rate: Array = eqx.field(converter=_parameter)
    departure_rate: Array = eqx.field(converter=_parameter)

    @classmethod
    def willekens(cls) -> "StagedDecision":
        """The paper's two groups: the moderately skilled, then the highly skilled."""
        return cls([0.3, 0.8], [18, 18], [4, 2], [0.25, 0.25], [0.1, 0.1], [0.3, 0.7])

    def occupancy(self, ages: Numbers, *, start_age: Numbers = 15.0) -> Array:
        """The share in each of `STAGES` at exact `ages`; the stage is the last axis."""
        return jnp.stack(self._evaluate(ages, start_age)[:-1], axis=-1)

    def emigrated(self, ages: Numbers, *, start_age: Numbers = 15.0) -> Array:
        """The share who have emigrated by exact `ages`."""
        return self._evaluate(ages, start_age)[-2]

    def density(self, ages: Numbers, *, start_age: Numbers = 15.0) -> Array:
        """First emigrations a year for each member of the cohort: the slope of `emigrated`."""
        return self._evaluate(ages, start_age)[-1]

    def rates(self, ages: Numbers, *, start_age: Numbers = 15.0) -> Array:
        """The constant yearly rates between successive `ages` that give the same `emigrated`.

        rate = log(S(x) / S(x + n)) / n, where S is the share who have not emigrated.
        """
        shares = self._evaluate(ages, start_age)
        remaining = jnp.maximum(sum(shares[:4]), jnp.finfo(shares[0].dtype).tiny)
        widths = jnp.diff(jnp.asarray(ages, remaining.dtype))
        return jnp.maximum(-jnp.diff(log(remaining)), 0) / widths

    def _evaluate(self, ages: Numbers, start_age: Numbers) -> tuple[Array, ...]:
        # Traced values are left unchecked, so that a fit's loss holds no host callback.
        decision = checked(self, traced=False)
        ages, start, _ = as_floats(ages=ages, start_age=start_age, like=self.attitude_age)
        return _closed_form(decision, ages, start)


def checked(decision: StagedDecision, *, traced: bool) -> StagedDecision:
    """`decision`, or an error if a field is out of range. `traced` also checks unknown values."""
    fields = {field.name: getattr(decision, field.name) for field in dataclasses.fields(decision)}
    try:
        np.broadcast_shapes(*(value.shape for value in fields.values()))
    except ValueError as error:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in fields.items())
        raise InputError(f"The fields of the decision disagree in shape: {shapes}.") from error
    for name, value in fields.items():
        if is_traced(value) and not traced:
            continue
        value = check_counts(name, value, ["group"])
        if name == "attitude_share":
            value = require(value, value, lambda x: x <= 1, f"`{name}` is at most 1", ["group"])
        if name == "attitude_sd":
            value = require(value, value, lambda x: x > 0, f"`{name}` must be above 0", ["group"])
        fields[name] = value
    return StagedDecision(**fields)


@jax.jit
def _closed_form(decision: StagedDecision, ages: Array, start: Array) -> tuple[Array, ...]:
    share, mean, sd, planning, abandon, departure = (
        x.reshape(x.shape + (1,) * ages.ndim)
        for x in jnp.broadcast_arrays(*jax.tree.leaves(decision))
    )
    age = jnp.maximum(ages, start)
    first, last = (start - mean) / sd, (age - mean) / sd

    def waiting(rate: Array) -> Array:
        # E[exp(-rate (age - X)); X <= age], where X is the age at the attitude.
        growth = rate * (mean - age) + (rate * sd) ** 2 / 2
        later = jnp.exp(growth + log_ndtr(last - rate * sd))
        earlier = jnp.exp(growth + log_ndtr(first - rate * sd))
        return ndtr(first) * jnp.exp(rate * (start - age)) + (later - earlier)

    leaving = planning + abandon
    middle, half = (leaving + departure) / 2, (leaving - departure) / 2
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = jnp.stack([leaving, departure, *(middle + half * node for node in nodes.tolist())])
    values, slopes = jax.jvp(waiting, (points,), (jnp.ones_like(points),))
    # Where the two rates nearly meet their divided difference cancels, so average the slope.
    close = jnp.abs(half) <= 0.01 * middle
    between = jnp.where(
        close,
        -sum(
            weight / 2 * slope for weight, slope in zip(weights.tolist(), slopes[2:], strict=True)
        ),
        (values[1] - values[0]) / jnp.where(close, 1, 2 * half),
    )

    share = jnp.where(ages >= start, share, 0)
    formed, dreaming, planners = share * ndtr(last), share * values[0], share * planning * between
    decided = formed - dreaming
    shares = (
        1 - formed,
        dreaming,
        planners,
        decided * divide(abandon, leaving),
        decided * divide(planning, leaving) - planners,
        planners * departure,
    )
    return tuple(jnp.where(x < 0, 0, x) for x in shares)
