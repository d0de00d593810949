"""`flows_from_stocks` and its intervals on labelled tables."""

import dataclasses
from typing import Any, TypedDict, Unpack

import numpy as np
import xarray as xr

from ... import flows as arrays
from ..._axes import PAIR, STOCK
from ..._batching import Devices, Progress
from ..._errors import naming
from ..._notes import finding, routine, to_check
from .._core import (
    Labelled,
    Seed,
    Values,
    align,
    as_array,
    as_square,
    fields,
    labels_of,
    notes_of,
    seeded,
    sizes_of,
    to_dataset,
)

_AXES = {"end": STOCK, "births": STOCK[1:], "deaths": STOCK[1:], "offset": PAIR}


class _MethodOptions(TypedDict, total=False):
    method: str
    balance: str
    devices: Devices


class EstimateOptions(_MethodOptions, total=False):
    """The options of `jaxmig.flows_from_stocks` that need no labels."""

    throw: bool


class IntervalOptions(_MethodOptions, total=False):
    """The options of `jaxmig.flows.flow_intervals` that need no labels."""

    replicates: int
    error: float
    correlation: float
    level: float
    chunk_size: int
    progress: Progress | None


class _Aligned:
    """The arguments as arrays on the places of `start`, with their other dimensions in front."""

    def __init__(self, start: Any, **others: Any) -> None:
        first = as_square("start", start, STOCK, optional=...)
        self.places = labels_of(first, "residence")
        self.notes = notes_of(start, *others.values())
        self.batch = {dim: labels_of(first, str(dim)) for dim in first.dims[:-2]}
        self.about = {
            k: x.variable for k, x in first.coords.items() if not set(x.dims) & set(STOCK)
        }
        self.arrays: dict[str, Any] = {"start": first.to_numpy()}
        for name, value in others.items():
            self.arrays[name] = (
                value if value is None or np.isscalar(value) else self._on(name, value)
            )

    def _on(self, name: str, value: Any) -> np.ndarray:
        batch = [str(dim) for dim in self.batch]
        if name == "weight":
            axes, array = STOCK, as_array(name, value, (), optional=(*batch, *STOCK))
        elif name == "end":
            axes, array = STOCK, as_square(name, value, STOCK, optional=batch)
        else:
            axes, array = _AXES[name], as_array(name, value, _AXES[name], optional=batch)
        on: dict[str, Any] = {str(d): self.batch.get(d, self.places) for d in array.dims}
        array = align(name, array, extra="error" if name == "end" else "ignore", **on)
        return array.variable.set_dims((*batch, *axes)).to_numpy()

    def naming(self) -> Any:
        return naming(**dict.fromkeys((*STOCK, *PAIR), self.places))

    def dataset(self, variables: dict[str, Any], converged: Any) -> xr.Dataset:
        labels = self.about | self.batch | dict.fromkeys((*STOCK, *PAIR), self.places)
        return to_dataset(
            variables, labels, leading=self.batch, converged=converged, notes=self.notes
        )


def account_notes(account: arrays.Account, places: list[Any]) -> list[str]:
    """What balancing changed, with its size, summed over any batch."""

    def total(values: Any, ndim: int = 2) -> np.ndarray:
        values = np.asarray(values)
        return values.reshape(-1, *values.shape[-ndim:]).sum(0)

    notes, names = [], np.array(places, object)
    born = total(account.births)
    if (shared := (born - np.diag(np.diag(born))).any(0)).any():
        notes.append(
            finding(
                "Births exceed the natives of some regions, so they were taken from all their "
                "residents in proportion: {births}.",
                births=sizes_of(names[shared], born.sum(0)[shared]),
            )
        )
    moved = total(account.out_of_reach, 1)
    if (held := np.abs(moved) >= 0.5).any():
        notes.append(
            finding(
                "The zeros in the stocks keep some birthplaces from the mean of their two world "
                "totals. Each was moved to the nearest total in reach, and the difference was "
                "spread over the others: {moved}.",
                moved=sizes_of(names[held], moved[held]),
            )
        )
    start, end = total(account.start_adjustment), total(account.end_adjustment)
    if (gaps := np.abs(start.sum(1) - end.sum(1))).max() >= 0.5:
        notes.append(
            finding(
                "The stocks disagree with the births and deaths, which alone should change the "
                "number of people born in a country, wherever they live. The closed balance scaled "
                "the stocks to remove these gaps of {total:,.0f} persons in all. The largest are "
                "those of {gaps:5}.",
                total=gaps.sum(),
                gaps=sizes_of(names, gaps),
            )
        )
        notes.append(
            routine(
                f"The closed balance changed the world's total by {start.sum():+z,.0f} persons at "
                f"the start and {end.sum():+z,.0f} at the end."
            )
        )
    exits, entries = total(account.exits).sum(), total(account.entries).sum()
    if exits + entries >= 0.5:
        notes.append(
            finding(
                "To make the stocks agree with the births and deaths, the open balance sent "
                "{exits:,.0f} persons to the outside world, and took {entries:,.0f} from it.",
                exits=exits,
                entries=entries,
            )
        )
    return notes


def failed_replicates(failed: int, method: str = "") -> str:
    return to_check(
        "Left out {failed} replicates{of} that have no solution, so the intervals may be too "
        "narrow. A smaller error of the stocks makes fewer fail.",
        failed=int(failed),
        of=method and f" of {method}",
    )


def flows_from_stocks(
    start: Labelled,
    end: Labelled,
    births: Values | None = None,
    deaths: Values | None = None,
    *,
    offset: Values | None = None,
    weight: Values = 0.87,
    by_birthplace: bool = False,
    **options: Unpack[EstimateOptions],
) -> xr.Dataset:
    """`jaxmig.flows_from_stocks` on labelled tables, with the same options.

    Dimensions of `start` beyond birthplace and residence, such as sex, are batches.

    Returns:
        `flows`, `outward`, `returning` and `transit` by origin and destination; for a fitted method
        `stayers` and the fields of `jaxmig.flows.Account`; and `by_birthplace`, if asked for.
    """
    given = _Aligned(start, end=end, births=births, deaths=deaths, offset=offset, weight=weight)
    with given.naming():
        result = arrays.flows_from_stocks(**given.arrays, **options)
    names = ("flows", "outward", "returning", "transit")
    variables = fields(result, dict.fromkeys(names, PAIR))
    if result.account is not None:
        variables["stayers"] = (STOCK, result.stayers)
        for field in dataclasses.fields(result.account):
            dims = STOCK[:1] if field.name == "out_of_reach" else STOCK
            variables[field.name] = (dims, getattr(result.account, field.name))
        given.notes += account_notes(result.account, given.places)
    if by_birthplace:
        variables["by_birthplace"] = (("birthplace", *PAIR), result.by_birthplace())
    return given.dataset(variables, ((), result.converged))


def flow_intervals(
    key: Seed,
    start: Labelled,
    end: Labelled,
    births: Values | None = None,
    deaths: Values | None = None,
    *,
    offset: Values | None = None,
    weight: Values = 0.87,
    **options: Unpack[IntervalOptions],
) -> xr.Dataset:
    """`jaxmig.flows.flow_intervals` on labelled tables: `lower`, `median` and `upper`.

    `key` is a seed or a JAX key. `converged` says whether every replicate had a solution.
    """
    given = _Aligned(start, end=end, births=births, deaths=deaths, offset=offset, weight=weight)
    with given.naming():
        result = arrays.flow_intervals(seeded(key), **given.arrays, **options)
    if result.failed:
        given.notes.append(failed_replicates(result.failed))
    bounds = fields(result, dict.fromkeys(("lower", "median", "upper"), PAIR))
    return given.dataset(bounds, not result.failed)
