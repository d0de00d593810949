"""The entries of a table with labels down and across."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..._axes import PAIR
from ..._errors import InputError, listed
from .._countries import fold, is_total, is_unknown, lookup
from .._grid._cells import Grid
from .._options import ReadOptions
from ._across import Level
from ._cube import Cube
from ._headings import PLACES
from ._labels import FOOTNOTE_MARK, Key, look_alike, sex_in
from ._orientation import bare, side_in_labels, side_of_rows
from ._records import Records
from ._reporters import drop_aggregates, reported_rows
from ._splits import note_sex, stated_in
from ._table import Table
from ._top import Top


def identity(label: str) -> str:
    """What a label has in common with its twin on the other side."""
    return lookup(label := bare(label)) or fold(FOOTNOTE_MARK.sub("", label))


def is_place(label: str) -> bool:
    """Whether a label should have a twin on the other side."""
    return bool(label) and not (is_total(label) or is_unknown(label))


@dataclass
class Wide:
    """Where the parts of a wide table are."""

    grid: Grid
    headers: list[int]
    rows: np.ndarray
    passed: np.ndarray
    """The rows with a label alone."""
    beside: list[int]
    """The columns to the left of the values."""
    values: list[int]
    down: int
    across: list[str]
    overlap: float
    """The share of the labels across that are also labels down."""
    aside: str
    """Text among the labels down that is none of them."""
    shifted: bool
    """Whether the headings lack a corner, as R writes them."""

    def _only_across(self, labels: Key) -> list[str]:
        """The labels of columns that no row has, but for totals and unknown origins."""
        down = set(map(identity, labels.names))
        lone = (label for label in self.across if identity(label) not in down)
        return list(filter(is_place, lone))

    def _heading(self, column: int) -> str:
        """The nearest text above a column, since a merged cell keeps it in its top row."""
        rows = range(self.headers[-1], max(self.headers[0] - 3, -1), -1)
        texts = (self.grid.text(row, column) for row in rows if self.grid.filled[row].sum() > 1)
        return next(filter(None, texts), "")

    def _reported(self) -> str | None:
        corner = " ".join([self.aside, *map(self._heading, self.beside)])
        return reported_rows(self.grid, corner, self.grid.above(self.headers[0]))

    def _rows_are(self, options: ReadOptions) -> tuple[str | None, bool]:
        grid = self.grid
        if given := options.get("orientation"):
            return given.removesuffix("-rows"), False
        if side := side_in_labels(Key.of(grid.take(self.rows, [self.down])).names):
            return side, False
        if side := side_in_labels(self.across):
            return PAIR[side == "origin"], False
        if side := self._reported():
            return side, False
        near = range(max(self.headers[0] - 3, 0), self.headers[-1])
        return side_of_rows(
            corner=" ".join(self._heading(column) for column in self.beside),
            beside=self.aside,
            banners=[grid.text(row, column) for row in near for column in self.values[:12]],
            title=grid.above(self.headers[0]),
        )

    def _name_totals(self, block: np.ndarray, down: Key, oblong: bool) -> tuple[list[str], Key]:
        """The labels, with "Total" for a last row or column that has no twin and sums the rest."""
        across, last = list(self.across), down.names[down.codes[-1]]
        cells = np.nan_to_num(block)

        def adds_up(table: np.ndarray) -> bool:
            parts = table[:, :-1].sum(axis=1)
            return min(table.shape) > 2 and parts.any() and np.allclose(parts, table[:, -1], 1e-4)

        by_row, by_column = adds_up(cells), adds_up(cells.T)
        certain = self.overlap > 0 or (by_row and by_column)
        if by_row and (not across[-1] or (certain and across[-1] in self._only_across(down))):
            self.grid.note(f"took column {self.values[-1] + 1} as a total, since it is the sum.")
            across[-1] = "Total"
        if not oblong and (lone := [label for label in self._only_across(down) if label in across]):
            self.grid.note(f"there is a column but no row for {listed(lone)}.")
        alone = is_place(last) and identity(last) not in map(identity, across)
        if by_column and (not last or (certain and alone)):
            self.grid.note(f"took row {self.rows[-1] + 1} as a total, since it is the sum.")
            down = down.renamed(["Total" if name == last else name for name in down.names])
        if "" in across:
            column = self.values[across.index("")]
            row = int(self.rows[self.grid.filled[self.rows, column].argmax()])
            raise InputError(
                f"{self.grid.at(row, column)}: this value has no heading. "
                f"{self.grid.unheaded_advice()}"
            )
        return across, down

    def _refuse_slips(self, down: Key) -> None:
        """Refuse a row and a column that stand in one place but are spelt a little apart."""
        places = [name for name in down.names if is_place(name)]
        columns, lone = list(filter(is_place, self.across)), set(self._only_across(down))
        if len(places) != len(columns) or self.overlap < 0.5:
            return
        known = set(map(identity, columns))
        for row, column in zip(places, columns, strict=True):
            strange = column in lone and identity(row) not in known
            if strange and (self.shifted or look_alike(row, column)):
                at = self.grid.at(self.rows[down.where(row.__eq__).argmax()], self.down)
                raise InputError(
                    f'{at}: the row "{row}" has no column, and the column "{column}" has no row. '
                    "Spell them alike."
                )

    def _table(self, options: ReadOptions, down: str, across: str) -> Table:
        """The cube whose one dimension across the top is a side of the moves."""
        headings = [self._heading(i) if i in self.beside else "" for i in range(self.grid.width)]
        for column, label in zip(self.values, self.across, strict=True):
            headings[column] = label
        cube = Cube(self.grid, self.headers, headings, self.rows, self.passed, self.values)
        table = Table(self.grid, options, cube)
        parts = {*self.beside, *self.values}
        table.columns = [i for i in table.columns if i in parts or i >= self.grid.width]
        table.lay_out(Top(self.values, [Level(self.across, across)], ["value"] * len(self.values)))
        for column in self.beside:
            table.roles[column] = "label" if table.roles[column] in PLACES else table.roles[column]
        table.roles[self.down] = down
        self.across = table.key(list(table.levels)).labels().tolist()
        return table

    def records(self, options: ReadOptions, *, oblong: bool = False) -> Records:
        """An entry for each cell. Origins are down unless the headings or the options say not."""
        grid = self.grid
        rows_are, by_custom = self._rows_are(options)
        if by_custom:
            other = PAIR[rows_are == "origin"]
            grid.guess(
                f"its corner names both sides, and the rows were taken as the first, {rows_are}s."
                f" If they are {other}s, give --orientation {other}-rows."
            )
        if rows_are is None and not oblong:
            grid.guess(
                "nothing says which side is the origin, so the rows were taken as origins. If they "
                "are destinations, give --orientation destination-rows."
            )
        if rows_are == "destination" and oblong:
            grid.note("its rows are destinations, so it was turned: the origins are now the rows.")
        down, across = PAIR[:: -1 if rows_are == "destination" else 1]
        table = self._table(options, down, across)
        keys = {down: [self.down], across: list(table.levels)}
        for role in ("year", "end", "sex", "age", "width"):
            keys[role] = [column for column in table.find(role) if column != self.down]
        found = table.records(keys | table.summed(), {"value": table.columns[-1]})
        labels = table.key([self.down])
        if len(found.rows) == len(self.rows) * len(self.values):
            block = found.values["value"].reshape(len(self.rows), -1)
            names, labels = self._name_totals(block, labels, oblong)
            slot = np.tile(np.arange(len(names), dtype=np.int32), len(block))
            found.keys[across] = Key.of(pa.array(names)).taken(slot)
        if not oblong:
            self._refuse_slips(labels)
        for column in self.beside:
            if column != self.down and table.roles[column] in PLACES:
                labels.aliases = labels.beside(table.key([column]))
        found.keys[down] = labels.taken(np.searchsorted(table.rows, found.rows))
        corner = self._heading(self.down)
        if re.search(r"(?i)\b(geo|ref_area)\b", f"{corner} {self.aside}"):
            drop_aggregates(found)
        found.facts = stated_in(corner)
        note_sex(found, sex_in(f"{grid.above(self.headers[0])} {corner} {grid.sheet}"), "its title")
        return found
