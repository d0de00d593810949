"""Sparse arrays of SciPy and JAX as lists of cells, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_real, broadcasts, is_sparse, is_traced
from .._errors import InputError, place
from ._arguments import axis_names
from ._diagnosis import floor_error
from ._stored import entries_of


def _is_scipy(array: Any) -> bool:
    return type(array).__module__.startswith("scipy.")


def _as_bcoo(name: str, array: Any) -> Any:
    from jax.experimental import sparse

    if isinstance(array, sparse.BCSR):
        array = array.to_bcoo()
    if not isinstance(array, sparse.BCOO):
        raise InputError(
            f"`{name}` is a sparse {type(array).__name__}. Give a sparse array of SciPy, or a BCOO "
            "or BCSR of JAX."
        )
    return array.update_layout(n_batch=0, n_dense=0) if array.n_batch or array.n_dense else array


class SparseSeed:
    """The `values` of a sparse array at their `coords`. A cell that is listed twice is added up."""

    def __init__(self, given: Any, *, bounded: bool = False, name: str = "seed") -> None:
        self.given, self.shape, self.used = given, tuple(given.shape), True
        if _is_scipy(given):
            cells = given.tocoo()
            self.values, coords = cells.data, cells.coords
        else:
            cells = _as_bcoo(name, given)
            # Without bounds, the parts of a cell are scaled alike and need not be found.
            if is_traced(cells.indices) and bounded and not cells.unique_indices:
                cells = cells.sum_duplicates(cells.nse, remove_zeros=False)
            self.values = cells.data
            coords = cells.indices.T if is_traced(cells.indices) else np.asarray(cells.indices).T
        if is_traced(coords):
            # JAX marks an unused cell by an index beyond the shape.
            self.used = (coords < np.array(self.shape)[:, None]).all(0)
            self.values, self.indices = jnp.where(self.used, self.values, 0), cells.indices
            self.coords = tuple(jnp.where(self.used, coords, 0))
        else:
            self._tidy(np.array(coords, np.int64))

    def _tidy(self, coords: np.ndarray) -> None:
        inside = (coords < np.array(self.shape)[:, None]).all(0)
        flat = np.where(inside, self._flat(coords), -1)
        if not inside.all() or not np.diff(np.sort(flat)).all():
            flat, cell = np.unique(flat, return_inverse=True)
            if is_traced(self.values):
                sums = jax.ops.segment_sum(self.values, cell, len(flat))
            else:
                sums = np.zeros(len(flat), np.result_type(self.values.dtype, np.float32))
                np.add.at(sums, cell, np.asarray(self.values))
            self.values = sums[int(flat[0] < 0) :]
            coords = np.array(np.unravel_index(flat[flat >= 0], self.shape))
        self.coords, self.indices = tuple(coords), coords.T.astype(np.int32)

    def _flat(self, coords: Any) -> Any:
        return entries_of(coords, self.shape, range(len(self.shape)))

    def _at_cells(self, name: str, bound: Any, absent: float) -> tuple[Any, Any]:
        """A bound at the seed's cells, and the bound itself as an array or a list of cells."""
        bound = (
            SparseSeed(bound, bounded=True, name=name) if is_sparse(bound) else as_real(name, bound)
        )
        listed = isinstance(bound, SparseSeed)
        if not (bound.shape == self.shape if listed else broadcasts(bound.shape, self.shape)):
            raise InputError(
                f"`{name}` has shape {bound.shape}, but the table has shape {self.shape}."
            )
        if not listed:
            xp: Any = jnp if is_traced(self.coords, bound) else np
            if not bound.ndim:
                return bound, bound
            found = xp.broadcast_to(bound, self.shape)[self.coords]
            return xp.where(self.used, found, absent), bound
        if is_traced(self.coords, bound.coords):
            raise InputError(
                f"A sparse `{name}` needs known indices, and so does its seed. Pass only their "
                "`data` through jit or vmap, or give a dense bound."
            )
        theirs, ours = self._flat(bound.coords), self._flat(self.coords)
        order = np.append(np.argsort(theirs), len(theirs))
        found = order[np.searchsorted(theirs, ours, sorter=order[:-1])]
        found = np.where(np.append(theirs, -1)[found] == ours, found, len(theirs))
        xp = jnp if is_traced(bound.values) else np
        return xp.append(bound.values, np.float32(absent))[found], bound

    def ceilings(self, upper: Any) -> Any:
        """`upper` at the seed's cells. A cell that a sparse one lacks has no ceiling."""
        return None if upper is None else self._at_cells("upper", upper, np.inf)[0]

    def floors(self, lower: Any) -> Any:
        """`lower` at the seed's cells. It may not hold a floor anywhere else."""
        if lower is None:
            return None
        found, whole = self._at_cells("lower", lower, 0)
        if not found.ndim:
            return found
        listed = isinstance(whole, SparseSeed)
        values = whole.values if listed else whole
        if is_traced(found):
            everywhere = values if listed else jnp.broadcast_to(values, self.shape)
            astray = jnp.count_nonzero(everywhere) > jnp.count_nonzero(found)
            # A floor that is not a number makes the fit fail, with or without `throw`.
            return jnp.where(astray, jnp.nan, found)
        if not listed:
            values = np.broadcast_to(values, self.shape)
            coords = np.nonzero(values)
            values = values[coords]
        else:
            values, coords = np.asarray(values), whole.coords
        astray = (values != 0) & ~np.isin(self._flat(coords), self._flat(self.coords))
        for cell in np.flatnonzero(astray)[:1]:
            at = place(axis_names(len(self.shape)), [int(x[cell]) for x in coords])
            raise floor_error(values[cell], at)
        return found

    def holding(self, values: Any) -> Any:
        """A table in the seed's format. SciPy's cannot be traced, and becomes a BCOO if it is."""
        if _is_scipy(self.given) and not is_traced(values):
            table = type(self.given.tocoo())((np.array(values), self.coords), self.shape)
            return table.asformat(self.given.format)
        from jax.experimental import sparse

        table = sparse.BCOO(
            (jnp.asarray(values), jnp.asarray(self.indices)),
            shape=self.shape,
            unique_indices=not is_traced(self.coords),
        )
        return sparse.BCSR.from_bcoo(table) if isinstance(self.given, sparse.BCSR) else table
