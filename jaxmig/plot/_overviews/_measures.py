"""Net migration by the residual methods, and the indices of a table of flows or of ages."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ... import io
from ..._axes import PAIR
from .._bars import _bars, _rows, corridors
from .._figure import panels
from .._lines import lines
from .._style import INK, footnote, from_zero, short, start

_ENDS, _PROFILES = 8, 16
# The indices that are drawn, in this order, each with its unit.
_INDICES = {
    "crude_intensity": ("Intensity", "Migrants per 100 people"),
    "migrants": ("Migrants", "Persons"),
    "effectiveness": ("Effectiveness", "People shifted, net, per 100 moves"),
    "gmr": ("Gross migraproduction rate", "Moves in a life without deaths"),
    "peak_age": ("Age at the peak", "Years"),
    "mean_distance": ("Mean distance of a move", "In the units of the distances"),
    "gini": ("Concentration", "Gini index of the corridors"),
}


def _named_bars(ax: Axes, values: np.ndarray, names: list[str], title: str, unit: str) -> None:
    start(ax, title)
    _bars(ax, values)
    _rows(ax, [short(name) for name in names], values, unit)


def _names(regions: xr.DataArray) -> list[str]:
    labels = regions.to_numpy().tolist()
    return list(map(io.country_name if io.are_countries(labels) else str, labels))


def _gains_and_losses(ax: Axes, net: xr.DataArray, title: str) -> None:
    ranked = net.dropna("region").sortby(-net.dropna("region"))
    count = ranked.sizes["region"]
    shown = ranked if count <= 2 * _ENDS else ranked.isel(region=np.r_[:_ENDS, -_ENDS:0])
    _named_bars(
        ax, shown.to_numpy(), _names(shown["region"]) if count else [], title, "Persons, net"
    )
    if count > 2 * _ENDS:
        footnote(ax, f"The {_ENDS} highest and lowest of {count:,} regions.")


def _period(table: xr.Dataset | xr.DataArray) -> str:
    """Words for the one period that a table is of, if it says."""
    years = [str(table[name].item()) for name in ("year0", "year1") if name in table.coords]
    return f", {'-'.join(years)}" if years else ""


def net_migration(result: xr.Dataset) -> Axes:
    """Who gains and loses in the last period, the ages of the largest, and the rates over time."""
    result = result.reset_coords(
        [x for x in result.coords if x not in (*result.dims, "year1")], drop=True
    )
    if "region" not in result.dims:
        result = result.expand_dims(region=["The population"])
    last = result.isel(year0=-1)
    has_ages, has_periods = "age" in result.dims, result.sizes["year0"] > 1
    has_bars = result.sizes["region"] > 1 or not (has_ages or has_periods)
    title = f"Net migration, by the {result.attrs['method']} method"
    axes = panels(has_bars + has_ages + has_periods, title=title)
    free = iter(axes)
    order = np.argsort(-np.nan_to_num(abs(last["total"].to_numpy())))
    if has_bars:
        _gains_and_losses(next(free), last["total"], f"Gains and losses{_period(last)}")
    names = _names(result["region"])
    if has_ages:
        profile = last["net_migration"].isel(region=order[0]).reset_coords(drop=True)
        title = f"{names[order[0]]} by age{_period(last)}"
        ax = lines(
            profile, x="age", label="Persons in the age group, net", title=title, ax=next(free)
        )
        ax.axhline(0, color=INK, lw=0.8)
    if has_periods:
        rates = result["rate"].assign_coords(region=names).isel(region=order[:6])
        rates = rates.reset_coords(drop=True)
        title = "Rates over time" + ", where the totals are largest" * (len(order) > 6)
        ax = lines(rates, label="Per 1,000 a year, net", title=title, ax=next(free))
        ax.axhline(0, color=INK, lw=0.8)
    return axes[0]


def _index(ax: Axes, values: xr.DataArray, title: str, unit: str) -> None:
    values = values.reset_coords(drop=True)
    if values.sizes.get("year0", 1) > 1:
        from_zero(lines(values, x="year0", label=unit, title=title, ax=ax))
        return
    series = values.squeeze(drop=True).to_series().dropna()
    shown = series.head(_PROFILES)
    _named_bars(ax, shown.to_numpy(), list(map(str, shown.index)), title, unit)
    if len(shown) < len(series):
        footnote(ax, f"The first {len(shown)} of {len(series):,}.")


def indices_overview(result: xr.Dataset, source: xr.DataArray | xr.Dataset) -> Axes:
    """The flows or age profiles in `source`, and how their main indices differ or change."""
    names = [x for x in _INDICES if x in result and result[x].count() > 1]
    names = [x for x in names if x != "migrants" or "crude_intensity" not in names]
    own = 1 if isinstance(source, xr.Dataset) else 2
    names = names[: 4 - own]
    axes = panels(own + len(names), title="Indices of migration")
    if isinstance(source, xr.Dataset):
        rates = source["rate"] if "rate" in source else source["migrants"] / source["population"]
        rates = rates.where(np.isfinite(rates)).isel(schedule=slice(_PROFILES))
        rates = rates.reset_coords(drop=True)
        lines(rates, x="age", label="Migrants per person", title="Rates by age", ax=axes[0])
    else:
        last = source.isel(year0=-1) if "year0" in source.dims else source
        when = _period(last)
        flows = last.sum([dim for dim in last.dims if dim not in PAIR]).reset_coords(drop=True)
        corridors(
            flows, top=2 * _ENDS, label="Persons", title=f"Largest corridors{when}", ax=axes[0]
        )
        arrivals = flows.sum("origin").rename(destination="region")
        net = arrivals - flows.sum("destination").rename(origin="region")
        _gains_and_losses(axes[1], net, f"Gains and losses{when}")
    for ax, name in zip(axes[own:], names, strict=True):
        _index(ax, result[name], *_INDICES[name])
    return axes[0]
