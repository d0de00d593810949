"""The line by which a person can see that a table was read the wrong way round."""

import logging

import numpy as np
import xarray as xr

from ..._axes import PAIR

_log = logging.getLogger("jaxmig.io")


def with_largest(
    table: xr.DataArray,
    source: object,
    words: str = "the largest corridor is from {0} to {1}, with {size}",
) -> xr.DataArray:
    """The table with a sentence on its largest cell in `attrs["largest"]`, which is also logged."""
    year = next((dim for dim in ("year0", "year") if dim in table.dims), None)
    last = table.isel({year: -1}) if year else table
    last = last.sum([dim for dim in last.dims if dim not in PAIR], min_count=1).transpose(*PAIR)
    origins, destinations = (last[dim].to_numpy() for dim in PAIR)
    cells = last.to_numpy()
    cells = np.where(np.isfinite(cells) & (origins[:, None] != destinations), cells, -np.inf)
    if not np.isfinite(cells).any():
        return table
    i, j = np.unravel_index(cells.argmax(), cells.shape)
    size = f"{cells[i, j]:,.0f}" if abs(cells[i, j]) >= 100 else f"{cells[i, j]:.3g}"
    when = f" ({last[year].item()})" if year else ""
    note = f"{source}: {words.format(origins[i], destinations[j], size=size)}{when}."
    _log.info(note)
    return table.assign_attrs(largest=note)
