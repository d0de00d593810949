"""Allocation under quotas."""

from .._batching import follows_device
from .._checks import Numbers, as_floats
from .._errors import InputError
from ._model import blank_if_invalid, check_people, check_policy, check_quota, check_solved, solve
from ._result import Allocation


@follows_device
def allocate(
    population: Numbers,
    preferences: Numbers,
    quota: Numbers,
    *,
    rule: str = "lottery",
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    exempt: Numbers | None = None,
    diversion: Numbers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Allocation:
    """Send people to the places they prefer, as far as quotas allow (Willekens 2022).

    The preferred table is `n0[i, j] = population[i] preferences[i, j]`.

    - `"lottery"` (equations 3.1 to 3.8): each quota admits the share `min(1, quota / applications)`
      of its applicants. The rejected stay at home, or apply again to the places still open.
    - `"entropy"`: the table that minimises `sum n log(n / n0)` with each origin's population fixed
      and no quota exceeded. It is `n[i, j] = n0[i, j] a[i] exp(-shadow_price[j])`.

    Args:
        population: Persons in each origin, in any unit.
        preferences: `[origin, destination]`, staying on the diagonal. Each row sums to 1.
        quota: Places, in the unit of `population`: a number, `[destination]` or
            `[origin, destination]`. `inf` means no limit. Stayers use no place.
        rule: `"lottery"` or `"entropy"`.
        rounds: The lottery's rounds of applications. None goes on until nothing changes.
        may_stay: Whether home is among the choices of the rejected. If False, they apply
            elsewhere as long as any place that they would consider is open.
        blocs: Each region's free-movement bloc, from 0, or -1 for none. Moves inside a bloc use
            no quota.
        pools: Numbers like those of `blocs`. A pool's members share one quota, the sum of their
            entries in `quota`. For blocs that share a quota, pass the same numbers as both.
        exempt: The share of each corridor's first choices that no quota touches, such as natives
            who return: a number or `[origin, destination]`. They all move and use no place.
        diversion: The share of those whom the lottery turns away who go elsewhere: a number or
            `[origin]`, from 0 to 1. They apply until they are placed, unless `rounds` is 2 or more
            and stops them. The others stay at home.
        tol: The entropy rule's tolerance; see `ipf`.
        max_steps: The entropy rule's limit on steps.
        throw: If False, a failure sets `converged` to False, and the program holds no host
            callback. So do invalid values, which also make the tables NaN.

    Raises:
        InputError: A count is negative, or preferences do not sum to 1.
        InfeasibleError: Under `"entropy"`, those who never stay do not fit in the quotas.
        ConvergenceError: The entropy rule ran out of steps.
    """
    if quota is None:
        raise InputError("`quota` is None. For no limit, give `inf`.")
    people, shares, places = as_floats(population=population, preferences=preferences, quota=quota)
    people, shares = check_people(people, shares, throw)
    policy = check_policy(
        len(people),
        rule=rule,
        rounds=rounds,
        may_stay=may_stay,
        blocs=blocs,
        pools=pools,
        tol=tol,
        max_steps=max_steps,
        exempt=exempt,
        diversion=diversion,
        throw=throw,
    )
    problem = people, shares, check_quota(places, len(people), throw), policy
    result = solve(*problem)
    if not throw:
        return blank_if_invalid(result, *problem)
    if rule == "entropy":
        return check_solved(result, result.converged, people, shares)
    return result
