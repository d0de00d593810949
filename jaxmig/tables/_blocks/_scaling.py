"""The scaling kernel on labelled tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ... import scaling
from ..._axes import PAIR
from ..._checks import Numbers
from ..._errors import InputError, listed, naming, worded, wording
from ...io import role_of
from ...scaling import axis_names
from .._core import (
    PLACES,
    Labelled,
    Values,
    align,
    as_array,
    as_square,
    axes_of,
    dims_of,
    fields,
    labels_of,
    locate,
    meaning,
    notes_of,
    parts_of,
    renaming,
    sized,
    to_dataset,
    values_on,
)
from ._margins import in_words_of, matched


class SolverOptions(TypedDict, total=False):
    """The options that every scaling fit has; see `jaxmig.ipf`."""

    tol: float | None
    max_steps: int
    throw: bool


class ScalingOptions(SolverOptions, total=False):
    """The options of `jaxmig.ipf` and `jaxmig.sinkhorn` that need no labels."""

    at_most: bool | Sequence[bool]
    init: Sequence[Numbers] | None
    rescale: bool


class SinkhornOptions(ScalingOptions, total=False):
    """Those of `jaxmig.sinkhorn`."""

    epsilon: Numbers


def _table(name: str, value: Any) -> xr.DataArray:
    if not isinstance(value, pd.DataFrame):
        return as_array(name, value, (), optional=..., fill=0.0)
    axes = [str(axis.name) for axis in value.axes if axis.name]
    own = len(set(axes)) == 2 and any(role_of(axis) not in PLACES for axis in axes)
    return as_array(name, value, axes if own else PAIR, fill=0.0)


def _margin_dims(name: str, margin: Any, position: int, dims: list[str]) -> list[str]:
    """The dimensions that a margin names, or else the table's dimension at its position."""
    own = dims_of(margin) if isinstance(margin, xr.DataArray) else dims_of(margin) or [None]
    if len(named := renaming(own, dims)) == len(own):
        return [dim for dim in dims if dim in named.values()]
    if len(own) == 1 and position < len(dims):
        return [dims[position]]
    raise InputError(f"`{name}` lies on {listed(own)}, but the table on {listed(dims)}.")


@contextmanager
def _places_named(labels: Mapping[str, Any]) -> Iterator[None]:
    """Errors then give labels, and beyond rows and columns the names of the dimensions too."""
    words = {} if len(labels) == 2 else dict(zip(axis_names(len(labels)), labels, strict=True))
    with wording(words), naming(**dict(zip(axis_names(len(labels)), labels.values(), strict=True))):
        yield


def _fit(
    table: xr.DataArray,
    margins: Mapping[str, Values],
    upper: Values | None,
    solve: Callable[..., scaling.Scaling],
    options: ScalingOptions,
    notes: Sequence[str] = (),
) -> xr.Dataset:
    labels = axes_of(table)
    dims = list(labels)
    kept = [_margin_dims(name, m, i, dims) for i, (name, m) in enumerate(margins.items())]
    called = [worded(f"`{name}`") for name in margins]
    for i, on in enumerate(kept):
        if (first := kept.index(on)) < i:
            raise InputError(
                f"{called[first]} and {called[i]} both lie on {listed(on)}. Name each margin's "
                f"index after its own dimension, among {listed(dims)}."
            )
    targets = [
        values_on(name, margin, **{dim: labels[dim] for dim in on})
        for (name, margin), on in zip(margins.items(), kept, strict=True)
    ]
    if upper is not None and not np.isscalar(upper):
        upper = align(
            "upper", as_array("upper", upper, dims, fill=np.inf), fill=np.inf, **labels
        ).data
    axes = [[dims.index(dim) for dim in on] for on in kept]
    with _places_named(labels):
        result = solve(targets, axes, upper=upper, **options)
    data: dict[str, Any] = {"table": (dims, np.asarray(result.table))}
    for on, values in zip(kept, result.multipliers, strict=True):
        data["_".join([*(on or ["total"]), "multiplier"])] = (on, np.asarray(values))
    notes = [*notes_of(table, *margins.values()), *notes]
    if options.get("rescale"):
        bounds = np.broadcast_to(options.get("at_most", False), len(kept))
        for name, target, bound in zip(called, targets, bounds, strict=True):
            before, after = target.sum(), data["table"][1].sum()
            if not bound and not np.isclose(before, after, rtol=1e-12, atol=0):
                notes.append(f"Rescaled {name} from a total of {before:,.12g} to {after:,.12g}.")
    # A seed is often of an earlier period, so only the totals can date the result.
    about = parts_of(table)
    for margin in (margin for margin in margins.values() if isinstance(margin, xr.DataArray)):
        about |= {name: on for name, on in meaning(margin).items() if not on.ndim}
    about |= {str(key): on for key, on in table.coords.items() if on.ndim and key not in dims}
    status = {name: getattr(result, name).item() for name in ("converged", "steps", "residual")}
    return to_dataset(data, about | labels, converged=result.converged, notes=notes).assign_attrs(
        status
    )


def ipf(
    seed: Labelled,
    margins: Sequence[Values],
    *,
    upper: Values | None = None,
    by_name: bool = False,
    **options: Unpack[ScalingOptions],
) -> xr.Dataset:
    """`jaxmig.ipf` on a labelled table, with the same options.

    A margin lies on the dimensions that it names. One that names none of the table's, such as a
    dict or an unnamed Series, lies on the dimension at its own position in the list. A cell that
    `upper` lacks has no ceiling.

    With `by_name`, positions never count. The seed is repeated along any dimension that only
    margins have, and a label or a cell that a margin lacks has a total of zero, with a note.

    Returns:
        `table`, and a `<dimensions>_multiplier` for each margin. `converged` is a variable,
        and `attrs` has it with `steps` and `residual`.
    """
    if "axes" in options:
        raise InputError("There is no `axes` here: name each margin's dimensions instead.")
    table = _table("seed", seed)
    named: Mapping[str, Values] = {f"margins[{i}]": m for i, m in enumerate(margins)}
    notes: list[str] = []
    if by_name:
        arrays = {key: as_array(key, m, (), optional=...) for key, m in named.items()}
        table, named = matched(table, arrays, notes)
        if isinstance(upper, xr.DataArray):
            upper = in_words_of(upper, list(axes_of(table)))

    def solve(targets: list[np.ndarray], axes: list[list[int]], **options: Any) -> scaling.Scaling:
        return scaling.ipf(table.to_numpy(), targets, axes, **options)

    return _fit(table, named, upper, solve, options, notes)


def sinkhorn(
    cost: Labelled,
    rows: Labelled,
    cols: Labelled,
    *,
    upper: Values | None = None,
    **options: Unpack[SinkhornOptions],
) -> xr.Dataset:
    """`jaxmig.sinkhorn` on a table by origin and destination. The result is that of `ipf`."""
    table = as_array("cost", cost, PAIR, fill=np.inf)
    rows, cols = as_array("rows", rows, ("origin",)), as_array("cols", cols, ("destination",))

    def solve(targets: list[np.ndarray], _: object, **options: Any) -> scaling.Scaling:
        return scaling.sinkhorn(table.to_numpy(), *targets, **options)

    return _fit(table, {"rows": rows, "cols": cols}, upper, solve, options)


def fit_net(
    seed: Labelled,
    net: Labelled,
    *,
    total: float | None = None,
    adjust: bool = False,
    **options: Unpack[SolverOptions],
) -> xr.Dataset:
    """`jaxmig.fit_net` on a table by origin and destination, and each region's net migration.

    Returns:
        `table`, each region's `multiplier` and `adjustment`, and `converged`.
    """
    table = as_square("seed", seed, fill=0.0)
    regions = labels_of(table, "origin")
    nets = values_on("net", net, region=regions)
    with naming(region=regions, origin=regions, destination=regions):
        result = scaling.fit_net(table.to_numpy(), nets, total=total, adjust=adjust, **options)
    notes, moved = notes_of(table, net), np.asarray(result.adjustment)
    if adjust and abs(nets.sum()) > 1e-9 * np.abs(nets).sum():
        largest = np.argsort(-np.abs(moved))[:5]
        notes.append(
            f"The nets summed to {nets.sum():,.10g}. Adjusted each in proportion to its size, most "
            f"of all: {sized([regions[i] for i in largest], moved[largest])}."
        )
    data = fields(result, {"table": PAIR, "adjustment": "region"})
    data["multiplier"] = ("region", result.multipliers)
    labels = parts_of(table) | dict.fromkeys([*PAIR, "region"], regions)
    return to_dataset(data, labels, converged=result.converged, notes=notes)


def round_table(
    table: Labelled, margins: Sequence[str | Sequence[str]] | None = None
) -> xr.DataArray:
    """`jaxmig.round_table`, where `margins` names the dimensions of each margin to keep."""
    array = _table("table", table)
    kept = [[on] if isinstance(on, str) else on for on in margins or ()]
    axes = [[locate("margins", dim, array.dims) for dim in on] for on in kept]
    with _places_named(axes_of(array)):
        return array.copy(
            data=np.asarray(
                scaling.round_table(array.to_numpy(), None if margins is None else axes), np.int64
            )
        )
