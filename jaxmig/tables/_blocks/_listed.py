"""A labelled table that is kept as the list of its cells, because most of it is empty."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError, listed, worded
from .._core import match, renaming


class Listed:
    """A Series with two levels of labels, as SciPy's sparse array."""

    def __init__(self, name: str, cells: Any) -> None:
        if not isinstance(cells, pd.Series) or cells.index.nlevels != 2:
            raise InputError(
                f"With `sparse`, `{name}` must be a Series whose index has two levels, such as "
                "origin and destination."
            )
        index: Any = cells.index
        if index.has_duplicates:
            twice = index[index.duplicated()][0]
            raise InputError(f"{worded(f'`{name}`')} has {listed(twice)} more than once.")
        if min(codes.min(initial=0) for codes in index.codes) < 0:
            raise InputError(f"{worded(f'`{name}`')} has a cell without a label.")
        usual = renaming(index.names, PAIR)
        self.dims = [
            str(usual.get(n, n) or pair) for n, pair in zip(index.names, PAIR, strict=True)
        ]
        self.labels = {dim: on.tolist() for dim, on in zip(self.dims, index.levels, strict=True)}
        self.codes, self.values = tuple(index.codes), cells.to_numpy()

    def matrix(self, values: Any = None, codes: Any = None) -> Any:
        from scipy.sparse import coo_array

        cells = (self.values, self.codes) if values is None else (values, codes)
        return coo_array(cells, tuple(map(len, self.labels.values())))

    def bound(self, name: str, bound: Any) -> Any:
        """Floors or ceilings, on this table's labels."""
        if bound is None or np.isscalar(bound):
            return bound
        own, codes = Listed(name, bound), []
        turned = own.dims == self.dims[::-1]
        for i, (dim, labels) in enumerate(self.labels.items()):
            theirs = own.labels[own.dims[i - turned]]
            found = match(theirs, labels)
            if unknown := [label for label, at in zip(theirs, found, strict=True) if at is None]:
                raise InputError(f"{worded(f'`{name}`')} has the unknown {dim} {listed(unknown)}.")
            codes.append(np.array(found)[own.codes[i - turned]])
        return self.matrix(own.values, tuple(codes))

    def holding(self, matrix: Any) -> xr.DataArray:
        """A sparse table of the same cells, along the dimension `cell`."""
        each = zip(self.labels.items(), self.codes, strict=True)
        coords = {f"cell_{dim}": ("cell", np.asarray(on)[codes]) for (dim, on), codes in each}
        return xr.DataArray(matrix.data, coords, "cell")
