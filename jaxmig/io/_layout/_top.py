"""Which columns of a cube run across its top, and which dimensions and measures head them."""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._errors import InputError, listed
from .._countries import is_total
from .._grid._cells import HEAD
from .._options import ReadOptions
from ._across import Level, filled, levels_of, stated_levels, year_heading
from ._cube import Cube
from ._extent import is_units
from ._headings import LABEL_ROLES, PLACES, heading_key, is_measure, role_of, unit_of
from ._labels import sex_in
from ._orientation import sides

Reach = Literal["years", "dimensions", "places"]
"""What may run across: bare years; also sexes, ages and what they span; or also places alone."""

_UNIT = re.compile(r"thousand|million|000|%|\bper\b", re.IGNORECASE)
_MOST_LEADING = 6  # columns of numbers that may be labels under headings that we do not know


class Top(NamedTuple):
    """The columns of figures across a cube, each with its labels and the name of its measure."""

    columns: list[int]
    levels: list[Level]
    measures: list[str]


class TopSearch:
    """Reads the lines of headings over the figures of a cube."""

    def __init__(
        self,
        cube: Cube,
        options: ReadOptions,
        down: Mapping[int, str | None],
        expected: Container[str],
        rename: Callable[[str], str],
    ) -> None:
        """`down` has the role of each column of labels, and `expected` the roles that are due."""
        self.cube, self.options, self.down, self.expected = cube, options, down, expected
        self.lines = {row: list(map(rename, cube.grid.row(row))) for row in cube.lines}
        self.sought = [role for role in ("year", "sex", "age") if role not in down.values()]
        self.stated: dict[int, list[str]] = {}
        for role, row in options.get("row_roles", {}).items():
            if row - 1 not in cube.lines:
                raise InputError(
                    f"--row {role}={row} names no row of the headings of {cube.grid.source}. Give "
                    "them all with --header-row."
                )
            self.stated.setdefault(row - 1, []).append(role)

    def _candidates(self) -> list[int]:
        grid, dropped = self.cube.grid, set(map(heading_key, self.options.get("drop", ())))
        used = np.asarray(grid.filled[self.cube.rows].any(axis=0))
        over = [line for line in self.lines.values() if any(line[i] for i in self.cube.zone)]
        dense = max(over[::-1], key=lambda line: sum(map(bool, line)), default=[""] * grid.width)
        flags = {"flag", "flags"}
        return [
            column
            for column in self.cube.zone
            if column not in self.down
            and (dense[column] or (used[column] and any(line[column] for line in over)))
            and (len(over) > 1 or heading_key(dense[column]) not in dropped | flags)
            and (len(over) > 1 or role_of(dense[column]) != "remark")
        ]

    def _name(self, row: int) -> str:
        """What a line calls its dimension, beside the figures, unless that heads the labels."""
        cells = self.lines[row][: self.cube.zone[0]]
        own = [x for i, x in enumerate(cells) if x and x != self.cube.headings[i]]
        return next((text for text in own[::-1] if role_of(text) in LABEL_ROLES), "")

    def _banner(self, columns: list[int]) -> str:
        """The one text above the lines that stands over the figures."""
        row = self.cube.lines[0] - 1
        cells = self.cube.grid.row(row) if row >= 0 else []
        over = set(filter(None, cells[columns[0] :]))
        return over.pop() if len(over) == 1 else ""

    def _levels(self, columns: list[int]) -> tuple[list[Level], list[str]] | None:
        """The dimensions over these columns, and the texts that they all share."""
        rows = [row for row, line in self.lines.items() if any(line[i] for i in columns)]
        lines = filled([[self.lines[row][i] for i in columns] for row in rows])
        levels, shared, banner = [], [], self._banner(columns)
        for row, labels in zip(rows, lines, strict=True):
            # The heading of a total may fill several lines.
            totals = (any(is_total(line[i]) for line in lines) for i in range(len(columns)))
            labels = [x or "Total" * total for x, total in zip(labels, totals, strict=True)]
            if is_units(self.cube.grid, row) and len(set(labels) - {""}) == 1:
                labels = [max(labels)] * len(labels)
            if not all(labels):
                return None
            name = self._name(row) or banner
            found = self._line(row, labels, name, levels, is_banner=row != rows[-1])
            constant = [x for x in found if not x.varies and not x.role]
            banner = constant[0].labels[0] if constant == found else ""
            shared += [x.labels[0] for x in constant if role_of(x.labels[0]) not in LABEL_ROLES]
            levels += [level for level in found if level not in constant]
        return levels, shared

    def _line(
        self, row: int, labels: list[str], name: str, above: list[Level], *, is_banner: bool
    ) -> list[Level]:
        if roles := self.stated.get(row):
            if (found := stated_levels(labels, roles)) is None:
                raise InputError(
                    f'{self.cube.grid.at(row)}: headings such as "{labels[0]}" cannot be cut into '
                    f"{listed(roles)}. Turn the words for the sexes into English with --rename."
                )
            return [level._replace(heading=level.role or "") for level in found]
        sought = [role for role in self.sought if all(level.role != role for level in above)]
        expected = [role for role in sought if role in self.expected or role == role_of(name)]
        found = levels_of(labels, sought, expected=expected, is_banner=is_banner)
        said = role_of(name) or (sides(name)[0] if len(sides(name)) == 1 else None)
        is_free = said in (*PLACES, *sought) and said not in self.down.values()
        for i, level in enumerate(found):
            takes_name = is_free and level.varies and all(x.role != said for x in found)
            role = level.role or (said if takes_name else None)
            found[i] = level._replace(role=role, heading=role or f"row {row + 1}")
        return found

    def _top(self, columns: list[int], reach: Reach) -> Top | None:
        if not columns or (found := self._levels(columns)) is None:
            return None
        levels, shared = found
        chosen = heading_key(self.options.get("column") or "\n")
        measures = [
            level
            for level in levels
            if not level.role
            and any(is_measure(x) or heading_key(x) == chosen for x in level.labels)
        ]
        levels = [level for level in levels if level not in measures]
        # Where every year words the one measure differently, there is still only one.
        names = {x for level in measures for x in level.labels}
        is_one = (
            len({unit_of(x) for x in names}) == 1 and len(set(map(role_of, names)) - {None}) < 2
        )
        if levels and is_one and _distinct([x.labels for x in levels]) == len(columns):
            measures = [
                level._replace(labels=level.labels[-1:] * len(columns)) for level in measures
            ]
        # A line of codes under a line of names is no dimension of its own.
        for level in [level for level in levels if not level.role]:
            others = [other.labels for other in (*levels, *measures) if other is not level]
            if others and _distinct(others) == _distinct([*others, level.labels]):
                levels.remove(level)
        if not levels or not (self._is_cube(levels, reach, len(columns)) or self.is_stated):
            return None
        if measures and not _UNIT.search(" ".join(shared)):
            shared = []
        parts = [*(x.labels for x in measures), *([text] * len(columns) for text in shared)]
        names = [" ".join(words) for words in zip(*parts, strict=True)] or ["value"] * len(columns)
        return Top(columns, levels, [re.sub(r"^\(", "value (", name) for name in names])

    @property
    def is_stated(self) -> bool:
        """Whether the options say that dimensions run across."""
        return bool(self.stated)

    @staticmethod
    def _is_cube(levels: list[Level], reach: Reach, width: int) -> bool:
        varying = [level for level in levels if level.varies]
        if any(level.role in ("year", "sex", "age") for level in varying):
            return True
        if len(varying) > 1:
            sizes = [len(set(level.labels)) for level in varying]
            return width >= 2 * max(sizes) or all(level.role for level in varying)
        are_places = not any(len(x) > 1 and sex_in(x) for level in varying for x in level.labels)
        return reach == "places" and len(varying) == 1 and are_places

    def _years(self, *, lone: bool) -> Top | None:
        """The columns that are headed by a bare year, among any others."""
        for line in list(self.lines.values())[::-1] if "year" in self.sought else ():
            years = {i: year for i, text in enumerate(line) if (year := year_heading(text))}
            if len(years) < 2 - lone:
                continue
            labels = list(years.values())
            levels = [Level(labels, "year", "year")]
            if labels.count(labels[0]) == 3 and "sex" in self.sought:
                self.cube.grid.guess(
                    "took the three runs of years as both sexes, males and females, as the UN has "
                    "them. If they are not, write their names in a row above."
                )
                runs = [labels[: i + 1].count(labels[0]) - 1 for i in range(len(labels))]
                levels.append(Level([("both", "male", "female")[i] for i in runs], "sex", "sex"))
            unit = re.search(r" \(.*\)$", self.cube.headings[next(iter(years))])
            return Top(list(years), levels, ["value" + (unit[0] if unit else "")] * len(years))
        return None

    def _could_be_labels(self, column: int) -> bool:
        """Whether a column is filled with whole numbers, as one of years, ages or codes is."""
        cells = self.cube.grid.take(self.cube.rows[:HEAD], [column]).to_pylist()
        return all(map(str.isdecimal, cells))

    def find(self, reach: Reach, *, lone: bool) -> Top | None:
        """What runs across the top, if anything does. With `lone`, a single year will do."""
        columns = self._candidates() if reach != "years" or self.is_stated else []
        is_plain = len(self.lines) == 1 and not self.is_stated
        bare = [i for i in columns if any(year_heading(line[i]) for line in self.lines.values())]
        if is_plain and bare:
            return self._years(lone=lone)
        is_given = self.is_stated or self.options.get("label_columns")
        for start in range(
            min(1, len(columns)) if is_given else min(_MOST_LEADING, len(columns) - 1)
        ):
            if top := self._top(columns[start:], "dimensions"):
                if passed := [self.cube.headings[i] or i + 1 for i in columns[:start]]:
                    self.cube.grid.guess(
                        f"took the numbers under {listed(passed)} for labels, and not for figures. "
                        "If they are figures, head them as the others are."
                    )
                return top
            # A column with a count of its own makes the others its details.
            is_count = is_measure(self.cube.headings[columns[start]])
            if is_count or not self._could_be_labels(columns[start]):
                break

        if reach == "places" and (top := self._top(columns, reach)):
            return top
        if self.is_stated:
            raise InputError(
                f"{self.cube.grid.source} has a column of figures without a heading in the rows "
                "that --row names. List every column of labels with --labels."
            )
        return self._years(lone=lone)


def _distinct(lines: Sequence[list[str]]) -> int:
    return len(set(zip(*lines, strict=True)))
