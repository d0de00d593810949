"""A long table within a grid: its headings, its rows, and which column plays which role."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..._errors import InputError, listed
from .._countries import are_countries, fold, is_total, lookup
from .._grid._cells import Grid, LayoutError, matches, release_memory
from .._grid._numbers import is_missing, is_number, is_suppressed, numbers
from .._options import ReadOptions
from ._extent import find_body, find_header, is_units, year_heading
from ._headings import PLACES, ROLES, heading_key, ranked_role, role_of, unit_of
from ._labels import Key, parse_period, parse_sex, parse_year, sex_in
from ._records import Records

_LABELLED = re.compile(r"^(?!ESTAT:)([\w-]+): ?[^\W\d].*")


def same_label(role: str | None, label: str, wanted: object) -> bool:
    """Whether a label is the one that --where asks for."""
    if role == "year" and (period := parse_period(wanted)) and period[1]:
        return parse_period(label) in (period, (period[0], None))
    parse = {"sex": parse_sex, "year": parse_year}.get(role or "", lookup)
    return fold(label) == fold(wanted) or (parse(label) or 0) == parse(wanted)


def choose(grid: Grid, key: Key, role: str | None, name: str, wanted: object) -> np.ndarray:
    """Which entries have one of the wanted labels."""
    chosen = np.zeros(len(key.codes), bool)
    for value in wanted if isinstance(wanted, list | tuple | set | range) else [wanted]:
        found = key.where(lambda label: same_label(role, label, value))  # noqa: B023
        if not found.any():
            raise InputError(
                f"{grid.source} has no row with {name}={value}. It has "
                f"{listed(key.used().names, 20)}."
            )
        chosen |= found
    return chosen


def apply_where(records: Records, where: Mapping[str, object], headings: Sequence[str]) -> None:
    """Keep the entries that the conditions ask for, by their dimensions."""
    for name, wanted in where.items():
        dim = name if name in records.keys else role_of(name)
        if dim is None or dim not in records.keys:
            raise InputError(
                f"{records.grid.source} has no column {name} for --where. It has "
                f"{listed(filter(None, headings), 20)}."
            )
        records.keep(choose(records.grid, records.keys[dim], dim, name, wanted))


class Table:
    """The long table of a grid, without titles, units, empty rows and footnotes."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.grid, self.options = grid, options
        if unknown := [role for role in options.get("columns", {}) if role not in ROLES]:
            raise InputError(f"`columns` has no role {unknown[0]}. Choose {listed(ROLES, 20)}.")
        self.header, self.has_headings = find_header(grid, options)
        self.headings = grid.row(self.header) if self.has_headings else [""] * grid.width
        # SDMX can follow each code with its label, as in "DE:Germany", in headings too.
        self._is_sdmx = any(heading.startswith("TIME_PERIOD") for heading in self.headings)
        if self._is_sdmx:
            self.headings = [_LABELLED.sub(r"\1", heading) for heading in self.headings]
        self.rows = find_body(grid, self.header, self.has_headings)
        if not len(self.rows):
            raise LayoutError(f"{grid.source} has no rows of figures below its headings.")
        self.columns = np.flatnonzero(grid.filled[self.rows].any(axis=0)).tolist()
        self._numeric: dict[int, bool] = {}
        if self.has_headings and is_units(grid, self.header + 1):
            for column, unit in enumerate(grid.row(self.header + 1)):
                self.headings[column] += f" ({unit.strip('()[]')})" * (unit_of(unit) > 1)

    def note_doubtful_start(self) -> None:
        """Say how the first row was taken, where it could be headings, a title or data."""
        row = self.header - (not self.has_headings)
        known = any(role_of(text) or year_heading(text) for text in self.headings if text)
        if row >= 0 and not known and self.grid.filled[row].any():
            text = ", ".join(filter(None, self.grid.row(row)))[:60]
            self.grid.note(f'took row {row + 1} ("{text}") as a heading, not as data.')

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of a column's cells with a value are numbers."""
        if column not in self._numeric:
            self._numeric[column] = self._is_numeric(column)
        return self._numeric[column]

    def _is_numeric(self, column: int) -> bool:
        rows = self.rows[self.grid.filled[self.rows, column]]
        cells = self.grid.take(rows[:: len(rows) // 500 + 1], [column])
        figures = is_number(cells).sum()
        if matches(cells, "^(yes|no)$").all():
            return figures > 0
        return figures >= (~is_missing(cells) & ~(is_suppressed(cells) & (figures > 0))).sum() / 2

    def _is_numeric_label(self, column: int) -> bool:
        """Whether a column's numbers are codes or years, where "orig_area" holds figures."""
        heading = self.headings[column]
        if role_of(heading) in PLACES:
            return not re.search(r"(^|_)area$", heading_key(heading))
        return role_of(heading) in ("year", "end", "width")

    def named(self, name: str) -> int | None:
        """The column with this heading or, failing that, this number."""
        for same in (str.__eq__, lambda a, b: heading_key(a) == heading_key(b)):
            found = [
                i for i, heading in enumerate(self.headings) if heading and same(heading, name)
            ]
            if len(found) > 1:
                raise InputError(f"{self.grid.at(self.header)}: two columns are headed {name}.")
            if found:
                return found[0]
        return int(name) - 1 if name.isdecimal() and 0 < int(name) <= self.grid.width else None

    def require(self, name: str) -> int:
        """The column with this heading, which must be there."""
        if (column := self.named(str(name))) is None:
            raise InputError(f"{self.grid.source} has no column {name}. It has {self.listing()}.")
        return column

    def listing(self) -> str:
        """The headings, for a message."""
        return listed(filter(None, self.headings), 20) or "no headings"

    def find(self, *roles: str) -> list[int]:
        """The columns for the first of these roles that has any: a name's and a code's, say."""
        given = self.options.get("columns", {})
        if name := next((given[role] for role in roles if role in given), None):
            return [self.require(name)]
        taken = {self.named(name) for name in given.values()}
        # The column of values may be headed like one of labels, as a travel "time" is.
        if roles[0] in ("year", "end", "age", "width") and (name := self.options.get("column")):
            taken.add(self.named(str(name)))
        for role in roles:
            ranks = {
                i: ranked_role(heading)[1]
                for i, heading in enumerate(self.headings)
                if role_of(heading) == role
                and i not in taken
                and not (role in PLACES and self.is_numeric(i) and not self._is_numeric_label(i))
            }
            ranks = {i: rank for i, rank in ranks.items() if i in self.columns} or ranks
            if ranks:
                return [i for i, rank in ranks.items() if rank == min(ranks.values())]
        return []

    def summed(self) -> dict[str, list[int]]:
        """The columns that --sum-over names, other than those with a role, by their headings."""
        names = self.options.get("sum_over", ())
        return {name: [self.require(name)] for name in names if not role_of(name)}

    def years_across(self) -> list[int]:
        """The columns that are headed by a year."""
        return [i for i, heading in enumerate(self.headings) if heading and year_heading(heading)]

    def free(self, keys: Mapping[str, Sequence[int]], *, numeric: bool) -> list[int]:
        """The columns of numbers, or of text, that are neither keys nor remarks."""
        used = {column for columns in keys.values() for column in columns}
        asked = {self.named(name) for name in self.options.get("where", {})}
        return [
            column
            for column in self.columns
            if column not in used | asked
            and role_of(self.headings[column]) != "remark"
            and not (numeric and self._is_numeric_label(column))
            and (self.headings[column] or column > 0 or not self.has_headings or not numeric)
            and self.is_numeric(column) == numeric
        ]

    def value_column(self, keys: Mapping[str, Sequence[int]], preferred: Sequence[str]) -> int:
        """The column that the options name, else a preferred one, else the only one of numbers."""
        if name := self.options.get("column"):
            return self.require(name)
        self.refuse_overflow()
        used = {column for columns in keys.values() for column in columns}
        figures = self.free(keys, numeric=True)
        for name in preferred:
            found = [self.named(name)] if role_of(name) is None else self.find(role_of(name) or "")
            found = [i for i in found if i is not None and i not in used]
            if len(found) > 1:
                figures = found
                break
            if found:
                if set(figures) - set(found):
                    self.note_choice(found[0])
                return found[0]
        if len(figures) == 1:
            return figures[0]
        if figures:
            raise InputError(
                f"{self.grid.source} has several columns of numbers: "
                f"{listed((self.headings[i] or i + 1 for i in figures), 20)}. Choose one with "
                "--column."
            )
        if (
            len(texts := self.free(keys, numeric=False)) == 1
            and matches(self.grid.take(self.rows, texts), r"\d").any()
        ):
            return texts[0]
        raise LayoutError(f"{self.grid.source} has no column of numbers. It has {self.listing()}.")

    def note_choice(self, column: int) -> None:
        """Say which of several columns of numbers was taken for the values."""
        heading = self.headings[column]
        self.grid.guess(f"used the column {heading}. To use another, give --column NAME.")

    def refuse_overflow(self) -> None:
        """Refuse figures beyond the last heading: a comma in a number has split it."""
        last = max((i for i, heading in enumerate(self.headings) if heading), default=None)
        beyond = [column for column in self.columns if last is not None and column > last]
        for column in beyond:
            if (figures := is_number(self.grid.take(self.rows, [column]))).any():
                raise InputError(
                    f"{self.grid.at(self.rows[figures.argmax()], column)}: the row has more fields "
                    "than the headings. Put quotes around a number or a name that has a comma."
                )

    def key(self, columns: Sequence[int]) -> Key:
        """The labels of a role. Of a name and a code, the name leads and the code is its alias."""
        keys = [Key.of(self.grid.take(self.rows, [i]), i, self.headings[i]) for i in columns]
        if self._is_sdmx:
            keys = [key.renamed([_LABELLED.sub(r"\1", name) for name in key.names]) for key in keys]
        if len(keys) == 1:
            return keys[0]
        # Of a country and its region, the finer tells the rows apart.
        finest = 0.9 * max(len(key.names) for key in keys)
        keys.sort(key=lambda k: (len(k.names) < finest, -np.mean([len(name) for name in k.names])))
        main = keys[0]
        # UNHCR gives codes of its own beside ISO's, and its AUS is Austria.
        for other in sorted(keys[1:], key=lambda key: "iso" in key.heading.lower()):
            aliases = main.beside(other)
            if len(other.names) > len(main.names) / 2 and are_countries(filter(None, aliases)):
                main.aliases = aliases
        return main

    def _sexes(self, columns: list[int], years: list[str]) -> list[str] | None:
        """The sex of each column, where the years come round once for each."""
        starts = [i for i, year in enumerate(years) if year == years[0]]
        if len(starts) == 1:
            return None
        blocks = [columns[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
        above = [self.grid.row(row) for row in range(max(self.header - 4, 0), self.header)]
        sexes = [sex_in(" ".join(row[i] for row in above for i in block)) for block in blocks]
        if None in sexes or len(set(sexes)) < len(sexes):
            if len(blocks) != 3:
                return None
            sexes = ["both", "male", "female"]
            self.grid.note("took the three runs of years as both sexes, males and females.")
        return [str(sex) for sex, block in zip(sexes, blocks, strict=True) for _ in block]

    def select(self, keys: Mapping[str, Sequence[int]]) -> dict[str, object]:
        """Keep the rows that --where asks for. Returns the conditions that no column answers."""
        later = {}
        for name, wanted in self.options.get("where", {}).items():
            role = role_of(name)
            column = self.named(name)
            columns = [column] if column is not None else self.find(role) if role else []
            if not columns:
                later[name] = wanted
                continue
            role = next((dim for dim in keys if columns[0] in keys[dim]), role)
            self.rows = self.rows[choose(self.grid, self.key(columns), role, name, wanted)]
        return later

    def records(
        self,
        keys: Mapping[str, Sequence[int]],
        values: Mapping[str, int],
        across: str | None = None,
    ) -> Records:
        """The entries that --where keeps. `across` names the values under headings of years."""
        self.refuse_overflow()
        later = self.select(keys)
        labels = {dim: self.key(columns) for dim, columns in keys.items() if columns}
        used = {*values.values(), *(column for columns in keys.values() for column in columns)}
        years = self.years_across() if across else []
        spare = {self.headings[i]: i for i in self.columns if i not in {*used, *years}}
        spare = {h: i for h, i in spare.items() if h and role_of(h) != "remark"}
        spare = dict(sorted(spare.items(), key=lambda item: self.is_numeric(item[1])))
        self._drop_stray_totals(labels, [*spare.values(), *{0} - used])
        decimal = self.options.get("decimal")
        if across:
            block = numbers(self.grid, self.rows, years, self.headings, decimal)
            entry, place = np.divmod(np.arange(block.size, dtype=np.int32), len(years))
            labels = {dim: key.taken(entry) for dim, key in labels.items()}
            names = [str(year_heading(self.headings[i])) for i in years]
            labels["year"] = Key(place, names).renamed(names)
            if sexes := self._sexes(years, names):
                labels["sex"] = Key(place, sexes).renamed(sexes)
            found, columns = {across: block.ravel()}, {across: np.array(years, np.int32)[place]}
            records = Records(self.grid, self.rows[entry], labels, found, {**columns}, spare)
        else:
            found = {name: self._values(column) for name, column in values.items()}
            records = Records(self.grid, self.rows, labels, found, {**values}, spare)
        release_memory()
        apply_where(records, later, self.headings)
        return records

    def _drop_stray_totals(self, labels: dict[str, Key], others: Sequence[int]) -> None:
        """Leave out rows that say "Total" in some other column and lack a label."""
        unlabelled = np.logical_or.reduce([key.where(lambda n: not n) for key in labels.values()])
        total = np.zeros(len(self.rows), bool)
        columns = [*others, *(key.column for key in labels.values() if key.column is not None)]
        for column in columns if unlabelled.any() else []:
            total[unlabelled] |= Key.of(self.grid.take(self.rows[unlabelled], [column])).where(
                is_total
            )
        if total.any():
            self.grid.note(f"left out the total in row {self.rows[total][0] + 1}.")
            self.rows = self.rows[~total]
            labels.update({dim: key.taken(~total) for dim, key in labels.items()})

    def _values(self, column: int) -> np.ndarray:
        decimal = self.options.get("decimal")
        values = numbers(self.grid, self.rows, [column], self.headings, decimal)[:, 0]
        if (unit := unit_of(self.headings[column])) > 1:
            self.grid.note(f'multiplied "{self.headings[column]}" by {unit:,}.')
        for name in ("UNIT_MULT", "SCALAR_ID"):
            if name in self.headings and role_of(self.headings[column]) == "value":
                at = [self.headings.index(name)]
                powers = np.nan_to_num(numbers(self.grid, self.rows, at, self.headings, ".")[:, 0])
                if powers.any():
                    self.grid.note(f"multiplied the values by the power of ten under {name}.")
                    values = values * 10**powers
        return values * unit
