"""What a change in words, such as "USA -10%", does to a set of quotas."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, listed, worded
from ..._notes import to_check
from .._core import Quotas, match, share_out, uses_quota
from ._sentences import Change

_FULL = 1 - 1e-9


class Places(NamedTuple):
    """One period's places: `number + share × those admitted before`, and `inf` for no limit."""

    number: np.ndarray
    share: np.ndarray

    def given(self, admitted: np.ndarray) -> np.ndarray:
        return self.number + self.share * admitted


def _one_name(name: str, quotas: Quotas) -> np.ndarray | None:
    size = len(quotas.regions)
    if quotas.bloc_names and (bloc := match([name], quotas.bloc_names)[0]) is not None:
        return np.asarray(quotas.blocs == bloc)
    if name.lower() == "all" and name not in quotas.regions:
        return np.ones(size, bool)
    region = match([name], quotas.regions)[0]
    return None if region is None else np.arange(size) == region


def members(names: str, quotas: Quotas, what: str) -> np.ndarray:
    """The regions that a region, a bloc, "all" or a list of such with commas stands for."""
    found, parts = np.zeros(len(quotas.regions), bool), names.split(",")
    while parts:
        # A name may have a comma of its own, so the longest that is known comes first.
        for length in range(len(parts), 0, -1):
            if (one := _one_name(",".join(parts[:length]).strip(), quotas)) is not None:
                found, parts = found | one, parts[length:]
                break
        else:
            known = listed([*quotas.bloc_names, *quotas.regions])
            raise InputError(
                f"{what} names {parts[0].strip()}, which is not among {known}. If it is a group of "
                f"countries, list its members with {worded('`blocs`')}."
            )
    return found


def labels_for(names: str, quotas: Quotas) -> list[Any]:
    """The label of the bloc that is named, or else those of the regions."""
    if quotas.bloc_names and (bloc := match([names], quotas.bloc_names)[0]) is not None:
        return [quotas.bloc_names[bloc]]
    return [quotas.regions[i] for i in np.flatnonzero(members(names, quotas, names))]


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < np.inf else f"{value:.4g}".replace("inf", "unlimited")


def by_corridor(quotas: Quotas, changes: list[Change], notes: list[str]) -> Quotas:
    """The quotas, by corridor if a change needs that. A rise of no limit does not."""
    corridors = [change for change in changes if change.origin]
    if len(quotas.dims) == 2 or not corridors:
        return quotas
    if np.isfinite(quotas.places).any():
        raise InputError(
            f'The change "{corridors[0].text}" is to one corridor, but the quotas are by '
            "destination. Give them by origin and destination."
        )
    if all(change.is_rise for change in corridors):
        return quotas
    if len(corridors) < len(changes):
        notes.append("As one change names a corridor, each corridor has its own part of a quota.")
    return replace(quotas, places=np.full((*quotas.places.shape, len(quotas.regions)), np.inf))


def cells_of(change: Change, quotas: Quotas) -> np.ndarray:
    """Which of the quotas a change names."""
    what = f'The change "{change.text}"'
    columns = members(change.destination, quotas, what)
    holders = np.array(quotas.holders, object)
    if partial := set(holders[columns]) & set(holders[~columns]):
        raise InputError(
            f"{change.destination} shares the quota of {listed(partial)}. Change that one."
        )
    rows = members(change.origin or "all", quotas, what) if change.origin else np.ones_like(columns)
    if len(quotas.dims) == 1:
        return columns & (not change.origin)
    blocs = np.full(len(columns), -1) if quotas.blocs is None else quotas.blocs
    cells = rows[:, None] & columns & uses_quota(blocs)
    if not cells.any():
        raise InputError(f"{what} names only moves that use no quota.")
    return cells


def changed(
    places: Places, change: Change, cells: np.ndarray, admitted: np.ndarray, scale: float
) -> Places:
    """The places after a change, whose number is multiplied by `scale`.

    Where there is no limit, the change starts from those `admitted`. A number for several cells is
    shared out in proportion to what they had.
    """
    number, share = places.number.copy(), places.share.copy()
    unlimited = cells & np.isinf(number)
    number[unlimited], share[unlimited] = 0, 1
    had = Places(number, share).given(admitted)[cells]
    if change.percent:
        number[cells] *= change.factor
        share[cells] *= change.factor
    elif change.sign == "=":
        number[cells], share[cells] = share_out(scale * change.number, had), 0
    elif change.sign == "+":
        number[cells] += share_out(scale * change.number, had)
    elif scale * change.number * _FULL > had.sum():
        raise InputError(f'The change "{change.text}" makes {figure(had.sum())} places negative.')
    else:
        number[cells] -= share_out(scale * change.number, had)
    return Places(number, share)


def changed_quota(
    places: Places, change: Change, cells: np.ndarray, admitted: np.ndarray, scale: float
) -> Places:
    """The same for a ceiling. A rise leaves no limit as it is, or it could turn people away."""
    if change.is_rise and change.is_relative:
        cells = cells & np.isfinite(places.number)
    return changed(places, change, cells, admitted, scale) if cells.any() else places


def binds(places: Places, cells: np.ndarray, admitted: np.ndarray, pooled: bool) -> bool:
    """Whether those `admitted` fill any of these quotas."""
    limits, used = places.given(admitted)[cells], admitted[cells]
    return bool(limits.sum() * _FULL <= used.sum() if pooled else np.any(limits * _FULL <= used))


def in_figures(
    change: Change, before: Places, after: Places, cells: np.ndarray, admitted: np.ndarray
) -> list[str]:
    """Notes on what a change does to the quotas of one period."""
    old, new = (places.given(admitted)[cells] for places in (before, after))
    notes = []
    if change.is_relative and (started := np.isinf(old) & np.isfinite(new)).any():
        notes.append(
            f"{change.text}: where there was no limit, the change starts from those admitted, "
            f"who number {figure(admitted[cells][started].sum())}."
        )
    if cells.any():
        notes.append(
            f"{change.text}: the quota goes from {figure(old.sum())} to {figure(new.sum())}."
        )
    return notes


def only_a_ceiling(change: Change, remedy: str) -> str:
    """The note on a quota that turns nobody away, before or after the change."""
    sign = change.sign if change.is_relative else ""
    amount = f"{sign}{change.number:.12g}" + "%" * change.percent + " a year" * change.yearly
    said: dict[str, Any] = {"text": change.text, "instead": f"{change.destination} admits {amount}"}
    return to_check(
        'By itself "{text}" changes nothing: a quota is only a ceiling, and this one is not '
        "reached. "
        'To set how many come, write "{instead}"' + f"{remedy}.",
        **said,
    )


def change_quotas(
    quotas: Quotas, changes: list[Change], admitted: np.ndarray, years: float, notes: list[str]
) -> Quotas:
    """The quotas of a single period of `years` after some changes.

    `admitted` is the moves that count against quotas.
    """
    for change in changes:
        if change.kind != "quota" or change.first or change.last:
            raise InputError(
                f'The change "{change.text}" needs a projection. In a single period only quotas '
                "can change, and they have no dates."
            )
    quotas = by_corridor(quotas, changes, notes)
    admitted = admitted if len(quotas.dims) == 2 else admitted.sum(0)
    places = Places(quotas.places, np.zeros_like(quotas.places))
    for change in changes:
        cells, before = cells_of(change, quotas), places
        places = changed_quota(before, change, cells, admitted, years if change.yearly else 1)
        notes += in_figures(change, before, places, cells, admitted)
        idle = not any(binds(x, cells, admitted, pooled=False) for x in (before, places))
        if idle and 0 < change.number < np.inf:
            notes.append(only_a_ceiling(change, " in a projection"))
    return replace(quotas, places=places.given(admitted).clip(0))
