"""Controlled rounding: whole persons in every cell, with the margins kept."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_counts, is_traced
from .._errors import InfeasibleError
from ._arguments import axis_names, default_tolerance, read_axes
from ._problem import Axes, others


def _round(table: np.ndarray, axes: Axes) -> np.ndarray:
    from scipy import optimize, sparse  # slow to import, and needed only here

    exact = np.asarray(table, np.float64)
    floor = np.floor(exact)
    rest = exact - floor
    cells = np.nonzero(rest)
    count = len(cells[0])
    if not count:
        return floor.astype(table.dtype)
    constraints: list[Any] = []
    for kept in {*axes, ()}:
        summed = others(kept, exact.ndim)
        sums = np.ravel(rest.sum(summed))
        # A margin that is whole but for the fit's tolerance must come out as that whole number.
        noise = 2 * default_tolerance(table.dtype, exact.size // sums.size) * exact.sum(summed)
        whole = np.abs(sums - np.rint(sums)) <= np.clip(np.ravel(noise), 1e-6, 0.01)
        sums = np.where(whole, np.rint(sums), sums)
        entries = np.arange(sums.size).reshape(
            [1 if a in summed else n for a, n in enumerate(exact.shape)]
        )
        rows = np.broadcast_to(entries, exact.shape)[cells]
        matrix = sparse.csr_array((np.ones(count), (rows, np.arange(count))), (sums.size, count))
        constraints.append((matrix, np.floor(sums), np.ceil(sums)))
    # With two margins every vertex is whole, so the quicker linear programme is enough.
    for integrality in (0, 1):
        best = optimize.milp(
            1 - 2 * rest[cells],
            constraints=[optimize.LinearConstraint(*bounded) for bounded in constraints],
            bounds=optimize.Bounds(0, 1),
            integrality=integrality,
            options={"presolve": bool(integrality)},
        )
        if best.success and np.abs(best.x - np.rint(best.x)).max() < 1e-6:
            floor[cells] += np.rint(best.x)
            return floor.astype(table.dtype)
    raise InfeasibleError(
        "No rounding of each cell up or down keeps all these margins. With two margins there "
        "always is one: give fewer in `axes`."
    )


def round_table(table: Numbers, axes: Sequence[int | Sequence[int]] | None = None) -> Array:
    """Round each cell up or down to whole persons and keep the margins (Cox and Ernst 1982).

    A whole margin stays as it is, and any other goes to a neighbouring whole number; so does the
    grand total. Of those roundings, this is the nearest to the table. Zeros stay zero. It is an
    integer programme that runs on the host, and has no derivative.

    Args:
        table: Counts, in any number of dimensions.
        axes: For each margin to keep, its axes. Default: one margin for each axis.

    Returns:
        Whole numbers, in the floating type of `table`.
    """
    (counts,) = as_floats(table=table)
    counts = check_counts("table", counts, axis_names(counts.ndim))
    rounding = functools.partial(_round, axes=read_axes(axes, counts.ndim))
    if is_traced(counts):
        shape = jax.ShapeDtypeStruct(counts.shape, counts.dtype)
        return jax.pure_callback(rounding, shape, counts, vmap_method="sequential")
    return jax.device_put(rounding(np.asarray(counts)))
