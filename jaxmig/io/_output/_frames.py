"""Labelled tables to rows, with all that says what they are of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR, PERIOD, SAMPLE

Tabular = pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset
_FACTS = (*PERIOD, "sex", "age", "age_width", "birthplace", "type", SAMPLE)


def _facts(table: xr.DataArray | xr.Dataset) -> list[str]:
    """The coordinates, other than dimensions, that a file must keep. A year alone is not one."""
    names = [name for name in _FACTS if name in table.coords and name not in table.dims]
    return [] if names == ["year0"] else names


def tidy_frame(table: Tabular) -> pd.DataFrame:
    """A row for each cell, with the labels first, then the values, then their period and group."""
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=table.name or "value")
    if isinstance(table, xr.Dataset):
        columns = [*table.data_vars, *_facts(table)]
        cells = table.reset_coords(_facts(table)).reset_coords(drop=True)
        if not cells.dims:
            return pd.DataFrame({name: [cells[name].item()] for name in columns})
        table = cells.to_dataframe().loc[:, columns]
    if isinstance(table, pd.Series):
        table = table.to_frame(table.name or "value")
    labelled = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index.dtype)
    return table.reset_index(drop=not labelled, allow_duplicates=True)


def square_frame(table: xr.DataArray) -> pd.DataFrame:
    """Labels down and across, under a corner that says which is which and what the table is of."""
    down, across = table.dims
    frame = pd.DataFrame(table.to_numpy(), table[down].to_numpy(), table[across].to_numpy())
    facts = ", ".join(
        f"{name}={table[name].item()}" for name in _facts(table) if not table[name].ndim
    )
    return frame.rename_axis(index=f"{down} \\ {across}" + f" ({facts})" * bool(facts))


def flows_frame(
    flows: xr.DataArray | xr.Dataset,
    *,
    diagonal: bool = False,
    last: Sequence[str] = (),
    least: float | None = None,
) -> pd.DataFrame:
    """Flows as tidy rows in Abel and Cohen's layout: year0, orig, dest and a column a variable.

    Other dimensions come after `year0`. The coordinate `year1`, and a single sex, age, birthplace
    or type of move, and a sample's `sample_share`, come after the values.
    Rows without any value are left out.

    Args:
        flows: Tables on `origin` and `destination`.
        diagonal: Keep the stayers.
        last: Dimensions to put after the values too.
        least: Leave out the rows whose values are all smaller than this.
    """
    if isinstance(flows, xr.DataArray):
        flows = flows.to_dataset(name=flows.name or "flow")
    flows = flows[[name for name in flows.data_vars if set(PAIR) <= set(flows[name].dims)]]
    if "year0" in flows.coords and "year0" not in flows.dims:
        flows = flows.expand_dims("year0")
    others = sorted((str(dim) for dim in flows.dims if dim not in PAIR), key=lambda d: d != "year0")
    sizes = {dim: flows.sizes[dim] for dim in (*others, *PAIR)}

    def spread(name: object) -> np.ndarray:
        return flows[name].variable.set_dims(sizes).to_numpy()

    kept = np.zeros(tuple(sizes.values()), bool)
    for cells in map(spread, flows.data_vars):
        kept |= pd.notna(cells) if least is None else (cells >= least) | (cells <= -least)
    if not diagonal:
        kept &= flows["origin"].to_numpy()[:, None] != flows["destination"].to_numpy()
    index = dict(zip(sizes, np.nonzero(kept), strict=True))

    def column(name: object) -> object:
        if name in sizes:
            return pd.Index(flows[name].to_numpy())[index[str(name)]]
        return spread(name)[kept]

    moved = [dim for dim in others if dim in last]
    after = dict.fromkeys([*(n for n in _FACTS if n in (*moved, *_facts(flows))), *moved])
    names = [*(dim for dim in sizes if dim not in moved), *flows.data_vars, *after]
    frame = pd.DataFrame({name: column(name) for name in names}, copy=False)
    return frame.rename(columns={"origin": "orig", "destination": "dest"})
