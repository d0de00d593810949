"""The net migration of estimated flows, beside that of the UN (Abel 2012, section 4.1)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ... import measures
from ..._errors import InputError, naming
from ..._notes import finding, routine
from .._core import (
    Labelled,
    Merges,
    align,
    as_flows,
    ends_of,
    labels_of,
    merge_labels,
    notes_of,
    parts_of,
    period_length,
    require_everybody,
    select_period,
    to_dataset,
    with_former_states,
)
from .._flows._demography import period_demography
from .._flows._stocks import final_targets

_HUBER = 1.345  # residuals beyond this many standard deviations get less weight
_MAD = 0.6745  # the median absolute value of a standard normal variable
_SUMMARY = ("correlation", "rate_correlation", "mean_rate_gap", "intercept", "slope", "slope_error")


def _robust_line(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """Huber's regression of y on x, like R's `rlm`: intercept, slope and the slope's error."""
    design, weights, line = np.c_[np.ones_like(x), x], np.ones_like(x), np.zeros(2)
    for _ in range(500):
        root, before = np.sqrt(weights), line
        line = np.linalg.lstsq(design * root[:, None], y * root)[0]
        residuals = y - design @ line
        limit = _HUBER * np.median(np.abs(residuals)) / _MAD
        if limit <= 1e-12 * np.abs(y).max():  # most points lie on the line
            return line[0], line[1], 0.0
        weights = limit / np.maximum(np.abs(residuals), limit)
        if np.allclose(line, before, rtol=1e-10, atol=1e-12):
            inside = np.mean(weights == 1)
            factor = (1 + 2 * (1 - inside) / (len(x) * inside)) / inside
            variance = np.sum((weights * residuals) ** 2) / (len(x) - 2) / (len(x) * x.var())
            return line[0], line[1], factor * np.sqrt(variance)
    return np.nan, np.nan, np.nan


def _summary(estimated: np.ndarray, reference: np.ndarray, lived: np.ndarray) -> np.ndarray:
    """The figures of `_SUMMARY`, over the countries that have both numbers."""
    both = np.asarray(np.isfinite(estimated + reference + lived))
    counts = np.stack([reference[both], estimated[both]])
    rates: Any = 1000 * counts / lived[both]
    gap = np.abs(rates[1] - rates[0]).mean()
    if both.sum() < 3 or not (counts.std(1) * rates.std(1)).all():
        return np.array([np.nan, np.nan, gap, np.nan, np.nan, np.nan])
    return np.array(
        [np.corrcoef(counts)[0, 1], np.corrcoef(rates)[0, 1], gap, *_robust_line(*rates)]
    )


def _reference(
    demography: xr.Dataset, start: int, end: int, sex: str | None, notes: list[str]
) -> xr.Dataset:
    """Each region's `net` migration in a period, and the person-years `lived` in it."""
    totals = demography.get("total_population", demography["population"])
    people = period_demography(demography.assign(population=totals), start, end, sex=sex)
    notes += notes_of(people)
    arrays: dict[str, Any] = {str(name): array.to_numpy() for name, array in people.items()}
    net = people["start"].copy(data=np.array(measures.residual_migration(method="vital", **arrays)))
    source = "the change in population less the births, plus the deaths"
    ends = ends_of(demography)
    if "net_migration" in demography and sex is None and start in ends and end in ends.values():
        within = (demography["year0"] >= start) & (demography["year1"] <= end)
        net = demography["net_migration"].isel(year0=within).sum("year0", skipna=False)
        source = "the demography's own net migration"
    notes.append(routine(f"The reference for the flows' net migration is {source}."))
    lived = (people["start"] + people["end"]) * (end - start) / 2
    return xr.Dataset({"net": net, "lived": lived}).reset_coords(drop=True).dropna("region")


def _compared(
    table: xr.DataArray, demography: xr.Dataset, end: int, merge: Merges, notes: list[str]
) -> xr.Dataset:
    """One method, period and sex, for the places that are `present` in the period."""
    places, start = labels_of(table, "origin"), int(table["year0"])
    with naming(origin=places, destination=places):
        net = np.array(measures.net_migration(table.fillna(0).to_numpy()))
    active = table["present"].to_numpy()
    known = _reference(demography, start, end, parts_of(table).get("sex"), notes)
    known, present = merge_labels(known, merge, "region"), np.array(places, object)[active]
    reference, lived = (
        align(
            "demography",
            with_former_states(known[name], present, notes),
            fill=np.nan,
            extra="ignore",
            region=places,
        ).to_numpy()
        for name in ("net", "lived")
    )
    both = active & (lived > 0)
    if not both.any():
        raise InputError(f"The demography has none of the places with flows in {start}-{end}.")
    if (active & ~both).any():
        lost = np.array(places, object)[active & ~both].tolist()
        notes.append(finding("Did not compare {lost}, for lack of demography.", lost=lost))
    net, reference, lived = (np.where(both, x, np.nan) for x in (net, reference, lived))
    counts = {"estimated": net, "reference": reference, "gap": net - reference}
    rates = {f"{name}_rate": 1000 * x / lived for name, x in counts.items()}
    found: dict[str, Any] = {name: ("region", x) for name, x in (counts | rates).items()}
    found |= {
        "countries": both.sum(),
        **dict(zip(_SUMMARY, _summary(net, reference, lived), strict=True)),
    }
    return xr.Dataset(found, {"region": places})


def compare_net_migration(
    flows: Labelled, demography: xr.Dataset, *, merge: Merges | None = None
) -> xr.Dataset:
    """Each country's immigrants less its emigrants, beside the net migration of its demography.

    This is the check of Abel (2012), section 4.1, and `jaxmig flows --net`. The methods that close
    the world's accounts, da_min_closed and da_pb_closed, agree with their own demography by
    construction, so for them it is no evidence that the flows are right.

    Args:
        flows: The result of `estimate_flows`, or a flow table by year0 and perhaps sex.
        demography: As from `io.read_demography` or `io.read_wpp`. The reference is its
            `net_migration` where that covers the period and the flows are of both sexes together.
            Otherwise it is the change in population that the births and deaths do not explain.
        merge: The places that were added into others when the flows were estimated.

    Returns:
        By estimator (the flows' method), year0, perhaps sex, and region: the `estimated` and the
        `reference` net migration and their `gap`, in persons, and each as a `_rate` in a year for
        each 1,000 of the mean population. Over the `countries`: the `correlation` of the counts,
        the `rate_correlation`, the `mean_rate_gap` without its sign, and the `intercept`, `slope`
        and `slope_error` of a robust regression of the estimated rates on the reference's.
    """
    if not isinstance(demography, xr.Dataset) or {"population", "births", "deaths"} - set(
        demography
    ):
        raise InputError(
            "`demography` needs population, births and deaths, as from io.read_demography."
        )
    tables: Mapping[Any, Any] = {getattr(flows, "name", None) or "flows": flows}
    if isinstance(flows, xr.Dataset):
        tables = {k: v for k, v in flows.items() if not str(k).endswith(("_lower", "_upper"))}
    notes, found, ends, sex = [], [], {}, {}
    for name, given in tables.items():
        table = as_flows("flows", given, keep=("sex",))
        reason = "the demography's net migration counts everybody"
        require_everybody("flows", table, reason, ("age", "birthplace", "type"))
        if "year0" not in table.coords:
            raise InputError("`flows` must say in which year each period starts, by year0.")
        table = table if "year0" in table.dims else table.expand_dims("year0")
        ends = ends_of(table)
        for start in set(labels_of(table, "year0")) - set(ends):
            ends[start] = start + period_length(select_period(table, start), None, "year1", notes)
        moving = (table > 0).any([dim for dim in table.dims if dim == "sex"])
        present = moving.any("destination") | moving.any("origin").rename(destination="origin")
        table = table.assign_coords(present=present.variable)
        leading = [str(dim) for dim in table.dims[:-2]]
        for at in np.ndindex(table.shape[:-2]):
            one = table[at]
            result = _compared(
                one, demography, ends[int(one["year0"])], final_targets(merge or {}), notes
            )
            found.append(
                result.expand_dims({"estimator": [name]} | {d: [one[d].item()] for d in leading})
            )
        sex = parts_of(table)
    if not found:
        raise InputError("`flows` holds no table.")
    whole = xr.combine_by_coords(found) if len(found) > 1 else found[0]
    assert isinstance(whole, xr.Dataset)
    whole = whole.sel(estimator=list(tables))
    labels = {"year1": ("year0", [ends[year] for year in labels_of(whole, "year0")]), **sex}
    return to_dataset({str(k): v for k, v in whole.items()}, labels, converged=None, notes=notes)
