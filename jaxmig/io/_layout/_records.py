"""Values with their labels, on the way from a grid to a dense array."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listed
from .._countries import are_countries, country_codes, counts_twice, fold, is_total, is_weak
from .._grid._cells import Grid
from .._options import check_cells, check_regions
from ._labels import Key, parse_sex, parse_year

# Columns with these words hold several figures for the same people.
_SAME_PEOPLE = re.compile(
    r"\b(measures?|units?|variants?|scenarios?|methods?|sources?|indicators?|variables?|series|flow"
    r"|estimates?|statistics?|versions?|revisions?|definitions?|report(er|ed|ing)|direction|rates?"
    r"|percent(age)?|net|of which|persons|households|immigra\w+|emigra\w+|[io]\w+flows?)\b"
)


@dataclass
class Records:
    """One entry for each row of a long table, or for each cell of a wide one."""

    grid: Grid
    rows: np.ndarray
    keys: dict[str, Key]
    values: dict[str, np.ndarray]
    columns: dict[str, np.ndarray | int]
    """Where each value stands in the grid."""
    spare: dict[str, Callable[[np.ndarray], Key]] = field(default_factory=dict)
    """The columns that were not used, by heading. Each gives its labels for some `entries`."""
    facts: dict[str, Any] = field(default_factory=dict)
    """What all entries share, such as one sex."""
    ends: dict[int, int] = field(default_factory=dict)
    """The year in which each period ends, where the file says."""
    widths: dict[float, Any] = field(default_factory=dict)
    """The years in each age group, where the file says."""
    coded: bool = False
    """Whether countries have been turned into their codes."""
    are_counts: bool = True
    """Whether the values may be added up."""
    entries: np.ndarray | None = None
    """The first numbers of the entries that are left, once any have been left out."""

    def keep(self, chosen: np.ndarray) -> None:
        """Leave out all but these entries."""
        if chosen.all():
            return
        if not chosen.any():
            raise InputError(f"{self.grid.source} has no rows left once totals are left out.")
        self.take(chosen)

    def _entries(self) -> np.ndarray:
        return np.arange(len(self.rows), dtype=np.int32) if self.entries is None else self.entries

    def spare_labels(self, heading: str) -> Key:
        """Each entry's label in a column that was not used."""
        return self.spare[heading](self._entries())

    def take(self, chosen: np.ndarray) -> None:
        """Select entries, by a mask or by their positions."""
        self.entries = self._entries()[chosen]
        self.rows = self.rows[chosen]
        self.keys = {dim: key.taken(chosen) for dim, key in self.keys.items()}
        self.values = {name: values[chosen] for name, values in self.values.items()}
        self.columns = {k: c if isinstance(c, int) else c[chosen] for k, c in self.columns.items()}

    def at(self, name: str, wrong: np.ndarray) -> str:
        """The place of the first of these values."""
        i, column = int(np.argmax(wrong)), self.columns[name]
        if isinstance(column, int):
            return self.grid.at(self.rows[i], column, name)
        return self.grid.at(self.rows[i], column[i])

    def describe(self, entry: int) -> str:
        """An entry's labels, for a message."""
        labels = ((dim, key.names[key.codes[entry]]) for dim, key in self.keys.items())
        # On the way to its lower bound, an age group is a pair of bounds.
        return ", ".join(f"{d} {x[0]:g}" if isinstance(x, tuple) else f"{d} {x}" for d, x in labels)

    def note_missing(self, lost: np.ndarray, taken: float) -> None:
        """Say which of the first values are missing, and what stands in for them."""
        if lost.any():
            others = f", and so were {lost.sum() - 1:,} more cells" * bool(lost.sum() > 1)
            place = self.at(next(iter(self.values)), lost)
            self.grid.notes.append(f"{place} has no value, and was taken as {taken:g}{others}.")

    def _label_at(self, key: Key, wrong: np.ndarray) -> str:
        return self.grid.at(self.rows[np.argmax(wrong)], key.column, key.heading)

    def require_counts(self, *, allow_inf: bool = False) -> None:
        """Refuse negative and infinite values."""
        for name, values in self.values.items():
            wrong = (values < 0) | (np.isinf(values) & (not allow_inf))
            if wrong.any():
                rule = "zero or more" if allow_inf else "finite and not negative"
                found = values[wrong][0]
                raise InputError(f"{self.at(name, wrong)}: {found:,.10g} must be {rule}.")

    def drop_totals(self, dims: Sequence[str]) -> None:
        """Leave out the entries that are totals over these dimensions; refuse unlabelled ones."""
        total = np.zeros(len(self.rows), bool)
        names = []
        for key in (self.keys[dim] for dim in dims if dim in self.keys):
            found = [name for name in key.names if is_total(name)]
            names += found
            total |= key.where(set(found).__contains__)
        if total.any():
            self.grid.note(f"left out the totals ({listed(dict.fromkeys(names))}).")
            self.keep(~total)
        for dim, key in self.keys.items():
            if (empty := key.where(lambda name: name == "")).any():
                raise InputError(
                    f"{self._label_at(key, empty)}: the {dim} is empty. Fill it in on every row."
                )
        self.keys = {dim: key.used() for dim, key in self.keys.items()}

    def interpret(self, dim: str, parse: Callable[[Any], Any], expected: str) -> None:
        """Replace a dimension's labels by what they stand for, in order."""
        key = self.keys[dim].used()
        names = [parse(name) for name in key.names]
        if None in names:
            i = names.index(None)
            place = self._label_at(key, key.codes == i)
            raise InputError(f'{place}: "{key.names[i][:40]}" is not {expected}.')
        self.keys[dim] = key.renamed(names, sorted(set(names)))

    def interpret_usual(self) -> None:
        """Interpret the years and the sexes, where there are any."""
        if "year" in self.keys:
            self.interpret("year", parse_year, "a year, or a period such as 2015-2020")
        if "sex" in self.keys:
            self.interpret("sex", parse_sex, "female, male or both")

    def _codes(self, dims: Sequence[str], labels: list[str]) -> list[str | None]:
        try:
            return country_codes(labels)
        except InputError as error:
            for key in (self.keys[dim] for dim in dims):
                if (named := key.where(lambda name: f'"{name}"' in str(error))).any():
                    raise InputError(f"{self._label_at(key, named)}: {error}") from None
            raise

    def resolve_places(
        self, dims: Sequence[str], *, countries: bool, keep_groups: bool = False
    ) -> None:
        """Give `dims` one list of places: each once, and without groups of the others."""
        keys = [self.keys[dim] for dim in dims]
        check_regions(self.grid.source, max(len(key.names) for key in keys))
        names = list(dict.fromkeys(name for key in keys for name in key.names))
        check_regions(self.grid.source, len(names))
        alias = {n: a for k in keys if k.aliases for n, a in zip(k.names, k.aliases, strict=True)}
        alias = alias if are_countries(alias.values()) and _any_named(names) else {}
        coded = dict(zip(alias, country_codes(list(alias.values())), strict=True))
        shown = [coded.get(name) or name for name in names]
        codes = dict(zip(names, self._codes(dims, shown), strict=True))
        present = {code for name, code in codes.items() if code}

        def is_group(name: str) -> bool:
            if name in alias and not coded[name] and counts_twice(alias[name], present):
                return True
            return not codes[name] and counts_twice(name, present)

        groups = [] if keep_groups or not present else list(filter(is_group, names))
        if groups:
            self.grid.note(f"left out groups of the listed countries: {listed(groups, 4)}.")
        weak = [name for name in shown if codes.get(name) and is_weak(name)]
        if countries and len(weak) > len(names) / 2:
            self.grid.guess(
                f"read the labels as countries ({weak[0]} is {codes[weak[0]]}). If they are not, "
                "give --keep-labels."
            )

        # Spellings that differ only in case are one place, unless each is a row and a column.
        everywhere = set.intersection(*(set(key.names) for key in keys))
        twins = Counter(map(_plainly, everywhere))
        first: dict[str, str] = {}
        new: dict[str, str | None] = dict.fromkeys(groups)
        for name in (name for name in names if name not in new):
            same = codes[name] or (name if twins[_plainly(name)] > 1 else _plainly(name))
            new[name] = first.setdefault(same, (countries and codes[name]) or name)
            if not codes[name] and new[name] != name:
                self.grid.note(f'read "{name}" as "{new[name]}".')
        self.keys.update(
            {dim: k.renamed([new[n] for n in k.names]) for dim, k in zip(dims, keys, strict=True)}
        )
        self.keep(np.logical_and.reduce([self.keys[dim].codes >= 0 for dim in dims]))
        self.coded = countries and bool(present)
        order = sorted(first.values()) if self.coded else list(first.values())
        for dim in dims:
            self.keys[dim] = self.keys[dim].renamed(self.keys[dim].names, order)

    def groups(self, dims: Sequence[str]) -> np.ndarray:
        """A number for each entry, the same for entries that agree on `dims`."""
        group, size = np.zeros(len(self.rows), np.int64), 1
        for key in (self.keys[dim] for dim in dims):
            if size * len(key.names) > 2**62:
                group, size = pd.factorize(group)[0], len(group)
            group, size = group * len(key.names) + key.codes, size * len(key.names)
        return group if size <= 8 * len(group) else pd.factorize(group)[0]

    def drop_copies(self) -> None:
        """Leave out entries that repeat an earlier one, labels and values alike."""
        group = self.groups(list(self.keys))
        if np.bincount(group).max() > 1:
            self.keep(~pd.DataFrame({"": group} | self.values).duplicated().to_numpy())

    def require_unique(self) -> None:
        """Of entries with the same labels take their total, or else say what tells them apart."""
        group = self.groups(list(self.keys))
        if np.diff(np.sort(group)).all():
            return
        repeated = np.bincount(group)[group] > 1
        for heading in self.spare:
            is_sum = self.spare_labels(heading).where(is_total)
            if (parts := repeated & ~is_sum & (np.bincount(group, is_sum) > 0)[group]).any():
                self.grid.note(f"took the total over {heading}.")
                self.keep(~parts)
                self.require_unique()
                return
        i, j = np.flatnonzero(group == group[np.argmax(repeated)])[:2]
        what = self.describe(i)
        first, second = self.rows[[i, j]].tolist()
        remedy = self._tells_apart(group[repeated], repeated)
        if first == second:
            remedy = remedy or "Keep one."
            raise InputError(f"{self.grid.at(first)}: two columns hold {what}. {remedy}")
        remedy = remedy or "Keep one of them, or add them up if they count different people."
        raise InputError(
            f"{self.grid.source}, rows {first + 1} and {second + 1}: both are {what}. {remedy}"
        )

    def _tells_apart(self, group: np.ndarray, repeated: np.ndarray) -> str | None:
        """Advice on the first spare column in which the repeated entries differ."""
        values = np.nan_to_num(next(iter(self.values.values()))[repeated])
        for heading in self.spare:
            level = self.spare_labels(heading).taken(repeated).used()
            pairs = group * len(level.names) + level.codes
            if len(level.names) > 200 or len(np.unique(pairs)) == len(np.unique(group)):
                continue
            name = f"column {heading}" if heading.isdecimal() else heading
            advice = f"They differ in {name}: choose with --where '{heading}={level.names[0]}'"
            # Figures that nearly agree throughout are two counts of the same people.
            spread = pd.Series(values).groupby(group).agg(["min", "max"]).sum()
            is_alike = 0.9 * spread["max"] <= spread["min"]
            words = fold(" ".join([heading, *level.names])).replace("_", " ")
            if not self.are_counts or is_alike or _SAME_PEOPLE.search(words):
                return f"{advice}."
            return (
                f"{advice}, or if they are different people add them with --sum-over '{heading}'."
            )
        return None

    def require_one_year(self) -> None:
        """Refuse entries of several years."""
        if len(years := self.keys["year"].used().names) > 1:
            raise InputError(
                f"{self.grid.source} has the years {listed(years)}. Choose one, as in "
                f"--where year={years[-1]}."
            )

    def add_up_repeats(self) -> None:
        """Make one entry of those that have the same labels."""
        _, first, group = np.unique(self.groups(list(self.keys)), True, True)
        sums = {name: np.bincount(group, values) for name, values in self.values.items()}
        self.take(np.sort(first))
        self.values = {name: total[np.argsort(first)] for name, total in sums.items()}

    def dense(self, dims: Sequence[str], fill: float = math.nan) -> xr.Dataset:
        """The values on `dims`. Cells that are absent or missing are `fill`."""
        if not dims:
            raise InputError(f"{self.grid.source} has no column of labels left beside its values.")
        if both := [name for name in self.values if name in dims]:
            raise InputError(f"{self.grid.source}: {both[0]} holds labels. Give another --column.")
        keys = [self.keys[dim] for dim in dims]
        shape = [len(key.names) for key in keys]
        check_cells(self.grid.source, math.prod(shape) * len(self.values))
        index = np.ravel_multi_index([key.codes for key in keys], shape)
        variables = {}
        for name, values in self.values.items():
            cells = np.full(shape, fill, float)
            known = ~np.isnan(values)
            cells.ravel()[index[known]] = values[known]
            variables[name] = (list(dims), cells)
        coords = {dim: key.names for dim, key in zip(dims, keys, strict=True)}
        return xr.Dataset(variables, coords, {"notes": self.grid.notes})

    def only(self, *names: str) -> "Records":
        """A copy with some of the values."""
        return replace(self, keys=dict(self.keys), values={n: self.values[n] for n in names})


def _plainly(name: str) -> str:
    """A label without its case, the width of its letters, or a full stop at its end."""
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def _any_named(names: list[str]) -> bool:
    """Whether names bear out that their codes are countries': 4 is also a district's number."""
    return any(are_countries([name]) and len(fold(name)) > 2 for name in names)
