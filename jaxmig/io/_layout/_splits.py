"""What a table of pairs is of: its periods, and its sex, age, birthplace and type of move."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from ..._axes import SAMPLE, SPLITS
from ..._errors import InputError, listed
from .._countries import country_codes, is_total
from ._age_groups import SLACK, age_bounds
from ._labels import Key, is_unknown_age, is_whole, parse_age, parse_month, parse_period, parse_sex
from ._records import Records

_STATED = re.compile(r"\((year0|year1|sex|age|age_width|birthplace|type|sample_share)=.*\)$")


def stated_in(corner: str) -> dict[str, object]:
    """The facts in a corner such as "origin \\ destination (year0=2015, sex=female)"."""
    found = _STATED.search(corner)
    pairs = (
        (part.split("=", 1) for part in re.split(r", (?=\w+=)", found[0][1:-1])) if found else ()
    )
    numeric = ("year", "age", SAMPLE)
    return {name: _number(text) if name.startswith(numeric) else text for name, text in pairs}


def _number(text: str) -> object:
    if not re.fullmatch(r"\d+(\.\d+)?([eE][-+]?\d+)?|inf", text):
        return text
    return int(float(text)) if float(text).is_integer() else float(text)


def _occurring(key: Key, other: Key) -> list[tuple[str, str]]:
    """The pairs of labels that occur together."""
    both = np.unique(key.codes.astype(np.int64) * len(other.names) + other.codes)
    return [
        (key.names[i], other.names[j]) for i, j in zip(*divmod(both, len(other.names)), strict=True)
    ]


def _split_months(records: Records) -> None:
    """Turn months or quarters into their years, and a part to be added up."""
    key = records.keys["year"].used()
    # On its own, 2005-10 is a period.
    if not all(map(parse_month, key.names)) or all(map(parse_period, key.names)):
        return
    if len({"Q" in name for name in key.names}) > 1:
        raise InputError(f"{records.grid.source} has both months and quarters. Keep one kind.")
    years = [name[:4] for name in key.names]
    records.keys |= {"year": key.renamed(years), "month": key}
    records.ends |= {int(year): int(year) + 1 for year in years}


def _one_territory(records: Records) -> None:
    """Of the Human Mortality Database's two counts in a year of new borders, take the later."""
    key = records.keys["year"].used()
    if changed := [name[:4] for name in key.names if re.fullmatch(r"\d{4}\+", name)]:
        records.keys["year"] = key.renamed([re.sub(r"^(\d{4})\+$", r"\1", x) for x in key.names])
        records.keep(~key.where({f"{year}-" for year in changed}.__contains__))
        records.grid.guess(
            f"the territory changed in {listed(changed)}, and the figures for the new one were "
            "taken. Over a period that spans such a change, the people added look like migrants."
        )


def name_groups(records: Records, widths: Key) -> None:
    """Put the widths of the age groups into their labels, where series may differ in them."""

    def label(start: str, text: str) -> str:
        width = _number(text)
        if not start.isdecimal() or isinstance(width, str) or width == 1:
            return start
        return f"{start}+" if width == math.inf else f"{start}-{int(start) + float(text) - 1:g}"

    ages = records.keys["age"]
    names = [label(start, width) for start in ages.names for width in widths.names]
    both = replace(ages, codes=ages.codes * len(widths.names) + widths.codes, names=names)
    records.keys["age"], records.widths = both.renamed(names).used(), {}


def take_extents(records: Records) -> None:
    """Note where periods end and how wide age groups are, and drop the columns that say so."""
    grid, stops, widths = (
        records.grid,
        records.keys.pop("end", None),
        records.keys.pop("width", None),
    )
    if widths and "age" in records.keys:
        pairs = _occurring(records.keys["age"], widths)
        records.widths = {age[0]: _number(w) for a, w in pairs if w and (age := parse_age(a))}
        if len({a for a, w in pairs if w}) < sum(bool(w) for _, w in pairs):
            name_groups(records, widths)
    if "year" not in records.keys:
        return
    _one_territory(records)
    _split_months(records)
    starts = records.keys["year"].used()
    periods = sorted({p for name in starts.names if (p := parse_period(name)) and p[1]})
    periods = [(start, end or start) for start, end in periods]
    if len(periods) > 1 and all(a + 1 < b == c - 1 for (a, b), (c, _) in pairwise(periods)):
        grid.note("read periods such as {}-{} as including their last year.".format(*periods[0]))
        periods = [(start, end + 1) for start, end in periods]
    for first, last in _occurring(starts, stops) if stops else ():
        if (start := parse_period(first)) and (stop := parse_period(last)):
            whole_year = stop[0] == start[0] or "-12-31" in last
            periods.append((start[0], stop[0] + (whole_year and "-12-31" not in first)))
    for start, end in periods:
        if end <= start:
            raise InputError(f"{grid.source}: the period from {start} ends in {end}, not after it.")
        if records.ends.setdefault(start, end) != end:
            remedy = f"year1={end}" if stops else f"year={start}-{end}"
            raise InputError(
                f"{grid.source}: the period from {start} has two ends, {records.ends[start]} and "
                f"{end}. Choose the periods, as in --where {remedy}."
            )


def _wholes(records: Records, dim: str) -> np.ndarray:
    def is_all(label: str) -> bool:
        return is_total(label) or (dim == "age" and parse_age(label) == (0, math.inf))

    return records.keys[dim].where(is_whole if dim == "sex" else is_all)


def _note_unsplit(records: Records, dim: str, whole: np.ndarray) -> None:
    """Name the figures that have a total and no parts, which are few in the file as a whole."""
    values = np.nan_to_num(next(iter(records.values.values())))
    series = records.groups([other for other in records.keys if other != dim])
    if (lost := whole & (values > 0) & (np.bincount(series, values * ~whole) == 0)[series]).any():
        largest = records.describe(int(np.argmax(values * lost)))
        records.grid.guess(
            f"left out {values[lost].sum():,.0f} migrants who have a total but no figures by "
            f"{dim}, most of all at {largest}."
        )


def _split(records: Records, dim: str, *, demanded: bool) -> Records | None:
    """The entries by `dim`, without their totals. None if that loses migrants and is optional."""
    grid, (name, values) = records.grid, next(iter(records.values.items()))
    whole = _wholes(records, dim)
    if whole.all():
        return records if demanded else None
    parts, notes = records.only(name), list(grid.notes)
    parts.keep(~whole)
    if dim == "age":
        labels = [parse_age(label) for label in parts.keys[dim].used().names]
        if not demanded and not any(labels):
            return None
        widths = age_bounds(parts, name, "pool")
        if any(age and age[1] for age in labels):
            parts.widths = dict(zip(parts.keys[dim].names, widths, strict=True))
    parts.keys[dim] = parts.keys[dim].used()
    counted = ~whole
    if whole.any():
        group = records.groups([other for other in records.keys if other != dim])
        counted = whole == (np.bincount(group, whole & ~np.isnan(values)) > 0)[group]
    elif dim == "age":
        unknown = records.keys[dim].where(is_unknown_age)
        values = np.append(parts.values[name], values[unknown])
        counted = np.ones(len(values), bool)
    total, held = np.nansum(values[counted]), np.nansum(parts.values[name])
    if abs(held - total) <= SLACK * total:
        if whole.any():
            _note_unsplit(records, dim, whole)
        return parts
    if not demanded:
        grid.notes[:] = notes
    grid.note(
        f"its rows by {dim} hold {held / (total or 1):.1%} of its migrants"
        + ("." if demanded else f", so it was not split by {dim}.")
    )
    return parts if demanded else None


def split(records: Records, by: Sequence[str], keep: Sequence[str]) -> tuple[Records, list[str]]:
    """The entries to lay out, and which of `by` and `keep` become their dimensions."""
    dims = []
    for dim in dict.fromkeys([*by, *(dim for dim in keep if dim in records.keys)]):
        if dim not in by and len(records.keys[dim].used().names) == 1:
            continue
        if parts := _split(records, dim, demanded=dim in by):
            records = parts
            dims.append(dim)
    if "birthplace" in dims:
        records.resolve_places(["birthplace"], countries=records.coded)
    return records, dims if by else [dim for dim in SPLITS if dim in dims]


def remember_level(records: Records, dim: str) -> None:
    """Keep the label of a dimension that has only one, before it is added up."""
    names = records.keys[dim].used().names
    if dim == "sex" and "both" not in names:
        # People of unknown sex beside one sex do not make it both.
        names = [name for name in names if name != "unknown"] or names
    if len(names) != 1 or _wholes(records, dim).all():
        return
    (level,) = names
    if dim == "year" and level in records.ends:
        records.facts |= {"year0": level, "year1": records.ends[level]}
    elif dim == "age" and (age := parse_age(level)):
        records.facts["age"] = _number(str(age[0]))
        if width := (age[1] - age[0] if age[1] else records.widths.get(age[0])):
            records.facts["age_width"] = width
    elif dim == "birthplace":
        records.facts[dim] = (records.coded and country_codes([level])[0]) or level
    elif dim in SPLITS:
        records.facts[dim] = level


def note_sample(records: Records) -> None:
    """Take the share of the population that a simulated sample holds, where a column gives it."""
    if (key := records.keys.pop(SAMPLE, None)) is None:
        return
    names = key.used().names
    shares = [_number(name.replace(",", ".") or "1") for name in names]
    if len(set(shares)) > 1 or not isinstance(shares[0], int | float) or shares[0] <= 0:
        raise InputError(
            f"{records.grid.source}: {SAMPLE} must be one positive number for all rows, but is "
            f"{listed(names)}. Choose one sample with --where {SAMPLE}=SHARE, or drop the column."
        )
    if shares[0] != 1:
        records.facts[SAMPLE] = shares[0]


def note_sex(records: Records, sex: str | None, evidence: str) -> None:
    """Take the sex that a title or a heading names, where no column gives it."""
    if parse_sex(sex) in ("female", "male") and "sex" not in (*records.keys, *records.facts):
        records.facts["sex"] = sex
        records.grid.note(f"took the table to be of {sex}s only, as {evidence} says.")


def described(records: Records, dims: Sequence[str], fill: float = math.nan) -> xr.Dataset:
    """The values on `dims`, with all that the file says they are of as coordinates."""
    found = records.dense(dims, fill)
    if "age" in dims and records.widths:
        widths = [records.widths.get(age, math.nan) for age in records.keys["age"].names]
        found = found.assign_coords(age_width=("age", np.array(widths, float)))
    if "year" in dims:
        found = found.rename(year="year0")
        if records.ends:
            found = found.assign_coords(year1=("year0", _ends(records)))
    return found.assign_coords({k: v for k, v in records.facts.items() if k not in found.coords})


def _ends(records: Records) -> list[int]:
    """Each period's end. One that the file leaves open lasts until the next, or as the last did."""
    starts: list[int] = records.keys["year"].names
    ends: list[int] = []
    for i, start in enumerate(starts):
        usual = (
            starts[i + 1] if i + 1 < len(starts) else start + (ends[-1] - starts[i - 1] if i else 5)
        )
        ends.append(records.ends.get(start, usual))
        if start not in records.ends:
            records.grid.note(
                f"the period from {start} has no end, and was taken to end in {usual}."
            )
    return ends
