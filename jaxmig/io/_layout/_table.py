"""Any cube as a long table: its dimensions down and across are columns, each with a role."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError, listed
from .._countries import fold, is_total, lookup
from .._grid._cells import Grid, LayoutError, matches, release_memory
from .._grid._numbers import is_number, numbers
from ._across import year_heading
from ._columns import Columns
from ._headings import role_of, unit_of
from ._labels import Key, parse_period, parse_sex, parse_year
from ._records import Records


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
        # A full date that is there means that day, and not the others of its year.
        if role == "year" and len(str(value)) > 9 and str(value) in key.names:
            found = key.where(str(value).__eq__)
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


class Table(Columns):
    """Chooses among the columns of a cube, and gives its entries."""

    def note_doubtful_start(self) -> None:
        """Say how the first row was taken, where it could be headings, a title or data."""
        row = self.header - (not self.has_headings)
        known = any(role_of(text) or year_heading(text) for text in self.headings if text)
        if row >= 0 and not known and self.grid.filled[row].any():
            text = ", ".join(filter(None, self.grid.row(row)))[:60]
            self.grid.note(f'took row {row + 1} ("{text}") as a heading, not as data.')

    def summed(self) -> dict[str, list[int]]:
        """The columns that --sum-over names, other than those with a role, by their headings."""
        names = self.options.get("sum_over", ())
        return {name: [self.require(name)] for name in names if not role_of(name)}

    def free(self, keys: Mapping[str, Sequence[int]], *, numeric: bool) -> list[int]:
        """The columns of numbers, or of text, that are neither keys nor remarks."""
        used = {column for columns in keys.values() for column in columns}
        asked = {self.named(name) for name in self.options.get("where", {})}
        return [
            column
            for column in (self.measures if numeric and self.measures else self.columns)
            if column in self.columns
            and column not in used | asked
            and self.roles[column] != "remark"
            and not (numeric and self.is_numeric_label(column))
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
            found = [i for i in found if i in self.measures or not self.measures]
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
            and matches(self.cells(texts[0]), r"\d").any()
        ):
            return texts[0]
        raise LayoutError(f"{self.grid.source} has no column of numbers. It has {self.listing()}.")

    def note_choice(self, column: int) -> None:
        """Say which of several columns of numbers was taken for the values."""
        heading = self.headings[column]
        self.grid.guess(f"used the column {heading}. To use another, give --column NAME.")

    def refuse_overflow(self) -> None:
        """Refuse figures beyond the last heading: a comma in a number has split it."""
        headed = [i for i, heading in enumerate(self.headings[: self.grid.width]) if heading]
        last = max([*headed, *(own.max() for own in self.measures.values())], default=np.inf)
        for column in (column for column in self.columns if last < column < self.grid.width):
            if (figures := is_number(self.cells(column))).any():
                raise InputError(
                    f"{self.grid.at(self.rows[figures.argmax()], column)}: the row has more fields "
                    f"than the headings. {self.grid.unheaded_advice()}"
                )

    def _keep(self, column: int, chosen: np.ndarray) -> None:
        """Keep some rows or, by a dimension across the top, some slots."""
        if column not in self.levels:
            self.rows = self.rows[chosen]
            return
        self.levels = {i: labels.filter(chosen) for i, labels in self.levels.items()}
        self.measures = {i: columns[chosen] for i, columns in self.measures.items()}

    def select(self, keys: Mapping[str, Sequence[int]]) -> dict[str, object]:
        """Keep what --where asks for and --drop leaves. Returns what no column answers."""
        labelled = (
            {*(i for found in keys.values() for i in found), *self.free({}, numeric=False)}
            if self.options.get("drop")
            else ()
        )
        for column in labelled:
            named = (self.label_in(text, column) for text in self.options.get("drop", ()))
            dropped = {fold(label) for label in named if label is not None}
            self._keep(column, ~self.key([column]).where(lambda x: fold(x) in dropped))  # noqa: B023
        if not len(self.rows) or not all(map(len, self.levels.values())):
            raise InputError(f"{self.grid.source} has nothing left after --drop.")
        later = {}
        for name, wanted in self.options.get("where", {}).items():
            role = role_of(name)
            column = self.named(name)
            columns = [column] if column is not None else self.find(role) if role else []
            if not columns:
                later[name] = wanted
                continue
            role = next((dim for dim in keys if columns[0] in keys[dim]), role)
            self._keep(columns[0], choose(self.grid, self.key(columns), role, name, wanted))
        return later

    def records(self, keys: Mapping[str, Sequence[int]], values: Mapping[str, int]) -> Records:
        """An entry for each row and slot that the options keep."""
        self.refuse_overflow()
        later = self.select(keys)
        keys = {dim: columns for dim, columns in keys.items() if columns}
        used = {*values.values(), *(column for columns in keys.values() for column in columns)}
        unused = [i for i in self.columns if i not in used and i not in self.measures]
        unused = [i for i in unused if self.roles[i] != "remark"]
        unused = [i for i in unused if self.headings[i] or not self.is_numeric(i)]
        unused.sort(key=self.is_numeric)
        down = {dim: self.key(own) for dim, own in keys.items() if own[0] not in self.levels}
        self._drop_stray_totals(down, [*(i for i in unused if i not in self.levels), *{0} - used])
        slots = max(map(len, self.levels.values()), default=1)
        row, slot = np.divmod(np.arange(len(self.rows) * slots, dtype=np.int32), slots)
        labels = {
            dim: down[dim].taken(row) if dim in down else self.key(own).taken(slot)
            for dim, own in keys.items()
        }
        found = {name: self._values(column, slots) for name, column in values.items()}
        places: dict[str, np.ndarray | int] = {
            name: self.measures[column].astype(np.int32)[slot]
            if column in self.measures
            else column
            for name, column in values.items()
        }
        rows = self.rows[row]

        def spare(column: int, entries: np.ndarray) -> Key:
            return self.key([column]).taken((slot if column in self.levels else row)[entries])

        others = {
            self.headings[column] or str(column + 1): partial(spare, column) for column in unused
        }
        records = Records(self.grid, rows, labels, found, places, others)
        release_memory()
        apply_where(records, later, self.headings)
        return records

    def _drop_stray_totals(self, labels: dict[str, Key], others: Sequence[int]) -> None:
        """Leave out rows that say "Total" in some other column and lack a label."""
        total = np.zeros(len(self.rows), bool)
        unlabelled = np.logical_or.reduce(
            [total, *(key.where(lambda n: not n) for key in labels.values())]
        )
        columns = [*others, *(key.column for key in labels.values() if key.column is not None)]
        for column in columns if unlabelled.any() else []:
            total[unlabelled] |= Key.of(self.cells(column, self.rows[unlabelled])).where(is_total)
        if total.any():
            self.grid.note(f"left out the total in row {self.rows[total][0] + 1}.")
            self.rows = self.rows[~total]
            labels.update({dim: key.taken(~total) for dim, key in labels.items()})

    def _values(self, column: int, slots: int) -> np.ndarray:
        """A measure's figures in persons, slot by slot within each row."""
        grid, heading = self.grid, self.headings[column]
        own = self.measures.get(column, np.full(slots, column))
        values = numbers(
            grid,
            self.rows,
            own.clip(own.max() * (own < 0)).tolist(),
            self.headings,
            self.options.get("decimal"),
        )
        marks = pd.to_numeric(
            pd.Series(self.options.get("missing_marks", ()), dtype=object), "coerce"
        )
        if (own < 0).any() or marks.notna().any():
            values = np.where((own < 0) | np.isin(values, marks), np.nan, values)
        if (scale := self.options.get("scale")) is not None:
            return (values * scale).ravel()
        if (unit := unit_of(heading)) > 1:
            grid.note(f'multiplied "{heading}" by {unit:,}.')
            return (values * unit).ravel()
        if self.roles[column] in ("value", "population", None):
            title = (text for row in range(min(self.header, 20)) for text in grid.row(row))
            if said := next(
                (text for text in title if "thousand" in text.lower() and unit_of(text) > 1), None
            ):
                grid.guess(
                    f'its title has "{said[-60:]}", but the figures were taken as they stand. If '
                    "they are thousands, convert them by jaxmig read with --scale 1000."
                )
            values = self._in_units(values, is_count=self.roles[column] is not None)
        return values.ravel()

    def _in_units(self, values: np.ndarray, *, is_count: bool) -> np.ndarray:
        """The figures times the power of ten, or the "thousands", that a column gives each row."""
        for name in ("UNIT_MULT", "SCALAR_ID"):
            if name in self.headings and is_count:
                at = [self.headings.index(name)]
                powers = np.nan_to_num(numbers(self.grid, self.rows, at, self.headings, "."))
                if powers.any():
                    self.grid.note(f"multiplied the values by the power of ten under {name}.")
                    return values * 10**powers
        for column in filter(self.is_unit, self.columns):
            key = self.key([column])
            factors = np.array([unit_of(f"({name})") for name in key.names])
            if (factors > 1).any():
                self.grid.note(
                    f'multiplied the values whose unit is "{key.names[factors.argmax()]}".'
                )
                return values * factors[key.codes, None]
        return values
