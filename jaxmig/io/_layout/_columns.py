"""The columns of a cube once it is made long, and the role that each plays.

The grid's own columns keep their numbers. After them come those that the layout implies: a column
for each dimension across the top or in the headings of sections, and one for each measure.
"""

import re
from collections.abc import Container, Sequence

import numpy as np
import pyarrow as pa

from ..._errors import InputError, listed
from .._countries import are_countries, fold, is_total
from .._grid._cells import HEAD, Grid, matches
from .._grid._numbers import is_missing, is_number, is_suppressed
from .._options import ReadOptions
from . import _down
from ._across import role_by_labels, year_heading
from ._cube import Cube, find_cube
from ._headings import LABEL_ROLES, PLACES, ROLES, heading_key, is_unit, ranked_role, role_of
from ._labels import Key, is_unknown_age, parse_age, parse_sex
from ._top import Reach, Top, TopSearch

_LABELLED = re.compile(r"^(?!ESTAT:)([\w-]+): ?[^\W\d].*")
_KNOWN_BY_LABELS = ("year", "sex", "age")
_MOST_LABELS = 600  # years, sexes or ages
_LEADING = 12  # columns among which labels are looked for by their values


class Columns:
    """The labels and measures of a table, without its titles, units, empty rows and footnotes."""

    def __init__(self, grid: Grid, options: ReadOptions, cube: Cube | None = None) -> None:
        self.grid, self.options = grid, options
        given = [*options.get("columns", {}), *options.get("row_roles", {})]
        if unknown := [role for role in given if role not in ROLES]:
            raise InputError(f"`columns` has no role {unknown[0]}. Choose {listed(ROLES, 20)}.")
        self.cube = cube or find_cube(grid, options)
        self.rows, self.has_headings = self.cube.rows, bool(self.cube.lines)
        self.header = self.cube.lines[0] if self.has_headings else int(self.rows[0])
        self.headings = list(self.cube.headings)
        # SDMX can follow each code with its label, as in "DE:Germany", in headings too.
        self._is_sdmx = any(heading.startswith("TIME_PERIOD") for heading in self.headings)
        if self._is_sdmx:
            self.headings = [_LABELLED.sub(r"\1", heading) for heading in self.headings]
        self.roles = [role_of(heading) if heading else None for heading in self.headings]
        self.columns: list[int] = np.flatnonzero(grid.filled[self.rows].any(axis=0)).tolist()
        self.levels: dict[int, pa.Array] = {}
        """The dimensions across the top, each with a label for every slot."""
        self.measures: dict[int, np.ndarray] = {}
        """For each measure across the top, the grid's column in every slot, or -1."""
        self._derived: dict[int, pa.Array] = {}
        self._numeric = {column - 1: False for column in options.get("label_columns", ())}
        self._is_unfolded = False
        self._complete_labels(note=cube is None)

    def _add(self, heading: str, role: str | None) -> int:
        self.headings.append(heading)
        self.roles.append(role)
        self.columns.append(len(self.headings) - 1)
        return self.columns[-1]

    def _add_derived(self, derived: _down.Derived) -> None:
        column = self._add(derived.heading, derived.role)
        self._derived[column], self._numeric[column] = derived.cells, False

    def _label_columns(self, expected: Container[str] = ()) -> list[int]:
        """The columns before the figures, with those of numbers that are years, ages or codes."""
        zone, found = set(self.cube.zone) - set(self._stairs()), []
        given = [self.named(str(name)) for name in self.options.get("columns", {}).values()]
        roles = dict(zip(given, self.options.get("columns", {}), strict=True))
        for column in (column for column in self.columns if column < self.grid.width):
            role = roles.get(column) or self.roles[column]
            is_label = role in LABEL_ROLES or column not in zone
            if not is_label and not role and column != self.columns[-1]:
                own = self._role_by_values(column, expected)
                is_label = own is not None and own not in (*self.roles, *roles.values())
            if not is_label and role != "remark":
                break
            found += [column] * (role != "remark")
        return found

    def _role_by_values(self, column: int, expected: Container[str] = ()) -> str | None:
        heading, cells = self.headings[column], self.cells(column, self.rows[:HEAD])
        first = (x for x in cells.unique().to_pylist() if x)
        if year_heading(heading) or not all(map(self._may_be_known, first)):
            return None
        if len(self.cells(column).unique()) > _MOST_LABELS:
            return None
        names = list(filter(None, self._key(column).names))
        role = role_by_labels(names, expected)
        # Counts near 2000 look like years, but seldom come round as often.
        is_rare = 2 * len(names) > len(self.rows) and column in self.cube.zone
        return None if role == "year" and is_rare else role

    def _may_be_known(self, label: str) -> bool:
        label = self._renamed_heading(label)
        tests = (parse_age, parse_sex, year_heading, is_total, is_unknown_age)
        return any(test(label) for test in tests)

    def _complete_labels(self, *, note: bool) -> None:
        """Give each row the labels that stand only at the start of its block or section."""
        grid, passed = self.grid, self.cube.passed
        self.columns = sorted({*self.columns, *self._stairs()})
        has_blanks = not grid.filled[:, self.columns[:_LEADING]][self.rows].all()
        if self.cube.zone and (has_blanks or len(passed)):
            labels = self._label_columns()
            self._derived, used = _down.blank_repeats(self.cube, labels)
            if names := [self.headings[i] or f"column {i + 1}" for i in self._derived]:
                grid.note(f"took an empty cell under {listed(names)} to repeat the label above.")
            passed = np.setdiff1d(passed, used)
            found, used = _down.sections(self.cube, passed, [self.cells(i) for i in labels])
            for derived in found:
                self._add_derived(derived)
            passed = np.setdiff1d(passed, used)
        empty = [i for i in self._stairs() if i not in self._derived]
        self.columns = [column for column in self.columns if column not in empty]
        if note and len(passed):
            text = " ".join(grid.row(passed[0])).strip()[:40]
            others = f", and {len(passed) - 1:,} more like it" * (len(passed) > 1)
            grid.note(f'passed over row {passed[0] + 1} ("{text}") as text alone{others}.')

    def _stairs(self) -> list[int]:
        """The columns that have labels only on rows of their own, as the steps of a staircase."""
        alone = self.grid.filled[self.cube.passed[self.cube.passed < self.rows[-1]]].sum(axis=0)
        first = int(self.grid.filled[self.rows[:HEAD]].any(axis=0).argmax())
        return np.flatnonzero(alone[:first]).tolist()

    def unfold(
        self, reach: Reach = "dimensions", expected: Container[str] = (), *, lone: bool = False
    ) -> None:
        """Make columns of the dimensions that run across the top or share a column down the side.

        `expected` has the roles that the table should have. With `lone`, one year across will do.
        """
        if self._is_unfolded:
            return
        self._is_unfolded = True
        if self.cube.zone:
            labels = self._label_columns(expected)
        else:
            labels = [column for column in self.columns[:_LEADING] if not self.is_numeric(column)]
        if reach != "years":
            self._find_roles(labels, expected)
        has_places = any(self.roles[i] in (*PLACES, None) for i in (*labels, *self._derived))
        self._search_top(
            "dimensions" if reach == "places" and has_places else reach, expected, lone
        )

    def unfold_places(self) -> None:
        """Take the columns of figures for places, if the labels down are more than a plain list."""
        own = zip(self.headings, self.roles, strict=True)
        if not self.levels and (self._derived or any(role_of(x) != role for x, role in own)):
            self._search_top("places", (), False)

    def _search_top(self, reach: Reach, expected: Container[str], lone: bool) -> None:
        labels = self._label_columns(expected) if self.cube.zone else []
        given = {role: self.named(str(x)) for role, x in self.options.get("columns", {}).items()}
        down = {i: self.roles[i] for i in (*labels, *self._derived)}
        down |= {i: role for role in _KNOWN_BY_LABELS for i in self.find(role)}
        down |= {i: role for role, i in given.items() if i is not None and role in LABEL_ROLES}
        chosen = [self.named(str(self.options.get("column") or "\n")), *given.values()]
        search = TopSearch(self.cube, self.options, down, expected, self._renamed_heading)
        # A column that the options name is wanted on its own.
        is_chosen = any(i is not None and i not in down for i in chosen)
        if self.has_headings and not is_chosen and (top := search.find(reach, lone=lone)):
            self.lay_out(top)

    def _find_roles(self, labels: list[int], expected: Container[str]) -> None:
        """Know years, sexes and ages by their labels, where the headings do not say."""
        taken = {self.named(str(name)) for name in self.options.get("columns", {}).values()}
        for column in [i for i in labels[:_LEADING] if i not in taken]:
            sought = [role for role in _KNOWN_BY_LABELS if not self.find(role)]
            if self.roles[column] is None and sought:
                role = self._role_by_values(column, expected)
                others = [self.cells(i) for i in labels if i != column] if role == "year" else []
                if role in sought and _down.have_repeats(others):
                    self.roles[column] = role
                    continue
            if self.roles[column] not in PLACES:
                self._take_apart(column, sought)

    def _take_apart(self, column: int, sought: list[str]) -> None:
        """Make two columns of one that holds two dimensions."""
        role, first = self.roles[column], self._key(column, self.rows[:1]).names[0]
        if role == "age" and "sex" in sought and parse_sex(first):
            if found := _down.sexes_among_ages(self.grid, self.rows, self.key([column])):
                self._add_derived(found[0])
                self._derived[column] = found[1]
        elif " " in first and not (parse_age(first) or parse_sex(first)):
            sought = [own for own in _KNOWN_BY_LABELS if own == role or own in sought]
            if parts := _down.joined(self.grid, self.rows, self.key([column]), sought):
                self.columns.remove(column)
                self.roles[column] = None
                for derived in parts:
                    self._add_derived(derived)

    def lay_out(self, top: Top) -> None:
        """Put the dimensions and measures across the top in the place of their columns."""
        slots: dict[tuple[str, ...], int] = {}
        seen: dict[tuple[str, ...], int] = {}
        places = []
        for *labels, measure in zip(*(x.labels for x in top.levels), top.measures, strict=True):
            # A heading that comes twice keeps both its columns, to be refused later.
            again = seen[*labels, measure] = seen.get((*labels, measure), -1) + 1
            places.append(slots.setdefault((*labels, str(again)), len(slots)))
        across = set(top.columns)
        self.columns = [column for column in self.columns if column not in across]
        for column in across:
            self.roles[column] = None
        for i, level in enumerate(top.levels):
            column = self._add(level.heading, level.role)
            self.levels[column] = pa.array([slot[i] for slot in slots])
            self._numeric[column] = False
        for name in dict.fromkeys(top.measures):
            role = role_of(name)
            column = self._add(name, None if role in LABEL_ROLES else role)
            own = np.array(top.measures) == name
            self.measures[column] = np.full(len(slots), -1)
            self.measures[column][np.array(places)[own]] = np.array(top.columns)[own]
            self._numeric[column] = True

    def cells(self, column: int, rows: np.ndarray | None = None) -> pa.Array:
        """A column's cell in each row or, if it runs across the top, in each slot."""
        rows = self.rows if rows is None else rows
        if column in self.levels:
            return self.levels[column]
        if column in self._derived:
            return self._derived[column].take(rows)
        return self.grid.take(rows, self.measures.get(column, np.array([column])).clip(0).tolist())

    def label_in(self, text: str, column: int) -> str | None:
        """The label that an option such as "Total" or "sex:9" means in this column, if any."""
        scope, colon, label = text.partition(":")
        roles = self.options.get("columns", {})
        named = [self.named(str(roles.get(scope, scope)))] if colon and scope else []
        meant = [i for i in named if i is not None]
        meant = meant or [i for i, role in enumerate(self.roles) if colon and role == scope]
        if not meant:
            return text
        return label if column in meant else None

    def _renamed_heading(self, heading: str) -> str:
        for old, new in self.options.get("rename", {}).items():
            heading = re.sub(rf"(?i)(?<![^\W_]){re.escape(old)}(?![^\W_])", lambda _: new, heading)  # noqa: B023
        return heading

    def _key(self, column: int, rows: np.ndarray | None = None) -> Key:
        place = column if column < self.grid.width else None
        key = Key.of(self.cells(column, rows), place, self.headings[column])
        if self._is_sdmx:
            key = key.renamed([_LABELLED.sub(r"\1", name) for name in key.names])
        if renames := self.options.get("rename"):
            old = ((self.label_in(text, column), new) for text, new in renames.items())
            new = {fold(label): name for label, name in old if label is not None}
            key = key.renamed([new.get(fold(name), name) for name in key.names])
        return key

    def key(self, columns: Sequence[int]) -> Key:
        """The labels of a role. Of a name and a code, the name leads and the code is its alias."""
        keys = [self._key(column) for column in columns]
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

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of a column's cells with a value are numbers."""
        if column not in self._numeric:
            self._numeric[column] = self._is_numeric(column)
        return self._numeric[column]

    def _is_numeric(self, column: int) -> bool:
        rows = self.rows[self.grid.filled[self.rows, column]]
        cells = self.grid.take(rows[:: len(rows) // 500 + 1], [column])
        figures = is_number(cells).sum()
        if 2 * figures >= len(cells) > 0:
            return True
        if not figures and len(cells) and not is_missing(cells).all():
            return False
        if matches(cells, "^(yes|no)$").all():
            return figures > 0
        return figures >= (~is_missing(cells) & ~(is_suppressed(cells) & (figures > 0))).sum() / 2

    def is_unit(self, column: int) -> bool:
        """Whether a column gives the unit of each row."""
        is_own = column < self.grid.width and self.roles[column] is None
        return is_own and is_unit(self.headings[column], self.grid.text(self.rows[0], column))

    def is_numeric_label(self, column: int) -> bool:
        """Whether a column's numbers are codes or years, where "orig_area" holds figures."""
        if self.roles[column] in PLACES:
            return not re.search(r"(^|_)area$", heading_key(self.headings[column]))
        return self.roles[column] in ("year", "end", "width")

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
        own = [
            text for i, text in enumerate(self.headings) if i < self.grid.width or i in self.levels
        ]
        return listed(filter(None, own), 20) or "no headings"

    def find(self, *roles: str) -> list[int]:
        """The columns for the first of these roles that has any: a name's and a code's, say."""
        given = self.options.get("columns", {})
        if name := next((given[role] for role in roles if role in given), None):
            return [self.require(name)]
        taken = {self.named(str(name)) for name in given.values()}
        # The column of values may be headed like one of labels, as a travel "time" is.
        if roles[0] in ("year", "end", "age", "width") and (name := self.options.get("column")):
            taken.add(self.named(str(name)))
        for role in roles:
            ranks = {
                i: -1 if i in self.levels else ranked_role(self.headings[i])[1]
                for i, own in enumerate(self.roles)
                if own == role
                and i not in taken
                and not (role in PLACES and self.is_numeric(i) and not self.is_numeric_label(i))
            }
            ranks = {i: rank for i, rank in ranks.items() if i in self.columns} or ranks
            if ranks:
                return [i for i, rank in ranks.items() if rank == min(ranks.values())]
        return []
