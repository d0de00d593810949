"""The flow table: persons by origin and destination, and what says whose moves they are.

Besides the pair it may have `year0`, with `year1` beside it, and any of `SPLITS`. Each of these is
a dimension, or a scalar coordinate if the table holds one level of it. A table without a split
counts everybody. One without `year1` does not say how long its periods are. A simulated sample has
the scalar coordinate `sample_share`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR, PERIOD, SAMPLE, SPLITS
from ..._errors import InputError, listed
from ..._notes import finding, to_check
from ...io import is_total, parse_sex
from ._align import as_square, labels_of
from ._caveats import flow_caveats
from ._convert import as_array, as_numbers
from ._dims import BOUNDS, named_dims, renaming, splits_of
from ._notes import notes_of
from ._types import Labelled, Values

USUAL_LENGTH = 5


def _without_total(table: xr.DataArray, dim: str) -> xr.DataArray:
    """The levels of a split, without one that is their sum; or that sum if it stands alone."""
    levels = labels_of(table, dim)
    if dim == "sex":
        levels = [parse_sex(level) or level for level in levels]
        table = table.assign_coords(sex=levels)
    whole = np.array([level == "both" or is_total(level) for level in levels])
    if whole.all():
        return table.isel({dim: 0}, drop=True)
    if whole.any() and (~whole).sum() == 1:
        raise InputError(
            f"A table is by {dim}: {listed(levels)}, which overlap. Select one of these."
        )
    return table.isel({dim: ~whole}) if whole.any() else table


def as_flows(
    name: str,
    value: Labelled,
    *,
    keep: Sequence[str] = (),
    square: bool = True,
    fill: float | None = 0.0,
) -> xr.DataArray:
    """A flow table on `[year0?, the splits in keep that it has, origin, destination]`.

    It is added up over the other splits, with a note. A split with one level becomes a scalar
    coordinate, also with a note: see `parts_of`, and `require_everybody` to refuse it.
    """
    splits = splits_of(value)
    convert = as_square if square else as_array
    table = as_numbers(name, convert(name, value, PAIR, optional=("year0", *splits), fill=fill))
    notes = notes_of(table)
    for dim in reversed([dim for dim in splits if dim in table.dims]):
        table = _without_total(table, dim)
        if table.sizes.get(dim) == 1:
            table = table.squeeze(dim)
        elif dim in table.dims and dim not in keep:
            # A birthplace is missing from the periods in which it was no country.
            table = table.sum(dim, skipna=dim != "sex", min_count=1, keep_attrs=True)
            notes.append(f"Added up the flows over {dim}.")
    if "sex" in table.coords and not table["sex"].ndim:
        sex = parse_sex(table["sex"].item()) or table["sex"].item()
        table = table.drop_vars("sex") if sex == "both" else table.assign_coords(sex=sex)
    if parts := parts_of(table):
        notes.append(f"The flows are only those of {_in_words(parts)}.")
    if SAMPLE in table.coords and not table[SAMPLE].ndim:
        notes.append(
            to_check(
                "The flows are those of a sample, in which each person stands for "
                f"{1 / float(table[SAMPLE]):,.6g}. Multiply them by that to set them against "
                f"whole populations or quotas, and drop {SAMPLE}."
            )
        )
    if set(PERIOD) <= set(table.coords) and not (table["year1"] > table["year0"]).all():
        raise InputError(f"Every period of `{name}` must end (year1) after it starts (year0).")
    return table.assign_attrs(notes=list(dict.fromkeys(notes)))


def parts_of(table: object) -> dict[str, Any]:
    """The one sex, age, birthplace or type of move that a table is confined to, if any."""
    coords = getattr(table, "coords", {})
    return {dim: coords[dim].item() for dim in SPLITS if dim in coords and not coords[dim].ndim}


def _in_words(parts: dict[str, Any]) -> str:
    return " and ".join(f"the {dim} {level}" for dim, level in parts.items()) or "everybody"


def require_everybody(
    name: str, table: xr.DataArray, reason: str, splits: Sequence[str] = SPLITS
) -> None:
    """Refuse a table that is confined to one level of any of `splits`."""
    if parts := {dim: level for dim, level in parts_of(table).items() if dim in splits}:
        wanted = " and ".join("both sexes" if dim == "sex" else f"every {dim}" for dim in parts)
        raise InputError(
            f"`{name}` has only the moves of {_in_words(parts)}, but {reason}. Give the flows of "
            f"{wanted}, apart or together."
        )


def require_alike(**tables: xr.DataArray) -> None:
    """Refuse two tables that count different people, or periods that end in different years."""
    (one, first), (other, second) = tables.items()
    if parts_of(first) != parts_of(second):
        raise InputError(
            f"`{one}` has the moves of {_in_words(parts_of(first))}, but `{other}` those of "
            f"{_in_words(parts_of(second))}."
        )
    ends = ends_of(second)
    for start, end in ends_of(first).items():
        if ends.get(start, end) != end:
            raise InputError(
                f"The period from {start} ends in {end} in `{one}`, but in {ends[start]} in "
                f"`{other}`."
            )


def same_people(
    name: str, people: Values, flows: xr.DataArray, notes: list[str], *, grouped: bool = False
) -> Values:
    """A population that goes with these flows: that of their sex, where they have only one.

    For flows of both sexes, one by sex is added up, unless the caller takes it `grouped`.
    """
    parts, own = parts_of(flows), parts_of(people)
    sex = parts.get("sex")
    by_sex = renaming(named_dims(people), ["sex"])
    if by_sex and not (sex or grouped):
        array = _without_total(as_array(name, people, ("origin",), optional=("sex",)), "sex")
        if array.sizes.get("sex", 1) > 1:
            array = array.sum("sex", skipna=False, keep_attrs=True)
        people = array.squeeze("sex") if "sex" in array.dims else array
        own = parts_of(people)
    if by_sex and sex:
        array = as_array(name, people, ("origin",), optional=("sex",))
        sexes = [parse_sex(label) or label for label in labels_of(array, "sex")]
        if sex not in sexes:
            raise InputError(f"The flows are of the sex {sex}, but `{name}` of {listed(sexes)}.")
        people, own = array.isel(sex=sexes.index(sex)).assign_coords(sex=sex), own | {"sex": sex}
        notes.append(f"Used the {name} of the sex {sex}.")
    elif "sex" in own and (given := parse_sex(own["sex"]) or own["sex"]) != (sex or "both"):
        if sex:
            raise InputError(f"The flows are of the sex {sex}, but `{name}` of {given}.")
        notes.append(to_check(f"The {name} is of the sex {given}. Check that the flows are too."))
    if unsaid := {dim: x for dim, x in parts.items() if dim != "type" and dim not in own}:
        notes.append(
            to_check(
                f"Took the {name} as that of {_in_words(unsaid)}, like the flows, though it does "
                "not say so. If it counts everybody, the shares that move are too low."
            )
        )
    return people


def meaning(table: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinates that a result takes over from its flows: period, sex and so on."""
    dated = PERIOD if set(PERIOD) <= set(table.coords) else ()
    names = (*dated, *SPLITS, BOUNDS["age"], SAMPLE)
    return {name: table[name].variable for name in names if name in table.coords}


def ends_of(table: xr.DataArray | xr.Dataset) -> dict[int, int]:
    """The end of each period, by its start, where the table says it."""
    if not set(PERIOD) <= set(table.coords):
        return {}
    starts, ends = (np.ravel(x).tolist() for x in xr.broadcast(table["year0"], table["year1"]))
    return {int(a): int(b) for a, b in zip(starts, ends, strict=True) if b == b}


def start_of(table: xr.DataArray) -> int | None:
    """The year in which a table of one period starts, if it says so."""
    return int(table["year0"]) if "year0" in table.coords else None


def stated_length(table: xr.DataArray) -> int | None:
    """The years that a table of one period covers, if it says so."""
    return next((end - start for start, end in ends_of(table).items()), None)


def period_length(table: xr.DataArray, given: int | None, option: str, notes: list[str]) -> int:
    """The years that a table from `select_period` covers, with a note.

    They are `given` by the user's `option`, or else stated by the table. Failing both, they are the
    even spacing of the periods that it was chosen from, or five.
    """
    stated, start = stated_length(table), start_of(table)
    length = given or stated or table.attrs.get("spacing", USUAL_LENGTH)
    when = f"a {length}-year period" if start is None else f"{start}-{start + length}"
    if stated and stated != length:
        when += f", as {option} asks, though they say that they cover {stated} years"
    hint = "" if given or stated else f"; if not, give {option}"
    notes.append((to_check if hint else finding)(f"Took the flows as the moves of {when}{hint}."))
    return length


def _spacing(starts: list[int]) -> dict[str, int]:
    gaps = np.diff(sorted(starts))
    # Two periods far apart are more likely a selection than neighbours.
    even = len(set(gaps)) == 1 and (len(gaps) > 1 or gaps[0] < USUAL_LENGTH)
    return {"spacing": int(gaps[0])} if even else {}


def select_period(
    flows: xr.DataArray, year0: int | None = None, *, strict: bool = False
) -> xr.DataArray:
    """The flows of the period that starts in `year0`, by default the last.

    Regions that have flows only in other periods, such as states that have since split, are left
    out. A table without periods comes back as it is; with `strict`, only if no other is asked for.
    """
    if "year0" not in flows.dims:
        if strict and year0 not in (None, start := start_of(flows)):
            if start is not None:
                raise InputError(f"The flows are those of the period from {start}, not {year0}.")
            raise InputError(f"The flows have no years to choose from, so none starts in {year0}.")
        if found := flow_caveats(flows, ends_of(flows), (), None):
            return flows.assign_attrs(notes=list(dict.fromkeys(notes_of(flows) + found)))
        return flows
    years, notes = labels_of(flows, "year0"), notes_of(flows)
    if year0 is None:
        year0 = max(years)
        if len(years) > 1:
            notes.append(f"Used the flows of the last period, which starts in {year0}.")
    elif year0 not in years:
        raise InputError(f"No period of the flows starts in {year0}. Choose {listed(years, 40)}.")
    chosen = flows.sel(year0=year0)
    notes += flow_caveats(chosen, ends_of(chosen), (), None)

    def active(table: xr.DataArray) -> np.ndarray:
        some = (table > 0).any([dim for dim in table.dims if dim not in PAIR])
        return some.any("origin").to_numpy() | some.any("destination").to_numpy()

    if flows.indexes["origin"].equals(flows.indexes["destination"]):
        gone = active(flows) & ~active(chosen)
        if gone.any() and not gone.all():
            names = listed(flows["origin"].to_numpy()[gone], 50)
            notes.append(f"Left out {names}, which have no flows in the period from {year0}.")
            chosen = chosen.isel(origin=~gone, destination=~gone)
    unsaid = "year1" not in flows.coords and flows["year0"].dtype.kind in "iuf"
    return chosen.assign_attrs(notes=notes, **(_spacing(years) if unsaid else {}))
