"""The public verb: its options and its checks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._batching import follows_device
from .._checks import Numbers, as_floats, check_shape, is_traced, require
from .._errors import InputError
from ..schedules import RogersCastro
from . import _inputs as inputs
from ._result import Projection
from ._run import run
from ._transfer import Transfer


@follows_device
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
    quota_by: str | None = None,
    exempt: Numbers | None = None,
    diversion: Numbers | None = None,
    composition: Numbers | None = None,
    net: Numbers | None = None,
    net_rate: Numbers | None = None,
    adjustment: Numbers | None = None,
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
        quota_by: Whether a `quota` with two axes is by "period" and destination (the default) or
            by "corridor". Where it could be either, leaving this out gives a warning.
        exempt: As in `allocate`: the share of each corridor who are returning natives.
        diversion: As in `allocate`: the share of those turned away who go elsewhere.
        composition: Each corridor's moves by sex and age, at any level,
            `[origin, destination, sex, age]` with a size of 1 for what is not known. Each sex or
            age then has rates of its own, and `exposure` is `[region, sex, age]` with these sizes.
        net: Net migration in a step, `[(period,) region]`. The scenario's moves are changed as
            little as will give it (see `scaling.fit_net`), before caps and quotas.
        net_rate: The same, in a year and for each person at the start of the step.
        adjustment: A factor on `flows`, `[(period,) origin, destination]`. With that of a
            projection that had `net`, a policy can be tried on the same rates.
        tol: The error allowed, as a share of what migration changes in a region.
        max_steps: The most iterations in a period.
        throw: If false, give `converged=False` instead of raising while a program runs.
    """
    inputs.check_whole(periods=periods, width=width, max_steps=max_steps)
    schedule = RogersCastro.standard() if schedule is None else schedule
    given = {
        "population": population,
        "exposure": exposure,
        "survival": survival,
        "fertility": fertility,
        "sex_ratio": sex_ratio,
        "flows": 0.0 if flows is None else flows,
        "composition": composition,
        "emigration": emigration,
        "admission": admission,
        "quota": quota,
        "adjustment": adjustment,
        "net": net,
        "net_rate": net_rate,
        "schedule": None if isinstance(schedule, RogersCastro) else schedule,
    }
    arrays = {k: x for k, x in zip(given, as_floats(**given), strict=True) if x is not None}
    people = arrays["population"]
    check_shape("population", people, region=None, sex=2, age=None)
    regions, _, ages = people.shape
    if ages < 2 or not regions:
        raise InputError("`population` needs at least one region and two age groups.")
    inputs.add_schedules(arrays, given, {"schedule": schedule}, people, width)
    inputs.read_quota(arrays, regions, quota_by)
    layers = _layer_sizes(arrays.get("composition"), regions, ages)
    if exposure is not None:
        check_shape("exposure", arrays["exposure"], region=regions, **layers)
    if flows is not None and arrays["flows"].shape[-2:] != (regions, regions):
        check_shape("flows", arrays["flows"], origin=regions, destination=regions)
    periods = inputs.count_periods(arrays, regions, ages, periods)
    arrays, valid = inputs.check_values(arrays, given, throw)
    if exposure is not None and not is_traced(exposure, flows):
        _check_exposure(np.asarray(exposure), np.asarray(given["flows"]))

    options = {"rule": rule, "rounds": rounds, "may_stay": may_stay, "exempt": exempt}
    policy = inputs.read_policy(
        regions, throw, blocs=blocs, pools=pools, diversion=diversion, **options
    )
    stand_in = np.ones((regions, *layers.values()), people.dtype)
    result = run(
        arrays["population"],
        {name: arrays[name] for name in inputs.AXES if name in arrays},
        arrays.get("composition"),
        (arrays.get("exposure", stand_in), np.asarray(exposure is None)),
        inputs.read_transfer(scenario, regions),
        {} if quota is None else policy,
        valid,
        periods,
        int(width),
        inputs.default_tolerance(tol, people.dtype),
        int(max_steps),
    )
    steered = net is not None or net_rate is not None
    return inputs.check_converged(result, max_steps, steered) if throw else result


def _layer_sizes(composition: Array | None, regions: int, ages: int) -> dict[str, Any]:
    if composition is None:
        return {}
    known = composition.shape[2:]
    sizes = {"sex": 1 if known[:1] == (1,) else 2, "age": 1 if known[1:] == (1,) else ages}
    check_shape("composition", composition, origin=regions, destination=regions, **sizes)
    return sizes


def _check_exposure(exposure: np.ndarray, flows: np.ndarray) -> None:
    moves = flows * ~np.eye(len(exposure), dtype=bool)
    linked = (moves.any(-1) | moves.any(-2)).reshape(-1, len(exposure)).any(0)
    totals = exposure.reshape(len(exposure), -1).sum(1)
    message = "`exposure` must be above zero in a region with `flows`"
    require(None, totals, lambda x: (x > 0) | ~linked, message, ["region"])
