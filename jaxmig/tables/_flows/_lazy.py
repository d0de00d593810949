"""Flow tables that are worked out only when they are looked at.

`xarray.core.indexing` is what xarray's reference gives to back ends for this, and has no other
path. A duck array would not do: `load` and `compute` would leave it unevaluated.
"""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class _Tables(BackendArray):
    def __init__(
        self, table: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.table, self.shape, self.dtype = table, shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._cells)

    def _cells(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        *leading, rows, columns = map(np.atleast_1d, chosen)
        cells = np.empty(
            (int(np.prod([len(on) for on in leading])), len(rows), len(columns)), self.dtype
        )
        for n, at in enumerate(itertools.product(*leading)):
            cells[n] = self.table(*at)[rows][:, columns]
        return cells.reshape([on.size for on in chosen if on.ndim])


def on_demand(
    table: Callable[..., np.ndarray], sizes: Mapping[str, int], dtype: np.dtype
) -> xr.Variable:
    """A variable whose last two dimensions hold `table(*positions on the others)`.

    Like one in a file that xarray has opened, only the part that is selected takes memory.
    """
    tables = _Tables(table, tuple(sizes.values()), dtype)
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(tables))
