"""The reference flows of a projection, its regions, and the person-years behind the flows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR, SEXES
from ..._checks import check_counts
from ..._errors import InputError, listed, naming
from ..._notes import finding
from ...io import population_at
from ...projection import remembered
from .._core import (
    USUAL_LENGTH,
    Labelled,
    align,
    as_flows,
    axes_of,
    ends_of,
    labels_of,
    match,
    notes_of,
    one_period,
    period_length,
    require_everybody,
    select_period,
    sizes_of,
    splits_of,
    start_of,
)
from ._baselines import History
from ._demography import Vital, population_on, totals_of


@dataclass(frozen=True)
class Reference:
    """The moves of one step, `[sex?, age?, origin, destination]`, at the reference rates.

    `length` is the years that the given flows count. Their person-years are those between the two
    years of `exposed`, or else those of the first step. `returning` tells who goes home, if
    the flows do.
    """

    regions: list[Any]
    moves: xr.DataArray
    exposed: tuple[int, int] | None
    length: int
    returning: xr.DataArray | None = None
    history: History | None = None
    periods: list[int] = field(default_factory=list)  # the first years of those that are used


def _to_groups(
    table: xr.DataArray, totals: xr.DataArray, level: str, notes: list[str]
) -> xr.DataArray:
    levels = [name for name, on in totals.coords.items() if on.dims == ("region",)]
    if level not in levels:
        raise InputError(f"`level` is {level!r}, but the regions have only {listed(levels)}.")
    groups = align("demography", totals, extra="ignore", region=table["origin"])[level].to_numpy()
    if lost := table["origin"].to_numpy()[groups == ""].tolist():
        raise InputError(f"{listed(lost)} belong to no {level}. Give flows between countries.")
    names = sorted(set(groups.tolist()))
    member = (groups[:, None] == np.array(names)).astype(float)
    cells = member.T @ table.to_numpy() @ member
    within = np.trace(cells, axis1=-2, axis2=-1).sum()
    notes.append(
        f"Added up the flows by {level}, and left out the {within:,.0f} moves that begin and end "
        f"in the same {level}."
    )
    others = {name: on for name, on in table.coords.items() if not set(on.dims) & set(PAIR)}
    labels = others | dict.fromkeys(PAIR, names)
    return xr.DataArray(np.where(np.eye(len(names)), 0, cells), labels, table.dims)


def _matched(
    table: xr.DataArray, known: xr.DataArray, drop: bool, notes: list[str]
) -> xr.DataArray:
    labels = labels_of(table, "origin")
    found = match(labels, known["region"])
    there = np.array([i is not None for i in found])
    if twice := [
        x for x, i in zip(labels, found, strict=True) if i is not None and found.count(i) > 1
    ]:
        raise InputError(f"`flows` has one region under several names: {listed(twice)}.")
    if there.all():
        return table
    lost = listed([label for label, i in zip(labels, found, strict=True) if i is None], 20)
    if not drop or not there.any():
        raise InputError(
            f"The demography has no population by age for {lost}, which the flows name. Rename "
            "them, or leave them out with drop_unmatched=True (--drop-unmatched)."
        )
    kept = table.isel(origin=there, destination=there)
    notes.append(f"Left out {lost}, with {float(table.sum() - kept.sum()):,.0f} moves.")
    return kept


def _without_totals(table: xr.DataArray, known: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """Leave out groups such as Europe or World where their members are listed too."""
    if not {"is_country", "area", "subregion"} <= set(known.coords):
        return table
    rows = known.isel(region=match(table["origin"], known["region"]))
    names, country = rows["region"].to_numpy(), rows["is_country"].to_numpy()
    area, subregion = (known[level].to_numpy() for level in ("area", "subregion"))
    inside = np.isin(known["region"], names[country])
    larger = {*area[inside | np.isin(subregion, names) & (area != subregion)], *subregion[inside]}
    # Other groups, such as those by income, cut across the regions and countries.
    geographic = country | np.isin(names, [*area, *subregion])
    total = np.isin(names, list(larger)) | (~geographic & (geographic.any() | (names == "World")))
    if not total.any() or total.all():
        return table
    left_out = listed(table["origin"].to_numpy()[total].tolist())
    notes.append(f"Left out {left_out}: groups that overlap other regions of the flows.")
    return table.isel(origin=~total, destination=~total)


def _on_regions(
    table: xr.DataArray, known: xr.DataArray, level: str | None, drop: bool, notes: list[str]
) -> xr.DataArray:
    """One period's checked moves, between the regions that are projected."""
    cells: Any = np.where(np.eye(table.sizes["origin"], dtype=bool), 0.0, table)
    with naming(**axes_of(table)):
        table = table.copy(data=check_counts("flows", cells, [str(dim) for dim in table.dims]))
    table = _without_totals(_matched(table, known, drop, notes), known, notes)
    if level is not None:
        table = _matched(_to_groups(table, known, level, notes), known, False, notes)
    return table


def _returning(
    flows: Labelled, period: int | None, on_regions: Callable[[xr.DataArray], xr.DataArray]
) -> xr.DataArray | None:
    """The period's moves with the coordinate `returning`, if the flows tell who returns."""
    if not {"type", "birthplace"} & set(splits_of(flows)):
        return None
    table = one_period(flows, period)
    if "returning" not in table.coords:
        return None
    moves = table.drop_vars("returning")
    moves, home = on_regions(moves), on_regions(moves * table["returning"].to_numpy())
    return moves.assign_coords(returning=(PAIR, (home / moves).fillna(0).clip(0, 1).to_numpy()))


def _remembered(
    every: xr.DataArray,
    latest: xr.DataArray,
    on_regions: Callable[[xr.DataArray], xr.DataArray],
    totals: xr.DataArray,
    span: tuple[int, int],
) -> tuple[xr.DataArray, History]:
    """The latest period's moves at the mean rates of all up to it, and their net migration."""
    starts = sorted(year for year in np.ravel(every["year0"]).tolist() if year <= span[0])
    ends = {year: year + span[1] - span[0] for year in starts} | ends_of(every) | dict([span])
    labels: dict[str, Any] = dict.fromkeys(PAIR, labels_of(latest, "origin"))

    def people(year: float) -> np.ndarray:
        if "year" not in totals.dims:
            return totals.to_numpy()
        years = totals["year"].to_numpy()
        return population_at(totals, int(np.clip(year, years.min(), years.max())), []).to_numpy()

    rates, nets = [], []
    for year in starts:
        one = on_regions(select_period(every, year))
        one = align("flows", one, fill=0.0, extra="ignore", **labels).to_numpy()
        one, whole = one / (ends[year] - year), one.sum(tuple(range(one.ndim - 2)))
        size = np.where((whole + whole.T).any(0) & (people(year) > 0), people(year), np.nan)
        rates.append(one / size[:, None])
        nets.append((whole.sum(0) - whole.sum(1)) / (ends[year] - year) / size)
    length = float(np.median([ends[year] - year for year in starts]))
    history = History.fit(np.array(nets), length, span[1])
    mean = remembered(np.array(rates), history.trend.memory)[-1]
    return latest.copy(data=mean * people(span[0])[:, None] * (span[1] - span[0])), history


def _note_left_out(countries: xr.DataArray, regions: list[Any], notes: list[str]) -> None:
    used = set(match(regions, countries["region"]))
    rest = countries[np.array([i not in used for i in range(countries.size)], dtype=bool)]
    if 0 < rest.size < countries.size:
        notes.append(
            finding(
                "These places are not in the flows, so their {size:,.0f} persons are not "
                "projected: {sizes}.",
                size=float(rest.sum()),
                sizes=sizes_of(labels_of(rest, "region"), rest.to_numpy()),
            )
        )


def reference_flows(
    demography: xr.Dataset,
    flows: Labelled | None,
    years: np.ndarray,
    notes: list[str],
    *,
    period: int | None,
    length: int | None,
    level: str | None,
    drop_unmatched: bool,
    baseline: str,
) -> Reference:
    """Choose the period of the flows, and match their regions with the demography's."""
    totals, start, step = totals_of(demography), int(years[0]), int(years[1] - years[0])
    known = population_at(totals, start, []) if "year" in totals.dims else totals
    known = known.dropna("region")
    countries = known[known["is_country"]] if "is_country" in known.coords else known

    if flows is None:
        regions = labels_of(countries if countries.size else known, "region")
        every = xr.DataArray(np.zeros((len(regions),) * 2), dict.fromkeys(PAIR, regions), PAIR)
        table, length = every, length or USUAL_LENGTH
    else:
        every = as_flows("flows", flows, keep=("sex", "age"))
        require_everybody("flows", every, "a projection moves everybody", ("sex", "age"))
        if period is not None and "year0" not in every.coords:
            raise InputError("`period` needs flows with a year0.")
        if period is None and "year0" in every.dims:
            periods = sorted(labels_of(every, "year0"))
            # What is fitted must have ended by the start; released calls take the one under way.
            ends = dict(zip(periods, [*periods[1:], start], strict=True)) | ends_of(every)
            over = [
                y for y in periods if y <= start and (baseline == "last" or y < ends[y] <= start)
            ]
            period = max(over, default=min(periods))
        table = select_period(every, period, strict=True)
        notes += notes_of(table)
        period = start_of(table)
        length = period_length(table, length, "period_length (--period-length)", notes)
    table = _on_regions(table, known, level, drop_unmatched, notes)
    regions, history = labels_of(table, "origin"), None
    _note_left_out(countries, regions, notes)

    earlier = period is not None and "year0" in every.dims and bool(every["year0"].min() < period)
    if baseline == "history" and not earlier:
        raise InputError(
            f"The baseline history needs flows of two periods or more that end by {start}. Give "
            "more periods, start later, or choose another baseline."
        )
    on_regions = partial(_on_regions, known=known, level=level, drop=True, notes=[])
    if baseline != "last" and period is not None and earlier:
        span = (period, period + length)
        table, history = _remembered(every, table, on_regions, totals_of(demography, regions), span)
        notes.append(
            f"Fitted the rates of migration to the flows up to {span[1]}. {history.in_words()}"
        )
    returning = None if flows is None else _returning(flows, period, on_regions)

    # Where the reference period is the first step, its own person-years reproduce the flows.
    exposed = None
    if flows is not None and (period, length) != (start, step):
        span = labels_of(totals, "year") if "year" in totals.dims else []
        if period is not None and span and min(span) <= period <= max(span) - length:
            exposed = (period, period + length)
        else:
            notes.append(
                "The rates of migration are the flows divided by the person-years of "
                f"{start}-{start + step}, since the population of their own period is not known."
            )
    used = [] if period is None else [period]
    if history is not None:
        used = [year for year in labels_of(every, "year0") if year <= used[0]]
    return Reference(regions, table * step / length, exposed, length, returning, history, used)


def _on_ages(moves: xr.DataArray, vital: Vital, weights: np.ndarray) -> np.ndarray:
    """Moves `[origin, destination, sex, age]` in the projection's age groups.

    A group that spans several is split by `weights`, `[origin, sex, age]`. The last is open, unless
    the flows give its width.
    """
    if moves["age"].dtype.kind not in "iuf":
        raise InputError("The ages of `flows` must be numbers: the start of each group.")
    moves = moves.sortby("age")
    starts = moves["age"].to_numpy()
    ends = np.append(starts[1:], np.inf)
    if "age_width" in moves.coords:
        ends = np.fmin(ends, starts + moves["age_width"].to_numpy())
    edges = np.append(vital.ages, max(vital.ages[-1] + vital.step, starts[-1] + 1))
    inside = (np.minimum(ends[:, None], edges[1:]) - np.maximum(starts[:, None], edges[:-1])).clip(
        0
    )
    shares = inside * (weights[..., None, :] + 1e-12)
    return np.einsum("odsg,osga->odsa", moves.to_numpy(), shares / shares.sum(-1, keepdims=True))


def flow_arguments(
    demography: xr.Dataset, reference: Reference, vital: Vital, profile: Any, notes: list[str]
) -> dict[str, Any]:
    """The fields of a `FlowBaseline` that the flows give."""
    moves, exposure = reference.moves, None
    known = [dim for dim in ("sex", "age") if dim in moves.dims]
    if reference.exposed:
        ends = (
            population_on(demography, vital.regions, y, vital.ages, notes)
            for y in reference.exposed
        )
        exposure = vital.step * np.mean(list(ends), axis=0)
    arguments: dict[str, Any] = {"flows": moves.sum(known).transpose(*PAIR).to_numpy()}
    if not known:
        return arguments | {"exposure": None if exposure is None else exposure.sum((1, 2))}
    notes.append(f"The flows are by {' and '.join(known)}, so each such group has its own rates.")
    unknown = {dim: axis for axis, dim in enumerate(("sex", "age"), 1) if dim not in known}
    moves = align("flows", moves, sex=SEXES) if "sex" in known else moves
    moves = moves.expand_dims(list(unknown)).transpose(*PAIR, "sex", "age")
    arguments["composition"] = moves.to_numpy()
    if "age" in known:
        weights = (profile * vital.population).sum(tuple(unknown.values()), keepdims=True)
        arguments["composition"] = _on_ages(moves, vital, weights)
    summed = None if exposure is None else exposure.sum(tuple(unknown.values()), keepdims=True)
    return arguments | {"exposure": summed}
