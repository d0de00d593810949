"""Quotas, by destination or by origin and destination."""

import math
from typing import Unpack

import xarray as xr

from ..._axes import PAIR
from .._countries import lookup
from .._grid._cells import Grid, LayoutError
from .._grid._file import File
from .._layout._largest import with_largest
from .._layout._pairs import pair_records, settle
from .._layout._table import Table
from .._layout._wide_search import find_wide
from .._options import FilePath, ReadOptions
from ._pairs import single
from ._vectors import refuse_side, vector

_PREFERRED = ("quota", "cap", "limit", "places", "value")


def _by_pair(table: Table) -> bool:
    if all(map(table.find, PAIR)):
        return True
    if not table.has_headings:
        return len(table.columns) == 3
    if any(table.named(name) is not None for name in _PREFERRED):
        return False
    try:
        wide = find_wide(table.grid, table.options)
    except LayoutError:
        return False
    return wide.overlap > 0 or any(map(lookup, wide.across))


def read_quotas(
    path: FilePath, *, over_time: bool = False, **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """Quotas on `[destination]`, or on `[origin, destination]` if the file has pairs.

    "inf" and "unlimited" mean no quota, and so does a pair that is absent or empty. Labels stay as
    written, and groups such as "EU" are kept. A file with several years has `year0` first.
    With `over_time`, so has a file with one year, and what a year does not list is NaN.
    """

    def parse(grid: Grid) -> xr.DataArray:
        # An x may as well mean a ban as no limit.
        grid.suppressible = False
        table = Table(grid, options)
        if not _by_pair(table):
            found = vector(table, _PREFERRED, None, groups=True, yearly=True)
            refuse_side(table, "destination", "For corridors, give rows of orig, dest and quota.")
            return found.rename(region="destination")
        records = pair_records(grid, options, _PREFERRED, square=False)
        dims = settle(records, options, ["year"], countries=False, square=False, groups=True)
        return with_largest(single(records.dense(dims)), path)

    found = File(path, options).parse(parse).rename("quota")
    found = found.rename(year="year0") if "year" in found.dims else found
    if over_time and "year0" in found.dims:
        return found
    found = found.fillna(math.inf)
    return found.squeeze("year0", drop=True) if found.sizes.get("year0") == 1 else found
