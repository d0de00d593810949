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
from ..._errors import InputError, naming, wording
from ...io import role_of
from ...scaling import axis_names, others
from .._core import (
    PLACES,
    Labelled,
    Values,
    align,
    as_array,
    as_square,
    axes_of,
    fields,
    labels_of,
    locate,
    meaning,
    notes_of,
    parts_of,
    sized,
    to_dataset,
    values_on,
)
from ._listed import Listed
from ._margins import in_words_of, matched
from ._totals import read_totals, scale_notes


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


@contextmanager
def _places_named(labels: Mapping[str, Any]) -> Iterator[None]:
    """Errors then give labels, and beyond rows and columns the names of the dimensions too."""
    words = {} if len(labels) == 2 else dict(zip(axis_names(len(labels)), labels, strict=True))
    with wording(words), naming(**dict(zip(axis_names(len(labels)), labels.values(), strict=True))):
        yield


def _bound(name: str, bound: Any, labels: dict[str, Any], absent: float) -> Any:
    if bound is None or np.isscalar(bound):
        return bound
    return align(name, as_array(name, bound, list(labels), fill=absent), fill=absent, **labels).data


def _fit(
    table: xr.DataArray | Listed,
    margins: Mapping[str, Values],
    bounds: Sequence[Any],
    strength: Any,
    unknown: bool | Sequence[bool],
    solve: Callable[..., scaling.Scaling],
    options: ScalingOptions,
    notes: list[str],
    *,
    by_name: bool = False,
) -> xr.Dataset:
    """`solve(seed, targets, axes, **options)` gives the fit. `bounds` are `lower` and `upper`."""
    if isinstance(table, Listed):
        labels, seed, about = table.labels, table.matrix(), {}
        lower, upper = map(table.bound, ("lower", "upper"), bounds)
    else:
        labels, seed, about = axes_of(table), table.to_numpy(), parts_of(table)
        lower, upper = (
            _bound("lower", bounds[0], labels, 0),
            _bound("upper", bounds[1], labels, np.inf),
        )
    dims = list(labels)
    totals = read_totals(margins, strength, unknown, labels, notes, absent_is_zero=by_name)
    soft = strength is not None or np.any(unknown)
    axes = [[dims.index(dim) for dim in margin.labels] for margin in totals]
    more = {"lower": lower, "upper": upper}
    if soft:
        more["strength"] = [margin.strength for margin in totals]
    with _places_named(labels):
        result = solve(seed, [margin.targets for margin in totals], axes, **more, **options)
    fitted = result.table if isinstance(table, Listed) else np.asarray(result.table)
    data: dict[str, Any] = {
        "table": table.holding(fitted) if isinstance(table, Listed) else (dims, fitted)
    }
    for margin, values in zip(totals, result.multipliers, strict=True):
        data[margin.variable("multiplier")] = (list(margin.labels), np.asarray(values))
    notes = [*notes_of(table, *margins.values()), *notes]
    at_most = np.broadcast_to(options.get("at_most", False), len(totals))
    for margin, kept, bound in zip(totals, axes, at_most, strict=True):
        before, after = margin.targets.sum(), fitted.sum()
        if options.get("rescale") and not bound and not np.isclose(before, after, 1e-12, 0):
            notes.append(
                f"Rescaled {margin.called} from a total of {before:,.12g} to {after:,.12g}."
            )
        if soft:
            over = others(kept, len(dims))
            sums = np.asarray(fitted.sum(over[0] if len(over) == 1 else over) if over else fitted)
            data[margin.variable("sum")] = (list(margin.labels), sums)
            data[margin.variable("adjustment")] = (list(margin.labels), sums - margin.targets)
            notes += margin.notes(sums, bound)
    if soft and solve is scaling.ipf:
        notes += scale_notes(seed.sum(), totals)
    # A seed is often of an earlier period, so only the totals can date the result.
    for margin in (margin for margin in margins.values() if isinstance(margin, xr.DataArray)):
        about |= {name: on for name, on in meaning(margin).items() if not on.ndim}
    if not isinstance(table, Listed):
        about |= {str(key): on for key, on in table.coords.items() if on.ndim and key not in dims}
    status = {name: getattr(result, name).item() for name in ("converged", "steps", "residual")}
    return to_dataset(data, about | labels, converged=result.converged, notes=notes).assign_attrs(
        status
    )


def ipf(
    seed: Labelled,
    margins: Sequence[Values],
    *,
    lower: Values | None = None,
    upper: Values | None = None,
    strength: float | Sequence[Values | None] | None = None,
    unknown: bool | Sequence[bool] = False,
    by_name: bool = False,
    sparse: bool = False,
    **options: Unpack[ScalingOptions],
) -> xr.Dataset:
    """`jaxmig.ipf` on a labelled table, with the same options.

    A margin lies on the dimensions that it names. One that names none of the table's, such as a
    dict or an unnamed Series, lies on the dimension at its own position in the list. A cell that
    `lower` or `upper` lacks has no such bound. A margin's `strength` is a number, or is labelled
    like it, and a label that it lacks is exact. `unknown` says, for each margin, whether its absent
    or NaN totals are unknown, as with a strength of 0.

    With `by_name`, positions never count. The seed is repeated along any dimension that only
    margins have, and a label or a cell that a margin lacks has a total of zero, with a note.

    With `sparse`, the seed and the bounds are Series with two levels of labels, and the whole table
    is never built. `table` then has the seed's rows, along the dimension `cell`.

    Returns:
        `table`, and a `<dimensions>_multiplier` for each margin. With a `strength`, each also has
        its fitted `<dimensions>_sum`, and `<dimensions>_adjustment`, which is that less the target.
        `converged` is a variable, and `attrs` has it with `steps` and `residual`.
    """
    if "axes" in options:
        raise InputError("There is no `axes` here: name each margin's dimensions instead.")
    named: Mapping[str, Values] = {f"margins[{i}]": m for i, m in enumerate(margins)}
    bounds, notes = [lower, upper], []
    if sparse:
        if by_name:
            raise InputError("`by_name` lays the whole table out, so it cannot go with `sparse`.")
        notes = notes_of(seed)
        return _fit(
            Listed("seed", seed), named, bounds, strength, unknown, scaling.ipf, options, notes
        )
    table = _table("seed", seed)
    if by_name:
        arrays = {key: as_array(key, m, (), optional=...) for key, m in named.items()}
        table, named = matched(table, arrays, notes)
        dims = list(axes_of(table))
        bounds = [in_words_of(x, dims) if isinstance(x, xr.DataArray) else x for x in bounds]
    return _fit(
        table, named, bounds, strength, unknown, scaling.ipf, options, notes, by_name=by_name
    )


def sinkhorn(
    cost: Labelled,
    rows: Labelled,
    cols: Labelled,
    *,
    lower: Values | None = None,
    upper: Values | None = None,
    strength: float | Sequence[Values | None] | None = None,
    unknown: bool | Sequence[bool] = False,
    **options: Unpack[SinkhornOptions],
) -> xr.Dataset:
    """`jaxmig.sinkhorn` on a table by origin and destination. The result is that of `ipf`."""
    table = as_array("cost", cost, PAIR, fill=np.inf)
    rows, cols = as_array("rows", rows, ("origin",)), as_array("cols", cols, ("destination",))

    def solve(costs: np.ndarray, targets: list[Any], _: object, **options: Any) -> scaling.Scaling:
        return scaling.sinkhorn(costs, *targets, **options)

    return _fit(
        table, {"rows": rows, "cols": cols}, (lower, upper), strength, unknown, solve, options, []
    )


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
