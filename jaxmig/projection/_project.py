"""The public verb: its options and its checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_option, check_shape, is_traced, require
from .._errors import ConvergenceError, InputError
from ..schedules import RogersCastro
from ._result import Projection
from ._run import AXES, run
from ._transfer import NAMED, SCENARIOS, Transfer

_RANGES = {
    "survival": (1, "must lie between 0 and 1 (see `multistate.survival_ratios`)"),
    "quota": (np.inf, "must be zero or more"),
}
_ARGUMENTS = {"profile": "schedule"}


def project(
    population: Numbers,
    survival: Numbers,
    fertility: Numbers,
    flows: Numbers | None = None,
    *,
    periods: int | None = None,
    width: int = 5,
    sex_ratio: Numbers = 1.05,
    scenario: str | Transfer | Callable[[Array, Array], Array] = "hmean",
    exposure: Numbers | None = None,
    emigration: Numbers = 1.0,
    admission: Numbers = 1.0,
    schedule: RogersCastro | Numbers | None = None,
    quota: Numbers | None = None,
    rule: str = "lottery",
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    tol: float | None = None,
    max_steps: int = 500,
    throw: bool = True,
) -> Projection:
    """Project a population by region, sex and age (Buettner and Muenz 2018, annex C).

    ```text
    E[i, j] = flows[i, j] emigration[i, j] K[i] / exposure[i]      those who would leave
    A[i, j] = flows[i, j] admission[i, j] K[j] / exposure[j]       those who would be admitted
    moves[i, j] = T(E[i, j], A[i, j])
    ```

    K is the person-years lived in the period, which depend on the moves, so each period is a
    fixed point. Moves are capped at what an origin has, then pass the quotas, and take their sex
    and age from the origin's population weighted by `schedule`.

    An axis in brackets below may be left out, and one of size 1 is repeated.

    Args:
        population: Persons, `[region, sex, age]`: female, then male, in age groups of `width` years
            from age 0, the last one open.
        survival: `[(period,) region, sex, age]`, from `multistate.survival_ratios`.
        fertility: Births per woman-year, `[(period,) region, age]`.
        flows: Moves in one step of the reference period, `[(period,) origin, destination]`. The
            diagonal is not used. From crude rates, it is `rates * exposure[:, None]`.
        periods: The number of steps, if no input has a period axis.
        width: Years in a step and in an age group.
        sex_ratio: Boys per girl at birth, a number or `[(period,) region]`.
        scenario: The transfer function T: "cemr" (E), "cimr" (A), "hmean" (their harmonic mean),
            "minimum", "cmig" (`flows`), "mzero", a `Transfer`, or a function of E and A.
        exposure: The person-years behind `flows`, `[region]`. By default those of the first period.
        emigration: A factor on the emigration rates, a number or `[(period,) origin, destination]`.
        admission: The same for the admission rates.
        schedule: The age profile of emigration rates, at any level: a `RogersCastro` (by default
            the standard one) or rates `[(period,) (region,) (sex,) age]`.
        quota: Places in a step, `[(period,) destination]` or `[period, origin, destination]`;
            inf means none.
        rule: As in `allocate`.
        rounds: As in `allocate`.
        may_stay: As in `allocate`.
        blocs: As in `allocate`.
        pools: As in `allocate`.
        tol: The error allowed, as a share of what migration changes in a region.
        max_steps: The most iterations in a period.
        throw: If false, give `converged=False` instead of raising while a program runs.
    """
    for name, count in {"periods": periods, "width": width, "max_steps": max_steps}.items():
        if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
            raise InputError(f"`{name}` is {count!r}, but must be a whole number, 1 or more.")
    schedule = RogersCastro.standard() if schedule is None else schedule
    given = {
        "population": population,
        "exposure": exposure,
        "survival": survival,
        "fertility": fertility,
        "sex_ratio": sex_ratio,
        "flows": 0.0 if flows is None else flows,
        "emigration": emigration,
        "admission": admission,
        "quota": quota,
        "profile": None if isinstance(schedule, RogersCastro) else schedule,
    }
    arrays = {k: x for k, x in zip(given, as_floats(**given), strict=True) if x is not None}
    check_shape("population", arrays["population"], region=None, sex=2, age=None)
    (regions, _, ages), dtype = arrays["population"].shape, arrays["population"].dtype
    if ages < 2 or not regions:
        raise InputError("`population` needs at least one region and two age groups.")
    if isinstance(schedule, RogersCastro):
        arrays["profile"] = schedule.grouped(np.arange(ages + 1, dtype=dtype) * width)
        given["profile"] = arrays["profile"] if is_traced(schedule) else None
    if exposure is not None:
        check_shape("exposure", arrays["exposure"], region=regions)
    if flows is not None and arrays["flows"].shape[-2:] != (regions, regions):
        check_shape("flows", arrays["flows"], origin=regions, destination=regions)
    periods = _count_periods(arrays, periods)
    arrays, valid = _check_values(arrays, given, throw)

    options = {"rule": rule, "rounds": rounds, "may_stay": may_stay}
    groups = {"blocs": blocs, "pools": pools}
    options |= {name: jnp.asarray(x) for name, x in groups.items() if x is not None}
    result = run(
        arrays.pop("population"),
        {name: arrays[name] for name in AXES if name in arrays},
        (arrays.get("exposure", np.ones(regions, dtype)), np.asarray(exposure is None)),
        _transfer(scenario, regions),
        {} if quota is None else options,
        valid,
        periods,
        int(width),
        (1e-9 if dtype == np.float64 else 1e-5) if tol is None else tol,
        int(max_steps),
    )
    if not throw:
        return result
    message = (
        f"A period's person-years were not found in {max_steps} steps. Raise `max_steps`, or see "
        "that the transfer function is finite and not negative and that the rates are yearly"
    )
    return require(
        result, result.converged, lambda x: x, message, ["period"], error=ConvergenceError
    )


def _axes(name: str, array: Array) -> tuple[str, ...]:
    if name in ("population", "exposure"):
        return ("region", "sex", "age")[: array.ndim]
    by_pair = name == "quota" and array.ndim > 2
    axes = ("period", *(("origin", "destination") if by_pair else AXES[name]))
    return axes[max(len(axes) - array.ndim, 0) :]


def _count_periods(arrays: dict[str, Array], periods: int | None) -> int:
    """Check each shape, and that all inputs agree on the number of periods."""
    regions, _, ages = arrays["population"].shape
    sizes = {"region": regions, "origin": regions, "destination": regions, "sex": 2, "age": ages}
    lengths = {} if periods is None else {"periods": int(periods)}
    single = False
    for name in AXES:
        if name not in arrays:
            continue
        array, argument = arrays[name], _ARGUMENTS.get(name, name)
        axes = _axes(name, array)
        # A vector of factors could be meant by period, by origin or by destination.
        unclear = axes == ("destination",) and name != "quota"
        fits = all(
            n in (1, sizes.get(axis, n or 1)) for axis, n in zip(axes, array.shape, strict=False)
        )
        if len(axes) < array.ndim or unclear or not fits:
            wanted = ", ".join(f"{axis}: {sizes[axis]}" for axis in AXES[name])
            raise InputError(
                f"`{argument}` has shape {array.shape}, but must be [{wanted}], with or without a "
                "period axis first."
            )
        if axes[:1] == ("period",):
            single = True
            lengths |= {argument: len(array)} if len(array) > 1 else {}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
        raise InputError(f"The inputs disagree on the number of periods: {listed}.")
    if not lengths and not single:
        raise InputError("No input has a period axis, so give the number of `periods`.")
    return max(lengths.values(), default=1)


def _check_values(
    arrays: dict[str, Array], given: dict[str, Any], throw: bool
) -> tuple[dict[str, Array], Any]:
    """Raise at a bad value, or with traced values and no `throw`, return whether all are good."""
    checked, valid = dict(arrays), np.ones((), bool)
    for name, array in arrays.items():
        most, rule = _RANGES.get(
            name, (np.finfo(array.dtype).max, "must be finite and not negative")
        )

        def holds(x: Any, most: float = most) -> Any:
            return (x >= 0) & (x <= most)

        message = f"`{_ARGUMENTS.get(name, name)}` {rule}"
        if given[name] is None:
            continue
        if not is_traced(given[name]):
            require(None, np.asarray(given[name]), holds, message, _axes(name, array))
        elif throw:
            checked[name] = require(array, array, holds, message, _axes(name, array))
        else:
            valid = valid & jnp.all(holds(array))
    if given["exposure"] is not None and not is_traced(given["exposure"], given["flows"]):
        moves = np.asarray(given["flows"]) * ~np.eye(len(arrays["exposure"]), dtype=bool)
        linked = (moves.any(-1) | moves.any(-2)).reshape(-1, moves.shape[-1]).any(0)
        message = "`exposure` must be above zero in a region with `flows`"
        require(
            None, np.asarray(given["exposure"]), lambda x: (x > 0) | ~linked, message, ["region"]
        )
    return checked, valid


def _transfer(scenario: Any, regions: int) -> Any:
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
