"""The random walk under quotas (Willekens 2022, section 4)."""

from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Array

from .._batching import follows_device
from .._checks import Numbers, as_floats, as_real, is_traced, require
from ._inputs import as_key, known_size, largest_count
from ._outcome import Counts, Deck, Walk
from ._periods import RECORDED_ROUNDS, Wanted, walk
from ._population import Agents, census
from ._walk_inputs import Conditions, by_birthplace, check_walk


def check_fitted(carry: Any, valid: Any) -> Any:
    """Return `carry`, or raise if a walk of checked arguments has overflowed."""
    if largest_count() > 2**31:
        return carry
    message = (
        "A country's population or the world's applicants exceed 32-bit integers; call "
        '`jax.config.update("jax_enable_x64", True)` first'
    )
    return require(carry, valid, lambda x: x.all(), message)


def _run(
    key: Array, population: Any, counts: Array, conditions: Conditions, wanted: Wanted, throw: bool
) -> tuple[dict[str, Array], Any]:
    """The walk of a `population` as it was given, whose `counts` have been checked."""
    real = None
    if is_traced(population) and not isinstance(population, Agents):
        real = as_real("population", population)
    # Only a traced argument can have a derivative, so a plain call compiles nothing for one.
    wanted = wanted._replace(score=not wanted.tangents and is_traced(real, conditions))
    fields, dealt = walk(as_key(key), counts, real, conditions, wanted)
    if not throw:
        return fields, dealt
    if wanted.tangents and conditions.policy.rounds is None and counts.shape[-1] >= RECORDED_ROUNDS:
        message = (
            f"Give `rounds={counts.shape[-1] + 1}`, which takes more memory: otherwise the "
            f"derivatives need the rounds to be fewer than {RECORDED_ROUNDS}"
        )
        fields = require(fields, fields["steps"], lambda x: x < RECORDED_ROUNDS, message)
    return check_fitted(fields, fields["valid"]), dealt


@follows_device
def simulate_counts(
    key: Array,
    population: Numbers | Agents,
    preferences: Numbers,
    quota: Numbers,
    *,
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    exempt: Numbers | str | None = None,
    diversion: Numbers | None = None,
    periods: int | None = None,
    diaspora: Numbers | None = None,
    by: str | None = None,
    by_group: bool = False,
    by_period: str | Collection[str] = (),
    birth_rate: Numbers | None = None,
    death_rate: Numbers | None = None,
    differentiable: bool = False,
    throw: bool = True,
) -> Counts:
    """The walk of `simulate` without its persons, at a cost that does not depend on their number.

    First choices are multinomial and a lottery's winners multivariate hypergeometric. The other
    arguments are those of `simulate`, and with the same key so is the table.

    Args:
        birth_rate: Children in a period for each resident after its moves: a number, `[residence]`
            or `[period, residence]`. They are natives, so any groups must be birthplaces.
        death_rate: The share of those residents who die in the period, in the same forms.
        differentiable: Give the same draws as floats, each with the derivative of its mean given
            what was drawn before it: `draw + (mean - stop_gradient(mean))`. `grad` and `jvp` then
            pass through all rounds and periods, by every argument that holds amounts or shares.
            On average they give the derivative of a mean count. That is exact where the walk is
            linear, and elsewhere has a bias that falls as the counts grow. It says nothing of how
            a variance changes.
    """
    if by_birthplace(diaspora, exempt) and isinstance(population, Agents):
        by = by or "birthplace"
    counts, _ = census(population, by, throw)
    if differentiable and not is_traced(counts):
        as_floats(population=np.asarray(counts), preferences=preferences)  # that floats lose nobody
    options = {"rounds": rounds, "may_stay": may_stay, "blocs": blocs, "pools": pools}
    options |= {"exempt": exempt, "diversion": diversion, "diaspora": diaspora}
    options |= {"periods": periods, "by_period": by_period, "throw": throw}
    options |= {"birth_rate": birth_rate, "death_rate": death_rate}
    checked = check_walk(counts, preferences, quota, **options)
    wanted = Wanted(by_group, persons=False, tangents=differentiable, score=False)
    return Counts(**_run(key, population, *checked, wanted, throw)[0])


@follows_device
def simulate(
    key: Array,
    population: Numbers | Agents,
    preferences: Numbers,
    quota: Numbers,
    *,
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Numbers | None = None,
    pools: Numbers | None = None,
    exempt: Numbers | str | None = None,
    diversion: Numbers | None = None,
    periods: int | None = None,
    diaspora: Numbers | None = None,
    by: str | None = None,
    by_group: bool = False,
    by_period: str | Collection[str] = (),
    throw: bool = True,
) -> Walk:
    """Let each person draw a preference and apply (Willekens 2022, section 4).

    Where applicants exceed a quota, a lottery in which all have the same chance fills it exactly.
    The rejected stay at home or apply again. `allocate` with the same arguments gives the
    large-population limit.

    Args:
        key: A JAX random key. Scenarios that share it share their random numbers.
        population: Whole persons, `[origin]` or `[group, origin]`; or Agents with a `residence`.
        preferences: `[origin, destination]` or `[group, origin, destination]`, staying on the
            diagonal. Each row sums to 1.
        quota: Places a period, which all groups share: a number, `[destination]` or
            `[origin, destination]`. `inf` means no limit; a fraction of a place admits nobody.
        rounds: As in `allocate`: the rounds of applications, or None until nothing changes.
        may_stay: As in `allocate`: whether home is among the choices of the rejected.
        blocs: As in `allocate`: each region's free-movement bloc, or -1.
        pools: As in `allocate`: the destinations that share a quota.
        exempt: As in `allocate`: the share of first choices that no quota touches, which may
            differ by group. Or `"natives"`: the groups are birthplaces, as with `diaspora`, and
            those who return to theirs are exempt.
        diversion: As in `allocate`: the chance that a person who is turned away goes elsewhere.
        periods: A number of periods, in each of which everyone chooses anew. Results then have a
            leading axis of periods, and `preferences` and `quota` may have one too.
        diaspora: The pull of compatriots. A place abroad gains the utility `diaspora × share`,
            where `share` is the part of the person's birthplace group that lives there. The groups
            are then birthplaces; a population `[origin]` is taken to be native-born.
        by: The name of the attribute that gives the group.
        by_group: Whether to keep the tables apart by group.
        by_period: The names of arguments whose first axis is the period, such as `"quota"`. It is
            needed only where there are as many periods as regions or groups, since a shape that
            can be read without periods is read so.
        throw: If False, invalid traced input sets `valid` to False, and the program holds no host
            callback.
    """
    if by_birthplace(diaspora, exempt):
        by = by or "birthplace"
    counts, persons = census(population, by, throw)
    options = {"rounds": rounds, "may_stay": may_stay, "blocs": blocs, "pools": pools}
    options |= {"exempt": exempt, "diversion": diversion, "diaspora": diaspora}
    options |= {"periods": periods, "by_period": by_period, "throw": throw}
    checked = check_walk(counts, preferences, quota, **options)
    wanted = Wanted(by_group, persons=True, tangents=False, score=False)
    fields, dealt = _run(key, population, *checked, wanted, throw)
    size = known_size(counts) if persons is None else len(persons)
    by = (by or "group") if checked[0].ndim == 2 else None
    reapply = "refused_later" in fields
    seed, preferred, table = dealt
    return Walk(**fields, deck=Deck(seed, preferred, table, persons, size, by, reapply))
