"""The public verb, and the loop over periods."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._batching import follows_device
from ..._builds import LIGHT, SERIAL
from ..._checks import Numbers, as_floats, check_shape
from ..._errors import InputError
from ..._numerics import divide, off_diagonal
from ..._programs import kept_program
from ...schedules import RogersCastro
from .. import _inputs as inputs
from .._fixed_point import as_solution, solve
from .._transfer import Transfer
from ._groups import People, Rules
from ._mean import mean_period
from ._rates import BirthplaceRates
from ._result import BirthplaceProjection
from ._step import advance

Schedule = RogersCastro | Numbers | None
_RATES = ("outward", "returning", "onward", "pull", "routes")


@follows_device
def project_by_birthplace(
    stocks: Numbers,
    survival: Numbers,
    fertility: Numbers,
    rates: BirthplaceRates,
    *,
    periods: int | None = None,
    width: int = 5,
    sex_ratio: Numbers = 1.05,
    scenario: str | Transfer = "cemr",
    exposure: Numbers | None = None,
    emigration: Numbers = 1.0,
    admission: Numbers = 1.0,
    adjustment: Numbers | None = None,
    net: Numbers | None = None,
    net_rate: Numbers | None = None,
    schedule: Schedule = None,
    return_schedule: Schedule = None,
    onward_schedule: Schedule = None,
    quota: Numbers | None = None,
    quota_by: str | None = None,
    exempt_returns: bool = True,
    rule: str = "lottery",
    rounds: int | None = 1,
    may_stay: bool = True,
    diversion: Numbers | None = None,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    by_age: bool = False,
    tol: float | None = None,
    max_steps: int = 500,
    throw: bool = True,
) -> BirthplaceProjection:
    """Project a population by birthplace, residence, sex and age.

    ```text
    moves[k, i, j, s, x] = rate[k, i, j, s] schedule[i, s, x] K[k, i, s, x]
    ```

    K is the person-years of those born in k who live in i. Natives leave, and the foreign-born
    return or move on, each kind of move with its own rates and schedule. So fewer arrivals mean
    fewer returns later. Everyone has the fertility and mortality of where they live, and children
    are natives of where they are born. With `BirthplaceRates.alike`, the totals are those of
    `project` with `flows = rates * exposure[:, None]`, as long as no age group runs out.

    The arguments that are not listed here are as in `project`.

    Args:
        stocks: Persons, `[birthplace, residence, sex, age]`, with the natives on the diagonal.
            One more row of birthplaces may hold the foreign-born whose birthplace is unknown. They
            have children and die like everyone else, and do not move.
        survival: `[(period,) region, sex, age]`.
        fertility: `[(period,) region, age]`.
        rates: Moves in a person-year.
        scenario: A name or a `Transfer`. Under the default, the rates apply as they are.
        exposure: The person-years at which the other scenarios also give these rates, `[region]`.
            By default the population at the start times `width`.
        net: As in `project`, but where a group runs out, the others make up for it. That takes
            several fits in each step, and is not done for `net_rate`.
        schedule: The age profile of the outward rates.
        return_schedule: That of the returns, by residence. By default the same.
        onward_schedule: That of the onward moves, by residence. By default the same.
        exempt_returns: Whether those who return to their country of birth need no place in a quota.
        by_age: Keep the stocks by age for every year: 13 MB a year for 200 countries.
    """
    inputs.check_whole(periods=periods, width=width, max_steps=max_steps)
    if not isinstance(rates, BirthplaceRates):
        raise InputError("`rates` must be a `BirthplaceRates`; see also `BirthplaceRates.alike`.")
    if not isinstance(scenario, str | Transfer):
        raise InputError("By birthplace, `scenario` must be a name or a `Transfer`.")
    schedule = RogersCastro.standard() if schedule is None else schedule
    schedules = {
        "schedule": schedule,
        "return_schedule": schedule if return_schedule is None else return_schedule,
        "onward_schedule": schedule if onward_schedule is None else onward_schedule,
    }
    given = {
        "stocks": stocks,
        "exposure": exposure,
        "survival": survival,
        "fertility": fertility,
        "sex_ratio": sex_ratio,
        **{name: getattr(rates, name) for name in _RATES},
        "emigration": emigration,
        "admission": admission,
        "adjustment": adjustment,
        "quota": quota,
        "net": net,
        "net_rate": net_rate,
        **{k: None if isinstance(x, RogersCastro) else x for k, x in schedules.items()},
    }
    arrays = {k: x for k, x in zip(given, as_floats(**given), strict=True) if x is not None}
    people = arrays["stocks"]
    regions = people.shape[1] if people.ndim == 4 else None
    rows = len(people) if regions and len(people) == regions + 1 else regions
    check_shape("stocks", people, birthplace=rows, residence=regions, sex=2, age=None)
    if not regions or people.shape[-1] < 2:
        raise InputError("`stocks` needs at least one region and two age groups.")
    inputs.add_schedules(arrays, given, schedules, people, width)
    inputs.read_quota(arrays, regions, quota_by)
    if exposure is not None:
        check_shape("exposure", arrays["exposure"], region=regions)
    periods = inputs.count_periods(arrays, regions, people.shape[-1], periods)
    arrays, valid = inputs.check_values(arrays, given, throw)

    options = {"rule": rule, "rounds": rounds, "may_stay": may_stay}
    rules = inputs.read_policy(
        regions, throw, blocs=blocs, pools=pools, diversion=diversion, **options
    )
    result = run_by_birthplace(
        arrays["stocks"],
        {name: arrays[name] for name in inputs.AXES if name in arrays},
        arrays.get("exposure"),
        inputs.read_transfer(scenario, regions),
        Rules({}, True) if quota is None else Rules(rules, bool(exempt_returns)),
        valid,
        periods,
        int(width),
        bool(by_age),
        inputs.default_tolerance(tol, people.dtype),
        int(max_steps),
    )
    steered = net is not None or net_rate is not None
    return inputs.check_converged(result, max_steps, steered) if throw else result


@kept_program(work=lambda stocks, *more: stocks.size * more[5], optimised=LIGHT | SERIAL)
@eqx.filter_jit
def run_by_birthplace(
    stocks: Array,
    paths: dict[str, Array],
    exposure: Array | None,
    transfer: Transfer,
    rules: Rules,
    valid: Array,
    periods: int,
    width: int,
    by_age: bool,
    tol: float,
    max_steps: int,
) -> BirthplaceProjection:
    """Project checked inputs."""
    regions = stocks.shape[1]
    cube, unknown = (
        stocks[:regions].transpose(3, 2, 0, 1),
        stocks[regions:].sum(0).transpose(1, 2, 0),
    )
    first = People.of(jnp.diagonal(stocks), off_diagonal(cube), unknown)
    population = first.everybody

    def with_unknown(known: Array, row: Array) -> Array:
        """`[birthplace, residence, ...]`, with the last row if the stocks have one."""
        return jnp.concatenate([known, row[None]]) if len(stocks) > regions else known

    def by_age_of(people: People) -> Array:
        return with_unknown(people.cube.transpose(2, 3, 1, 0), jnp.moveaxis(people.unknown, -1, 0))

    constant, changing = inputs.arrange(paths, jnp.moveaxis(population, -1, 0))
    transfer = jax.tree.map(lambda x: x.astype(cube.dtype), transfer)
    by_sex = any(paths[name].shape[-1:] == (2,) for name in _RATES[:4])
    living = population.sum(1) if by_sex else population.sum((0, 1))[None]
    total = width * living.sum(0) if exposure is None else exposure
    reference = total * divide(living, living.sum(0))
    reference = jnp.where(reference > 0, reference, 1)

    # The backward pass recomputes this much, and so keeps one large array for each period.
    @partial(eqx.filter_checkpoint, prevent_cse=False)
    def finish(people: People, guess: Array, now: dict[str, Array]) -> tuple[People, Any]:
        now = constant | now
        period = mean_period(people, now, reference, transfer, rules, width)
        guess = as_solution(period, guess, tol=tol, max_steps=max_steps)
        return advance(people, period, guess, now, rules)

    def step(state: tuple[People, Array], now: dict[str, Array]) -> tuple[Any, dict[str, Any]]:
        people, drift = state
        period = mean_period(people, constant | now, reference, transfer, rules, width)
        guess, drift, converged, steps = solve(period, drift, tol, max_steps)
        before = people.unknown.sum(1).T
        people, results = finish(people, guess, now)
        after, nobody = people.unknown.sum(1).T, jnp.zeros_like(before)
        rows = {
            "stocks": after,
            "group_deaths": before - after,
            "arrivals": nobody,
            "departures": nobody,
        }
        results |= {name: with_unknown(results[name], row) for name, row in rows.items()}
        results |= {"converged": results["converged"] & converged & valid, "steps": steps}
        kept = {"stocks_by_age": by_age_of(people)} if by_age else {}
        return (people, drift), results | kept

    (last, _), results = jax.lax.scan(
        step, (first, jnp.zeros_like(population)), changing, length=periods
    )
    at_start = {
        "population": jnp.moveaxis(population, -1, 0),
        "foreign_born": jnp.moveaxis(first.foreign + unknown, -1, 0),
        "stocks": stocks.sum(-1),
    } | ({"stocks_by_age": stocks} if by_age else {})
    results |= {name: jnp.concatenate([x[None], results[name]]) for name, x in at_start.items()}
    results.setdefault("stocks_by_age", by_age_of(last))
    return BirthplaceProjection(**results, width=width)
