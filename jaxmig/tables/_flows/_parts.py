"""Estimated flows by period and sex, and split by birthplace, type of move or age."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import MOVES, PAIR, SPLITS
from ...flows import FlowEstimate
from ...io import flows_frame
from .._core import Label
from ._lazy import on_demand

LEAST = 1e-6
"""Cells of fewer persons than this are left out of the rows by birthplace or by age."""

_CELLS = 2**21  # in a frame of rows, before those too small are left out


@dataclasses.dataclass
class Part:
    """What was estimated for one period and sex.

    Attributes:
        tables: `[origin, destination]` for each variable.
        estimates: Each method's factors, where a split needs them.
        ages: The shares `[age, origin]`, where a split needs them.
    """

    places: list[Label]
    tables: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    estimates: dict[str, FlowEstimate] = dataclasses.field(default_factory=dict)
    ages: np.ndarray | None = None

    def table(self, name: str, levels: Mapping[str, Any]) -> np.ndarray:
        """The moves of one birthplace or type, and one age group, which is given by position."""
        cells = self.tables[name]
        if "birthplace" in levels:
            cells = _born_in(self.estimates[name], self.places.index(levels["birthplace"]))
        elif "type" in levels:
            cells = _of_type(self.estimates[name], levels["type"])
        share = 1.0 if self.ages is None else self.ages[levels["age"], :, None]
        return np.where(np.eye(len(cells), dtype=bool), 0, np.asarray(cells) * share)


@jax.jit
def _born_in(estimate: FlowEstimate, birthplace: int) -> jax.Array:
    return estimate.by_birthplace(birthplace)


@partial(jax.jit, static_argnums=1)
def _of_type(estimate: FlowEstimate, kind: str) -> jax.Array:
    return getattr(estimate, "returning" if kind == "return" else kind)


def _cells(
    parts: Sequence[Sequence[Part]], labels: Mapping[str, Sequence[Any]], name: str, *at: int
) -> np.ndarray:
    """One table on all the places: NaN for those outside its period, 0 for those its sex lacks."""
    position = dict(zip(labels, at, strict=False))
    period, index = parts[position["year0"]], pd.Index(labels["origin"])
    part = period[position.get("sex", 0)]
    levels = {dim: i if dim == "age" else labels[dim][i] for dim, i in position.items()}
    cells = np.full((len(index),) * 2, np.nan, part.tables[name].dtype)
    for own in period:
        if levels.get("birthplace", own.places[0]) in own.places:
            cells[np.ix_(*[index.get_indexer(pd.Index(own.places))] * 2)] = 0
    if levels.get("birthplace", part.places[0]) in part.places:
        cells[np.ix_(*[index.get_indexer(pd.Index(part.places))] * 2)] = part.table(name, levels)
    return cells


def joined(
    parts: Sequence[Sequence[Part]],
    leading: Mapping[str, Sequence[Any]],
    by: Sequence[str],
    ages: Sequence[float],
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The variables and labels of `parts[period][sex]`. Those split `by` anything are on demand."""
    lists = [part.places for period in parts for part in period]
    places = lists[0]
    if any(other != places for other in lists):
        places = pd.Index([*itertools.chain(*lists)]).unique().sort_values().tolist()
    levels = {"age": list(ages), "birthplace": places, "type": list(MOVES)}
    labels = {**leading, **{dim: on for dim, on in levels.items() if dim in by}}
    labels |= dict.fromkeys(PAIR, places)
    sizes = {dim: len(on) for dim, on in labels.items()}
    variables = {
        name: on_demand(partial(_cells, parts, labels, name), sizes, cells.dtype)
        for name, cells in parts[0][0].tables.items()
    }
    return variables if by else {name: x.load() for name, x in variables.items()}, labels


def _with_caveats(rows: pd.DataFrame, marks: Mapping[Any, Any]) -> pd.DataFrame:
    """With a last column that passes on what the destination's stocks are, if any needs saying."""
    if not {"citizens", "one_factor"} & set(marks):
        return rows
    place, places = pd.factorize(rows["dest"])
    period, starts = pd.factorize(rows["year0"])
    citizens, carried = (set(marks.get(name, ())) for name in ("citizens", "one_factor"))
    kinds = [[(str(x) in citizens) + 2 * (f"{y} {x}" in carried) for x in places] for y in starts]
    words = pd.Index(["none", "citizens", "one factor", "citizens and one factor"])
    kinds = np.array(kinds, int).reshape(len(starts), len(places))
    return rows.assign(caveat=words[kinds[period, place]])


def flow_frames(flows: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The rows that `jaxmig flows` writes, from `estimate_flows`, a part at a time.

    The columns are year0, orig, dest, one a method, year1, and then any of sex, age, age_width,
    birthplace, type and caveat. By birthplace or age, cells under a millionth of a person are left
    out. Give the frames to `jaxmig.io.Outputs.chunks`.
    """
    least = LEAST if {"birthplace", "age"} & set(flows.dims) else None
    room = _CELLS // (flows.sizes["origin"] * flows.sizes["destination"])
    cuts: dict[str, list[slice]] = {}
    for dim in reversed([dim for dim in ("year0", *SPLITS) if dim in flows.dims]):
        size, step = flows.sizes[dim], max(room, 1)
        cuts = {dim: [slice(i, i + step) for i in range(0, size, step)]} | cuts
        room //= size
    for cut in itertools.product(*cuts.values()):
        part = flows.isel(dict(zip(cuts, cut, strict=True))).compute()
        yield _with_caveats(flows_frame(part, last=SPLITS, least=least), flows.attrs)
