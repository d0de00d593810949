"""A long table within a grid: its headings, its rows, and which column plays which role."""

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from .._errors import InputError
from ._countries import are_countries, fold, is_total, lookup
from ._grid import HEAD, Grid, LayoutError, matches
from ._headings import heading_key, ranked_role, role_of, unit_of
from ._labels import Key, parse_period, parse_sex, parse_year, sex_in
from ._numbers import is_missing, is_number, numbers
from ._options import ReadOptions, listed
from ._records import Records

_REMARK = r"^((sources?|notes?|footnotes?|quelle|fuente)\s*\d*:|#|\*|†|©|copyright |```|\(?\w\) )"
_UNITS = re.compile(
    r"[(\[].*[)\]]|-*|%|(in )?(persons|people|thousands|millions|number|count|years?|km|degrees"
    r"|text|code|name|iso ?\d?|units?|n/a)"
)


def remarks(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Which rows begin like a footnote or a comment."""
    first = grid.filled[rows].argmax(axis=1)
    cells = Key.of(grid.cells.take(first * grid.height + rows))
    return cells.where(re.compile(_REMARK, re.IGNORECASE).match)


def numbers_in(grid: Grid, rows: Sequence[int] | np.ndarray) -> np.ndarray:
    """Which cells of these rows look like numbers, as [row, column]."""
    return is_number(grid.take(rows, range(grid.width))).reshape(grid.width, len(rows)).T


def given_header(grid: Grid, options: ReadOptions) -> int | None:
    """The row of headings that the options name, from 0."""
    if not grid.filled.any():
        raise LayoutError(f"{grid.source} is empty.")
    row = options.get("header_row")
    if row is not None and not 1 <= row <= grid.height:
        raise InputError(f"--header-row is {row}, but {grid.source} has {grid.height} rows.")
    return None if row is None else row - 1


def _find_header(grid: Grid, options: ReadOptions) -> tuple[int, bool]:
    """The row at which the table starts, and whether it holds headings."""
    if (given := given_header(grid, options)) is not None:
        return given, True
    counts = grid.filled[:HEAD].sum(axis=1)
    rows = np.flatnonzero(counts > 1)
    rows = (
        rows[~remarks(grid, rows) | (counts[rows] >= np.median(counts[rows]))]
        if len(rows)
        else rows
    )
    if not len(rows):
        raise LayoutError(
            f"{grid.source} has only one column. If its fields are separated in some other way, "
            "give --delimiter."
        )
    numeric = numbers_in(grid, rows)
    named = {heading_key(name) for name in options.get("columns", {}).values()}
    usual = np.median(counts[rows])
    best, start = (0, 0), None
    for row, figures in zip(rows.tolist(), numeric, strict=True):
        texts = grid.row(row)
        roles = {
            role_of(t) or heading_key(t) for t in texts if role_of(t) or heading_key(t) in named
        }
        years = [text for text in texts if text and _year_heading(text)]
        is_data = figures.sum() > len(years) or (
            figures.any()
            and not roles - {"label"}
            and ((len(years) < 2 and not roles) or any(lookup(t) for t in texts if len(t) > 2))
        )
        if not is_data:
            score = (len(roles) + bool(years), min(counts[row], usual))
            if score > best or (score == best and start is not None and counts[start] < usual):
                best, start = score, row
            continue
        # A line of details, such as "Year,2020", is narrower than the table or set apart from it.
        later = rows > row
        apart = not counts[row + 1 : row + 12].all() and _headings_follow(grid, rows[later][:12])
        if counts[row] >= min(usual, 3) and not apart and not texts[0].endswith(":"):
            if start is None or (best[0] < 2 and counts[start] < counts[row] - 1):
                return row, False
            break
    return (int(rows[0]), False) if start is None else (start, True)


def _headings_follow(grid: Grid, rows: np.ndarray) -> bool:
    """Whether one of these rows comes after a gap and has only text, with numbers under it."""
    figures = numbers_in(grid, rows).any(axis=1)
    for i, row in enumerate(rows[:-1].tolist()):
        if not grid.filled[row - 1].any() and not figures[i] and figures[i + 1]:
            return any(map(role_of, grid.row(row)))
    return False


def _year_heading(text: str) -> str | None:
    """The year of a heading, without the ending that R or pandas gives a repeated one."""
    bare = re.sub(r"(?<=\d{4})(\.\d|_\d|\.\.\.\d+)$", "", text)
    return bare if parse_period(bare) else None


def same_label(role: str | None, label: str, wanted: object) -> bool:
    """Whether a label is the one that --where asks for."""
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
        self.header, self.has_headings = _find_header(grid, options)
        self.headings = grid.row(self.header) if self.has_headings else [""] * grid.width
        self.rows = self._body()
        if not len(self.rows):
            raise LayoutError(f"{grid.source} has no rows of figures below its headings.")
        self.columns = np.flatnonzero(grid.filled[self.rows].any(axis=0)).tolist()
        self.is_numeric = cache(self._is_numeric)

    def _body(self) -> np.ndarray:
        grid = self.grid
        counts = grid.filled.sum(axis=1)
        rows = np.flatnonzero(counts)
        rows = rows[rows >= self.header + self.has_headings]
        width = counts[self.header]
        if self.has_headings and len(rows):
            if all(_UNITS.fullmatch(fold(text)) for text in grid.row(rows[0])):
                for column, unit in enumerate(grid.row(rows[0])):
                    self.headings[column] += f" ({unit.strip('()[]')})" * (unit_of(unit) > 1)
                rows = rows[1:]
            rows = rows[~self._repeats_headings(rows)]
        # A footnote can have commas, and a label can begin with a star.
        noted = np.flatnonzero(remarks(grid, rows))
        whole = (counts[rows[noted]] >= width) & numbers_in(grid, rows[noted]).any(axis=1)
        wordy = [":" in "".join(grid.row(row)) for row in rows[noted[whole]][:HEAD]]
        whole[np.flatnonzero(whole)[:HEAD][wordy]] = False
        rows = np.delete(rows, noted[~whole])
        tail = rows[-HEAD:]
        figures = np.flatnonzero(numbers_in(grid, tail).any(axis=1) & (counts[tail] > 1))
        if len(figures):
            after = tail[figures[-1] + 1 :]
            attached = after - tail[figures[-1]] == np.arange(1, len(after) + 1)
            rows = np.setdiff1d(rows, after[~attached], assume_unique=True)
        alone = rows[counts[rows] == 1]
        lines = [row for row in alone[-HEAD:] if width > 2 or _is_prose("".join(grid.row(row)))]
        if lines:
            text = "".join(grid.row(lines[0]))[:40]
            grid.note(
                f'passed over {len(lines)} rows of text alone, from row {lines[0] + 1}: "{text}".'
            )
        return np.setdiff1d(rows, lines, assume_unique=True)

    def _repeats_headings(self, rows: np.ndarray) -> np.ndarray:
        repeats = np.ones(len(rows), bool)
        for column in np.flatnonzero(self.grid.filled[self.header])[:2].tolist():
            pattern = rf"^\Q{self.grid.text(self.header, column)}\E$"
            repeats[repeats] = matches(self.grid.take(rows[repeats], [column]), pattern)
        return repeats

    def _is_numeric(self, column: int) -> bool:
        rows = self.rows[self.grid.filled[self.rows, column]]
        cells = self.grid.take(rows[:: len(rows) // 500 + 1], [column])
        figures = is_number(cells).sum()
        if matches(cells, "^(yes|no)$").all():
            return figures > 0
        return figures >= (~is_missing(cells)).sum() / 2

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
        for role in roles:
            ranks = {
                i: ranked_role(heading)[1]
                for i, heading in enumerate(self.headings)
                if role_of(heading) == role and i not in taken
            }
            ranks = {i: rank for i, rank in ranks.items() if i in self.columns} or ranks
            if ranks:
                return [i for i, rank in ranks.items() if rank == min(ranks.values())]
        return []

    def years_across(self) -> list[int]:
        """The columns that are headed by a year."""
        return [i for i, heading in enumerate(self.headings) if heading and _year_heading(heading)]

    def free(self, keys: Mapping[str, Sequence[int]], *, numeric: bool) -> list[int]:
        """The columns of numbers, or of text, that are neither keys nor remarks."""
        used = {column for columns in keys.values() for column in columns}
        asked = {self.named(name) for name in self.options.get("where", {})}
        roles = (
            ("remark", "end", "year", "label", "origin", "destination") if numeric else ("remark",)
        )
        return [
            column
            for column in self.columns
            if column not in used | asked
            and role_of(self.headings[column]) not in roles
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
                    self.grid.note(f"used the column {self.headings[found[0]]}; see --column.")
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
        if len(keys) == 1:
            return keys[0]
        keys.sort(key=lambda key: -np.mean([len(name) for name in key.names]))
        main = keys[0]
        first = np.unique(main.codes, return_index=True)[1]
        for other in keys[1:]:
            aliases = [other.names[code] for code in other.codes[first]]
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

    def records(
        self,
        keys: Mapping[str, Sequence[int]],
        values: Mapping[str, int],
        across: str | None = None,
    ) -> Records:
        """The entries that --where keeps. `across` names the values under headings of years."""
        self.refuse_overflow()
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
            names = [str(_year_heading(self.headings[i])) for i in years]
            labels["year"] = Key(place, names).renamed(names)
            if sexes := self._sexes(years, names):
                labels["sex"] = Key(place, sexes).renamed(sexes)
            found, columns = {across: block.ravel()}, {across: np.array(years, np.int32)[place]}
            records = Records(self.grid, self.rows[entry], labels, found, {**columns}, spare)
        else:
            found = {name: self._values(column) for name, column in values.items()}
            records = Records(self.grid, self.rows, labels, found, {**values}, spare)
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
        return values * unit


def _is_prose(text: str) -> bool:
    return ":" in text or (len(text.split()) > 3 and not lookup(text))
