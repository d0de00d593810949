"""Controlled rounding: whole persons in every cell, with the margins kept."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._checks import as_floats, check_counts, is_sparse, is_traced
from .._errors import InfeasibleError, InputError
from ._arguments import axis_names, default_tolerance, read_axes
from ._problem import Axes
from ._sparse import SparseSeed
from ._stored import entries_of


def _round_cells(
    values: np.ndarray, coords: Sequence[np.ndarray], shape: tuple[int, ...], axes: Axes
) -> np.ndarray:
    from scipy import optimize, sparse  # slow to import, and needed only here

    exact = np.asarray(values, np.float64)
    floor = np.floor(exact)
    cells = np.flatnonzero(exact - floor)
    rest, count = (exact - floor)[cells], len(cells)
    if not count:
        return floor.astype(values.dtype)
    constraints: list[Any] = []
    for kept in {*axes, ()}:
        entries = entries_of(coords, shape, sorted(kept))
        size = math.prod(shape[axis] for axis in kept)
        sums = np.bincount(entries[cells], rest, size)
        # A margin that is whole but for the fit's tolerance must come out as that whole number.
        tolerance = default_tolerance(values.dtype, math.prod(shape) // size)
        noise = 2 * tolerance * np.bincount(entries, exact, size)
        whole = np.abs(sums - np.rint(sums)) <= np.clip(noise, 1e-6, 0.01)
        sums = np.where(whole, np.rint(sums), sums)
        matrix = sparse.csr_array(
            (np.ones(count), (entries[cells], np.arange(count))), (size, count)
        )
        constraints.append((matrix, np.floor(sums), np.ceil(sums)))
    # With two margins every vertex is whole, so the quicker linear programme is enough.
    for integrality in (0, 1):
        best = optimize.milp(
            1 - 2 * rest,
            constraints=[optimize.LinearConstraint(*bounded) for bounded in constraints],
            bounds=optimize.Bounds(0, 1),
            integrality=integrality,
            options={"presolve": bool(integrality)},
        )
        if best.success and np.abs(best.x - np.rint(best.x)).max() < 1e-6:
            floor[cells] += np.rint(best.x)
            return floor.astype(values.dtype)
    raise InfeasibleError(
        "No rounding of each cell up or down keeps all these margins. With two margins there "
        "always is one: give fewer in `axes`."
    )


def _round(table: np.ndarray, axes: Axes) -> np.ndarray:
    cells = np.atleast_1d(table)
    coords, rounded = np.nonzero(cells), np.zeros_like(cells)
    rounded[coords] = _round_cells(cells[coords], coords, cells.shape, axes)
    return rounded.reshape(table.shape)


def _round_sparse(table: SparseSeed, axes: Axes) -> Any:
    if is_traced(table.values, table.coords):
        raise InputError("A sparse `table` can be rounded only outside jit and vmap.")
    (counts,) = as_floats(table=table.values)
    counts = np.asarray(check_counts("table", counts, ("stored cell",)))
    return table.holding(_round_cells(counts, table.coords, table.shape, axes))


def round_table(table: Any, axes: Sequence[int | Sequence[int]] | None = None) -> Any:
    """Round each cell up or down to whole persons and keep the margins (Cox and Ernst 1982).

    A whole margin stays as it is, and any other goes to a neighbouring whole number; so does the
    grand total. Of those roundings, this is the nearest to the table. Zeros stay zero. It is an
    integer programme that runs on the host, and has no derivative.

    Args:
        table: Counts, in any number of dimensions, dense or sparse.
        axes: For each margin to keep, its axes. Default: one margin for each axis.

    Returns:
        Whole numbers, in the format and the floating type of `table`.
    """
    if is_sparse(table):
        return _round_sparse(SparseSeed(table, name="table"), read_axes(axes, len(table.shape)))
    (counts,) = as_floats(table=table)
    counts = check_counts("table", counts, axis_names(counts.ndim))
    rounding = functools.partial(_round, axes=read_axes(axes, counts.ndim))
    if is_traced(counts):
        shape = jax.ShapeDtypeStruct(counts.shape, counts.dtype)
        return jax.pure_callback(rounding, shape, counts, vmap_method="sequential")
    return jax.device_put(rounding(np.asarray(counts)))
