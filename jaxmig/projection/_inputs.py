"""The checks and the layout of a projection's inputs, with or without birthplaces."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._axes import PAIR, STOCK
from .._checks import Numbers, check_option, is_traced, require
from .._errors import ConvergenceError, InputError
from .._numerics import off_diagonal
from ..quota import check_share
from ..schedules import RogersCastro
from ._transfer import NAMED, SCENARIOS, Transfer

_CELLS = ("region", "sex", "age")
AXES = {
    "survival": _CELLS,
    "fertility": ("region", "age"),
    "sex_ratio": ("region",),
    "schedule": _CELLS,
    "return_schedule": _CELLS,
    "onward_schedule": _CELLS,
    "flows": PAIR,
    "emigration": PAIR,
    "admission": PAIR,
    "adjustment": PAIR,
    "quota": ("destination",),
    "net": ("region",),
    "net_rate": ("region",),
    "outward": ("birthplace", "destination", "sex"),
    "returning": (*STOCK, "sex"),
    "onward": (*STOCK, "sex"),
    "pull": ("birthplace", "destination", "sex"),
    "routes": PAIR,
    # Only a `Study` gives these.
    "admissions": ("destination",),
    "outside_only": ("destination",),
    "barred": PAIR,
    "mix": (*PAIR, "sex", "age"),
    "from_abroad": _CELLS,
    "to_abroad": _CELLS,
    "to_abroad_rate": _CELLS,
}
"""The inputs that may change over time, with their axes in one period."""

_FIXED = {
    "population": _CELLS,
    "exposure": _CELLS,
    "stocks": (*STOCK, "sex", "age"),
    "composition": (*PAIR, "sex", "age"),
}
_SIGNED = ("net", "net_rate")
_RANGES = {
    "survival": (1, "must lie between 0 and 1 (see `multistate.survival_ratios`)"),
    "quota": (np.inf, "must be zero or more"),
}


def check_whole(**counts: Any) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
            raise InputError(f"`{name}` is {count!r}, but must be a whole number, 1 or more.")


def add_schedules(
    arrays: dict[str, Array],
    given: dict[str, Any],
    schedules: Mapping[str, Any],
    like: Array,
    width: int,
) -> None:
    """Put the rates of each `RogersCastro`, for the ages and type of `like`, among the arrays."""
    for name, schedule in schedules.items():
        if isinstance(schedule, RogersCastro):
            arrays[name] = schedule.grouped(np.arange(like.shape[-1] + 1, dtype=like.dtype) * width)
            given[name] = arrays[name] if is_traced(schedule) else None


def read_quota(arrays: dict[str, Array], regions: int, quota_by: str | None) -> None:
    """Give a table of quotas by corridor its period axis."""
    check_option("quota_by", quota_by, (None, "period", "corridor"))
    if "quota" not in arrays or arrays["quota"].ndim != 2:
        return
    if quota_by == "corridor":
        arrays["quota"] = arrays["quota"][None]
    elif quota_by is None and regions > 1 and arrays["quota"].shape == (regions, regions):
        warnings.warn(
            f"`quota` is {regions} × {regions}, and was taken as [period, destination]. Say "
            'quota_by="period", or quota_by="corridor" for [origin, destination].',
            stacklevel=3,
        )


def _axes(name: str, array: Array) -> tuple[str, ...]:
    if name in _FIXED:
        return _FIXED[name][: array.ndim]
    axes = ("period", *(PAIR if name == "quota" and array.ndim > 2 else AXES[name]))
    return axes[max(len(axes) - array.ndim, 0) :]


def count_periods(arrays: dict[str, Array], regions: int, ages: int, periods: int | None) -> int:
    """Check each shape, and that all inputs agree on the number of periods."""
    if "net" in arrays and "net_rate" in arrays:
        raise InputError("Give `net` or `net_rate`, not both.")
    sizes = dict.fromkeys(("region", *PAIR, *STOCK), regions) | {"sex": 2, "age": ages}
    lengths = {} if periods is None else {"periods": int(periods)}
    single = False
    for name in AXES:
        if name not in arrays:
            continue
        array = arrays[name]
        axes = _axes(name, array)
        # A part of a table's axes could be meant by period, by origin or by destination.
        unclear = 0 < len(axes) < len(AXES[name]) and AXES[name][0] != "region"
        fits = all(
            n in (1, sizes.get(axis, n or 1)) for axis, n in zip(axes, array.shape, strict=False)
        )
        if len(axes) < array.ndim or unclear or not fits:
            wanted = ", ".join(f"{axis}: {sizes[axis]}" for axis in AXES[name])
            raise InputError(
                f"`{name}` has shape {array.shape}, but must be [{wanted}], with or without a "
                "period axis first."
            )
        if axes[:1] == ("period",):
            single = True
            lengths |= {name: len(array)} if len(array) > 1 else {}
    if len(set(lengths.values())) > 1:
        each = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
        raise InputError(f"The inputs disagree on the number of periods: {each}.")
    if not lengths and not single:
        raise InputError("No input has a period axis, so give the number of `periods`.")
    return max(lengths.values(), default=1)


def check_values(
    arrays: dict[str, Array], given: dict[str, Any], throw: bool
) -> tuple[dict[str, Array], Any]:
    """Raise at a bad value, or with traced values and no `throw`, return whether all are good."""
    checked, valid = dict(arrays), np.ones((), bool)
    for name, array in arrays.items():
        finite = "must be finite" + " and not negative" * (name not in _SIGNED)
        most, rule = _RANGES.get(name, (np.finfo(array.dtype).max, finite))
        least = -most if name in _SIGNED else 0

        def holds(x: Any, least: float = least, most: float = most) -> Any:
            return (x >= least) & (x <= most)

        if given[name] is None:
            continue
        axes = _axes(name, array)
        if not is_traced(given[name]):
            values = np.asarray(given[name]).reshape(array.shape)
            require(None, values, holds, f"`{name}` {rule}", axes)
        elif throw:
            checked[name] = require(array, array, holds, f"`{name}` {rule}", axes)
        else:
            valid = valid & jnp.all(holds(array))
    return checked, valid


def read_policy(
    regions: int,
    throw: bool,
    *,
    blocs: Numbers | None,
    pools: Numbers | None,
    diversion: Numbers | None,
    exempt: Numbers | None = None,
    **plain: Any,
) -> dict[str, Any]:
    """The options that go to `allocate`."""
    arrays = {
        "blocs": None if blocs is None else jnp.asarray(blocs),
        "pools": None if pools is None else jnp.asarray(pools),
        "diversion": check_share("diversion", diversion, throw, origin=regions),
        "exempt": check_share("exempt", exempt, throw, origin=regions, destination=regions),
    }
    return plain | {name: array for name, array in arrays.items() if array is not None}


def read_transfer(scenario: Any, regions: int) -> Any:
    """A `Transfer` whose constants are tables, or the user's function."""
    if isinstance(scenario, str) or not callable(scenario):
        check_option("scenario", scenario, SCENARIOS)
        scenario = NAMED[scenario]
    if not isinstance(scenario, Transfer):
        return scenario

    def as_table(weight: Any) -> Any:
        shape = np.shape(weight)
        if len(shape) not in (0, 2) or not set(shape) <= {1, regions}:
            raise InputError(f"A constant of `scenario` has shape {shape}, for {regions} regions.")
        weight = weight if isinstance(weight, jax.Array) else np.asarray(weight, float)
        return weight if shape else weight.reshape(1, 1)

    return jax.tree.map(as_table, scenario)


def default_tolerance(tol: float | None, dtype: Any) -> float:
    return (1e-9 if dtype == np.float64 else 1e-5) if tol is None else tol


def check_converged(result: Any, max_steps: int, steered: bool) -> Any:
    message = (
        f"A period's person-years were not found in {max_steps} steps. Raise `max_steps`, or see "
        "that the transfer function is finite and not negative and that the rates are yearly"
    )
    if steered:
        message = (
            "No table on the open corridors has the wanted net migration, or a period's "
            f"person-years were not found in {max_steps} steps. See that corridors join all regions"
        )
    return require(
        result, result.converged, lambda x: x, message, ["period"], error=ConvergenceError
    )


def _arrange(name: str, path: Array, population: Array) -> Array:
    """An input with a period axis first, then sex and age, and its places last."""
    path = path.astype(population.dtype)
    path = path.reshape((1,) * (len(AXES[name]) + 1 - path.ndim) + path.shape)
    regions, *cells = population.shape
    if AXES[name][0] == "birthplace":
        path = jnp.moveaxis(path, -1, 1)
        return off_diagonal(jnp.broadcast_to(path, (*path.shape[:2], regions, regions)))
    if name == "mix":
        return path.transpose(0, 3, 4, 1, 2)
    if name in ("flows", "routes"):
        return off_diagonal(jnp.broadcast_to(path, (len(path), regions, regions)))
    if name == "quota":
        return jnp.broadcast_to(path, (len(path),) + (regions,) * (path.ndim - 1))
    if name == "survival":
        path = jnp.broadcast_to(path, (*path.shape[:2], *cells))
    return jnp.moveaxis(path, 1, -1) if AXES[name][0] == "region" else path


def arrange(
    inputs: dict[str, Array], population: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The inputs that stay the same, and those with a first axis of periods."""
    paths = {name: _arrange(name, path, population) for name, path in inputs.items()}
    constant = {name: path[0] for name, path in paths.items() if len(path) == 1}
    return constant, {name: path for name, path in paths.items() if len(path) > 1}


def wanted_net(now: Mapping[str, Array], start: Array, width: int) -> Array | None:
    """A period's target for net migration, if it has one. `start` is `[sex, age, region]`."""
    people = start.sum((0, 1))
    if "net_rate" in now:
        return width * now["net_rate"] * people
    return jnp.broadcast_to(now["net"], people.shape) if "net" in now else None
