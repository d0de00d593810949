"""The scaling kernel on labelled tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ... import scaling
from ..._axes import PAIR
from ..._errors import InputError, listed, naming
from ...io import role_of
from ...scaling import axis_names
from .._core import (
    PLACES,
    Labelled,
    Values,
    align,
    as_array,
    axes_of,
    dims_of,
    labels_of,
    locate,
    meaning,
    notes_of,
    parts_of,
    renaming,
    to_dataset,
    values_on,
)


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


def _fit(
    table: xr.DataArray, margins: dict[str, Any], upper: Any, solve: Any, options: dict[str, Any]
) -> xr.Dataset:
    labels = axes_of(table)
    dims = list(labels)
    kept = [_margin_dims(name, m, i, dims) for i, (name, m) in enumerate(margins.items())]
    for i, on in enumerate(kept):
        if (first := kept.index(on)) < i:
            raise InputError(
                f"`{[*margins][first]}` and `{[*margins][i]}` both lie on {listed(on)}. Name each "
                f"margin's index after its own dimension, among {listed(dims)}."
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
    with naming(**dict(zip(axis_names(len(dims)), labels.values(), strict=True))):
        result = solve(targets, axes, upper=upper, **options)
    data: dict[str, Any] = {"table": (dims, np.asarray(result.table))}
    for on, values in zip(kept, result.multipliers, strict=True):
        data["_".join([*(on or ["total"]), "multiplier"])] = (on, np.asarray(values))
    notes = notes_of(table, *margins.values())
    if options.get("rescale"):
        bounds = np.broadcast_to(options.get("at_most", False), len(kept))
        for name, target, bound in zip(margins, targets, bounds, strict=True):
            before, after = target.sum(), data["table"][1].sum()
            if not bound and not np.isclose(before, after, rtol=1e-12, atol=0):
                notes.append(f"Rescaled `{name}` from a total of {before:,.12g} to {after:,.12g}.")
    # A seed is often of an earlier period, so only the totals can date the result.
    about = parts_of(table)
    for margin in (margin for margin in margins.values() if isinstance(margin, xr.DataArray)):
        about |= {name: on for name, on in meaning(margin).items() if not on.ndim}
    status = {name: getattr(result, name).item() for name in ("converged", "steps", "residual")}
    return to_dataset(data, about | labels, converged=result.converged, notes=notes).assign_attrs(
        status
    )


def ipf(
    seed: Labelled, margins: Sequence[Values], *, upper: Values | None = None, **options: Any
) -> xr.Dataset:
    """`jaxmig.ipf` on a labelled table, with the same options.

    A margin lies on the dimensions that it names. One that names none of the table's, such as a
    dict or an unnamed Series, lies on the dimension at its own position in the list. A cell that
    `upper` lacks has no ceiling.

    Returns:
        `table`, and a `<dimensions>_multiplier` for each margin. `converged` is a variable,
        and `attrs` has it with `steps` and `residual`.
    """
    if "axes" in options:
        raise InputError("There is no `axes` here: name each margin's dimensions instead.")
    table = _table("seed", seed)

    def solve(targets: list[np.ndarray], axes: list[list[int]], **options: Any) -> scaling.Scaling:
        return scaling.ipf(table.to_numpy(), targets, axes, **options)

    return _fit(table, {f"margins[{i}]": m for i, m in enumerate(margins)}, upper, solve, options)


def sinkhorn(
    cost: Labelled, rows: Labelled, cols: Labelled, *, upper: Values | None = None, **options: Any
) -> xr.Dataset:
    """`jaxmig.sinkhorn` on a table by origin and destination. The result is that of `ipf`."""
    table = as_array("cost", cost, PAIR, fill=np.inf)
    rows, cols = as_array("rows", rows, ("origin",)), as_array("cols", cols, ("destination",))

    def solve(targets: list[np.ndarray], _: object, **options: Any) -> scaling.Scaling:
        return scaling.sinkhorn(table.to_numpy(), *targets, **options)

    return _fit(table, {"rows": rows, "cols": cols}, upper, solve, options)


def round_table(
    table: Labelled, margins: Sequence[str | Sequence[str]] | None = None
) -> xr.DataArray:
    """`jaxmig.round_table`, where `margins` names the dimensions of each margin to keep."""
    array = _table("table", table)
    kept = [[on] if isinstance(on, str) else on for on in margins or ()]
    axes = [[locate("margins", dim, array.dims) for dim in on] for on in kept]
    labels = (labels_of(array, str(dim)) for dim in array.dims)
    with naming(**dict(zip(axis_names(array.ndim), labels, strict=True))):
        return array.copy(
            data=np.asarray(
                scaling.round_table(array.to_numpy(), None if margins is None else axes), np.int64
            )
        )
