"""Survival ratios from death rates, a region at a time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_counts
from .._errors import InputError
from .._numerics import divide, matmul
from ._inputs import checking

AGEING = 0.096
"""The yearly rise of the log death rate that Reed and Merrell's (1939) formula assumes."""


def survival_ratios(
    mortality: Numbers,
    ages: Numbers | None = None,
    *,
    width: int = 5,
    ageing: float = AGEING,
    throw: bool = True,
) -> Array:
    """The share of each cohort that survives a step of a projection.

    ```text
    p = exp(−n m (1 + ageing n² m / 12))        Greville (1943), for a group of n years
    S(0) = L(0) / width      S(x) = L(x) / L(x − width)      S(last) = T(last) / T(last − width)
    ```

    The ratios lie between 0 and 1 for any rates.

    Args:
        mortality: Deaths per person-year m, `[..., age]`. The last age group is open.
        ages: The groups' starts, if some are narrower than `width`, such as 0, 1, 5, 10, ...
        width: Years in a step, and in the age groups of the result.
        ageing: How fast the log death rate rises within a group, per year; 0 for constant rates.
        throw: Whether to check traced values.

    Returns:
        Ratios by age at the end of the step, `[..., age]`. The first is that of the step's births,
        and the last that of the last two groups together.
    """
    (m,) = as_floats(mortality=mortality)
    groups = m.shape[-1] if m.ndim else 0
    starts = np.arange(groups) * width if ages is None else np.asarray(ages, dtype=float)
    if groups < 2 or starts.shape != (groups,):
        raise InputError(
            f"`mortality` has shape {m.shape}, but needs two or more age groups on its last axis, "
            "and as many as `ages`."
        )
    wanted = np.arange(0, starts[-1] + width, width) if width > 0 else [np.nan]
    if starts[0] != 0 or np.any(np.diff(starts) <= 0) or not np.isin(wanted, starts).all():
        raise InputError(
            f"`ages` must rise from 0, include every multiple of `width` ({width}) and end on one."
        )
    if checking(throw, m):
        m = check_counts("mortality", m, ["age"])
    return _ratios(m, tuple(starts.tolist()), width, ageing)


@partial(jax.jit, static_argnames=("starts", "width"))
def _ratios(
    mortality: Float[Array, "*batch group"], starts: tuple[float, ...], width: int, ageing: float
) -> Float[Array, "*batch age"]:
    m, dtype = mortality[..., :-1], mortality.dtype
    years, group = np.diff(starts).astype(dtype), np.array(starts[:-1]) // width
    member = group[:, None] == np.arange(group[-1] + 1)
    earlier = np.triu(group[:, None] == group, 1)

    span = years * (1 + ageing * years**2 * m / 12)
    hazard = jnp.minimum(span * m, 1 / jnp.finfo(dtype).eps)
    small = hazard < jnp.finfo(dtype).eps ** 0.25
    series = span * (1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4)))
    lived = jnp.where(small, series, -jnp.expm1(-hazard) / jnp.where(small, 1, m))
    # Years and survivors are per person entering the group, so nothing underflows with age.
    lived = matmul(jnp.exp(-matmul(hazard, earlier.astype(dtype))) * lived, member.astype(dtype))
    through = jnp.exp(-matmul(hazard, member.astype(dtype)))

    closed = through[..., :-1] * lived[..., 1:] / lived[..., :-1]
    last = divide(through[..., -1:], mortality[..., -1:] * lived[..., -1:] + through[..., -1:])
    ratios = jnp.concatenate([lived[..., :1] / width, closed, last], axis=-1)
    return ratios - jax.lax.stop_gradient(jnp.maximum(ratios - 1, 0))
