"""The plain period that gives a projection by birthplace its person-years."""

import jax.numpy as jnp
from jaxtyping import Array

from .._period import Period, floor
from .._transfer import Transfer
from ._groups import SCHEDULES, Inputs, Kinds, People, Rules, both_sexes, share, tables_of


def mean_period(
    people: People, now: Inputs, exposure: Array, transfer: Transfer, rules: Rules, width: int
) -> Period:
    """The plain period whose rates are the means of those of each region's residents.

    It has the quotas only if they treat everybody alike, as the plain projection does.
    """
    start, natives = people.everybody, people.natives.sum(1)
    tables = tables_of(now, Kinds(natives, people.groups, people.groups))
    sizes = (natives, *[people.foreign.sum(1)] * 2)
    members = (people.natives, people.foreign, people.foreign)
    by_sex = len(exposure) == 2
    profile = jnp.zeros_like(start)
    for name, table, size, member in zip(SCHEDULES, tables, sizes, members, strict=True):
        spread = now[name] * start
        mean = spread.sum(1, keepdims=True) if by_sex else spread.sum((0, 1), keepdims=True)
        whole = start.sum(1, keepdims=True) if by_sex else start.sum((0, 1), keepdims=True)
        moves = table.sum(-1)
        level = share(moves, size) if by_sex else share(moves.sum(0), size.sum(0))[None]
        # An age that is empty at the start has only natives, for this purpose.
        mix = jnp.where(start > floor(start), share(member, start), name == "schedule")
        profile += level[:, None] * now[name] * share(whole, mean) * mix

    moves, living = tables.total, start.sum(1)
    if not by_sex:
        moves, living = both_sexes(moves)[None], living.sum(0, keepdims=True)
    return Period(
        start=start,
        profile=jnp.where(profile.sum(1, keepdims=True) > 0, profile, now["schedule"]),
        flows=(moves * share(exposure, living)[..., None])[:, None],
        exposure=exposure[:, None],
        is_reference=jnp.array(False),
        quota=None if rules.exempt else now.get("quota"),
        quota_options=rules.options,
        transfer=transfer,
        width=width,
        intake=None,
        outside=None,
        **{k: now[k] for k in ("survival", "fertility", "sex_ratio", "emigration", "admission")},
    )
