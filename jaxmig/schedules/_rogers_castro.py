"""The multi-exponential model schedule."""

import dataclasses
import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_counts, check_option, is_traced, require
from .._errors import InputError
from ._models import MODEL_SCHEDULES, NAMES, STANDARD, model_parameters
from ._profiles import check_edges

_OPTIONAL = (("a3", "alpha3", "mu3", "lambda3"), ("a4", "lambda4"))
_LEVELS = ("a1", "a2", "a3", "a4", "c")
_SEXES = ("female", "male")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_PANEL_YEARS = 5
_TRACED_YEARS = 20  # the width provided for where the edges are not known


def _parameter(value: Any) -> Any:
    # Plain numbers become weakly typed arrays, which follow the type of the ages.
    if value is None or isinstance(value, jax.Array):
        return value
    if isinstance(value, int | float):
        return jnp.asarray(float(value))
    return as_floats(parameter=value)[0]


class RogersCastro(eqx.Module):
    """Migration rates by age, with 7, 9, 11 or 13 parameters (Rogers and Castro 1981).

    ```text
    m(x) = a1 exp(−alpha1 x)                                      childhood
         + a2 exp(−alpha2 (x − mu2) − exp(−lambda2 (x − mu2)))    labour force
         + a3 exp(−alpha3 (x − mu3) − exp(−lambda3 (x − mu3)))    retirement (11 and 13)
         + a4 exp(lambda4 x)                                      old age (9 and 13)
         + c
    ```

    Ages are in years and rates per person-year. Parameters may be arrays, for several schedules
    at once; age is then the last axis of every result.
    """

    a1: Any = eqx.field(converter=_parameter)
    alpha1: Any = eqx.field(converter=_parameter)
    a2: Any = eqx.field(converter=_parameter)
    alpha2: Any = eqx.field(converter=_parameter)
    mu2: Any = eqx.field(converter=_parameter)
    lambda2: Any = eqx.field(converter=_parameter)
    c: Any = eqx.field(converter=_parameter)
    a3: Any = eqx.field(converter=_parameter, default=None)
    alpha3: Any = eqx.field(converter=_parameter, default=None)
    mu3: Any = eqx.field(converter=_parameter, default=None)
    lambda3: Any = eqx.field(converter=_parameter, default=None)
    a4: Any = eqx.field(converter=_parameter, default=None)
    lambda4: Any = eqx.field(converter=_parameter, default=None)

    def __check_init__(self) -> None:
        for part in (NAMES, *_OPTIONAL):
            missing = [name for name in part if getattr(self, name) is None]
            if missing and (part is NAMES or len(missing) < len(part)):
                raise InputError(
                    f"The schedule lacks {', '.join(missing)}: {', '.join(part)} go together."
                )

    @classmethod
    def standard(cls) -> "RogersCastro":
        """The simplified standard schedule of Rogers and Castro (1981)."""
        return cls(*STANDARD)

    @classmethod
    def model(cls, name: str = "western_standard", sex: str | None = None) -> "RogersCastro":
        """A model schedule of the United Nations (1992).

        Args:
            name: One of `MODEL_SCHEDULES`.
            sex: "female" or "male". By default each parameter holds both, in that order.
        """
        check_option("name", name, MODEL_SCHEDULES)
        check_option("sex", sex, (*_SEXES, None))
        if sex is None:
            return cls(*zip(model_parameters(name, 0), model_parameters(name, 1), strict=True))
        return cls(*model_parameters(name, _SEXES.index(sex)))

    @property
    def parameters(self) -> dict[str, Array]:
        """The parameters that this schedule has, by name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def __call__(self, ages: Numbers) -> Array:
        """The rates at exact ages."""
        return _rates(*self._checked(ages))

    def components(self, ages: Numbers) -> dict[str, Array]:
        """The terms of the sum: childhood, labour, retirement, old_age and constant."""
        return _components(*self._checked(ages))

    def grouped(self, edges: Numbers) -> Array:
        """The mean rate in each age group from `edges[k]` to `edges[k + 1]`, of any widths."""
        parameters, points = self._checked(edges)
        known = points if is_traced(edges) else np.asarray(edges, dtype=float)
        check_edges(known)
        widest = _TRACED_YEARS if is_traced(edges) else np.diff(known).max()
        return _means(parameters, points, math.ceil(widest / _PANEL_YEARS))

    def gmr(self, lower: float = 0, upper: float = 100) -> Array:
        """The gross migraproduction rate: the area under the curve, in moves per person."""
        return (upper - lower) * self.grouped([lower, upper])[..., 0]

    def _checked(self, ages: Numbers) -> tuple[dict[str, Array], Array]:
        parameters = self.parameters
        for name, value in parameters.items():
            if is_traced(value):
                continue
            if name in _LEVELS:
                check_counts(name, value)
            else:
                require(None, value, np.isfinite, f"`{name}` must be finite")
        try:
            np.broadcast_shapes(*map(jnp.shape, parameters.values()))
        except ValueError as error:
            raise InputError("The schedule's parameters have shapes that disagree.") from error
        points, *values = as_floats(ages=ages, **parameters)
        if not is_traced(points):
            check_counts("ages", points)
        return dict(zip(parameters, values, strict=True)), points


@jax.jit
def _components(parameters: dict[str, Array], ages: Array) -> dict[str, Array]:
    p = {name: x.reshape(x.shape + (1,) * ages.ndim) for name, x in parameters.items()}

    def peak(a: Array, alpha: Array, mu: Array, slope: Array) -> Array:
        # Far below the peak the term is zero; the limit keeps its derivative finite there.
        rise = jnp.exp(jnp.minimum(-slope * (ages - mu), 30))
        return a * jnp.exp(-alpha * (ages - mu) - rise)

    terms = {
        "childhood": p["a1"] * jnp.exp(-p["alpha1"] * ages),
        "labour": peak(p["a2"], p["alpha2"], p["mu2"], p["lambda2"]),
        "constant": p["c"],
    }
    if "a3" in p:
        terms["retirement"] = peak(p["a3"], p["alpha3"], p["mu3"], p["lambda3"])
    if "a4" in p:
        terms["old_age"] = p["a4"] * jnp.exp(p["lambda4"] * ages)
    return dict(zip(terms, jnp.broadcast_arrays(*terms.values()), strict=True))


@jax.jit
def _rates(parameters: dict[str, Array], ages: Array) -> Array:
    first, *others = _components(parameters, ages).values()
    return sum(others, first)


@partial(jax.jit, static_argnames="panels")
def _means(
    parameters: dict[str, Array], edges: Float[Array, " edge"], panels: int
) -> Float[Array, "... age"]:
    """Gauss-Legendre quadrature, on `panels` equal parts of each group."""
    fractions = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel()
    weights = np.tile(_WEIGHTS / (2 * panels), panels)
    ages = edges[:-1, None] + jnp.diff(edges)[:, None] * fractions.astype(edges.dtype)
    return (_rates(parameters, ages) * weights.astype(edges.dtype)).sum(-1)
