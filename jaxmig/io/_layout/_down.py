"""The labels down the side of a cube, where they are not simply written on every row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .._countries import is_total
from .._grid._cells import Grid
from ._across import levels_of, role_by_labels
from ._cube import Cube
from ._labels import Key, sex_in


class Derived(NamedTuple):
    """A column of labels that the grid implies, with a cell for each of the grid's rows."""

    cells: pa.Array
    role: str | None
    heading: str


def _carried(grid: Grid, rows: np.ndarray, texts: pa.Array) -> pa.Array:
    """For each of the grid's rows, the text of the last of `rows` that is not below it."""
    latest = np.searchsorted(rows, np.arange(grid.height), side="right")
    return pa.concat_arrays([pa.array([""], texts.type), texts]).take(latest)


def have_repeats(columns: Sequence[pa.Array]) -> bool:
    """Whether two rows agree in all of these columns, so that something else tells them apart."""
    codes = {i: cells.dictionary_encode().indices.to_numpy() for i, cells in enumerate(columns)}
    return not codes or bool(pd.DataFrame(codes).duplicated().any())


def blank_repeats(cube: Cube, labels: list[int]) -> tuple[dict[int, pa.Array], np.ndarray]:
    """The columns whose labels stand only at the start of their blocks, filled in.

    Also the rows of text alone that turn out to be such labels.
    """
    grid, rows = cube.grid, cube.rows
    # A last row of totals may leave any label empty.
    own = rows[:-1] if len(rows) > 1 and any(map(is_total, grid.row(rows[-1]))) else rows
    blanks = {column: int((~grid.filled[own, column]).sum()) for column in labels}
    whole = [column for column in labels if not blanks[column]]
    sparse = [column for column in labels if blanks[column] and column < max(whole, default=0)]
    # One empty cell is more likely a slip than a style.
    if sum(blanks[column] for column in sparse) < 2:
        return {}, rows[:0]
    is_needed = have_repeats([grid.take(rows, [column]) for column in whole])
    every = np.union1d(rows, cube.passed[cube.passed < rows[-1]])
    found, outer = {}, np.zeros(grid.height, bool)
    for column in sparse:
        starts = every[grid.filled[every, column]]
        if not len(starts) or starts[0] > rows[0] or not (is_needed or len(starts) == 1):
            continue
        codes = Key.of(texts := grid.take(starts, [column])).codes
        # Who leaves out repeated labels leaves them all out, but for those of a new outer block.
        if ((codes[1:] == codes[:-1]) & (np.diff(np.cumsum(outer)[starts]) == 0)).any():
            continue
        found[column] = _carried(grid, starts, texts)
        outer[starts] = True
    return found, cube.passed[outer[cube.passed]]


def _kind(text: str) -> str | None:
    return role_by_labels([text]) or (sex_in(text) and "sex")


def sections(
    cube: Cube, passed: np.ndarray, labels: Sequence[pa.Array]
) -> tuple[list[Derived], np.ndarray]:
    """The dimensions that head the sections of a table on rows of their own, and those rows."""
    grid, rows = cube.grid, cube.rows
    alone = passed[(passed < rows[-1]) & (grid.filled[passed].sum(axis=1) == 1)].tolist()
    if not alone:
        return [], rows[:0]
    texts = {row: "".join(grid.row(row)) for row in alone}
    kinds = {row: _kind(text) for row, text in texts.items()}
    if "sex" in kinds.values():
        kinds |= {row: "sex" for row in alone if role_by_labels([texts[row], "male"]) == "sex"}
    found, used = [], []
    is_needed = have_repeats(labels)
    for kind in dict.fromkeys(kinds.values()):
        own = [row for row in alone if kinds[row] == kind]
        # Where each section repeats the headings, the first one's name is above them.
        top = cube.lines[0] if cube.lines else 0
        for row in range(top - 1, max(top - 4, -1), -1) if own[0] > rows[0] else ():
            if grid.filled[row].sum() == 1 and _kind(text := "".join(grid.row(row))) == kind:
                own, texts[row] = [row, *own], text
                break
        if own[0] < rows[0] and (kind == "sex" or (is_needed and len(own) > 1)):
            names = [(kind == "sex" and sex_in(texts[row])) or texts[row] for row in own]
            cells = _carried(grid, np.array(own), pa.array(names))
            found.append(Derived(cells, kind, kind or "section"))
            used += own
    return found, np.array(used, int)


def _on_all_rows(grid: Grid, rows: np.ndarray, key: Key, names: list[str]) -> pa.Array:
    codes = np.zeros(grid.height, int)
    codes[rows] = key.codes
    return pa.array(names).take(codes)


def sexes_among_ages(grid: Grid, rows: np.ndarray, ages: Key) -> tuple[Derived, pa.Array] | None:
    """The sexes and the ages, where each sex has its total in the column of ages, above them."""
    sexes = [name for name in ages.names if role_by_labels([name, "female"]) == "sex"]
    if {"female", "male"} - set(map(sex_in, sexes)) or not (
        heads := ages.where(sexes.__contains__)
    )[0]:
        return None
    cells = _carried(grid, rows[heads], pa.array(ages.labels()[heads].tolist()))
    names = ["Total" if name in sexes else name for name in ages.names]
    return Derived(cells, "sex", "sex"), _on_all_rows(grid, rows, ages, names)


def joined(grid: Grid, rows: np.ndarray, key: Key, sought: Sequence[str]) -> list[Derived]:
    """The dimensions of a column whose labels join two or more, as "1998 Males" does."""
    levels = levels_of(key.names, sought)
    if sum(level.varies for level in levels) < 2 or not all(all(x.labels) for x in levels):
        return []
    return [
        Derived(_on_all_rows(grid, rows, key, level.labels), level.role, level.role or key.heading)
        for level in levels
    ]
