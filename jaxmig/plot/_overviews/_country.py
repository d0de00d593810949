"""A country's arrivals and departures, by period and birthplace."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from ... import io
from .._figure import panels
from .._style import GREY, colour, compact, footnote, frame, legend, start
from ._flows import METHODS

_BIRTHPLACES = 7


def countries(moves: xr.Dataset) -> Axes:
    """A panel for each country of `tables.country_flows`."""
    regions = moves["region"].to_numpy().tolist()
    axes = panels(len(regions))
    for ax, country in zip(axes, regions, strict=True):
        _country(moves.sel(region=country).dropna("year0", how="all"), country, ax)
    return axes[0]


def _country(moves: xr.Dataset, country: str, ax: Axes) -> None:
    places = moves["birthplace"].to_numpy().tolist()
    named = io.country_name if io.are_countries(places) else str
    first, last = moves["year0"].to_numpy(), moves["year1"].to_numpy()
    # Periods differ in length, so the bars give yearly figures, and their areas the persons.
    yearly = moves[["arrivals", "departures"]].to_dataarray().to_numpy() / (last - first)[:, None]
    home = places.index(country)
    sizes = yearly.sum((0, 1))
    main = [k for k in np.argsort(-sizes) if k != home and sizes[k] > 0][:_BIRTHPLACES]
    groups = [(f"{named(country)} (natives)", [home], "#707070")]
    groups += [(named(places[k]), [k], colour(rank)) for rank, k in enumerate(main)]
    if rest := [k for k in np.flatnonzero(sizes) if k not in (home, *main)]:
        groups.append(("Elsewhere", rest, GREY))

    who = f"{moves['sex'].item().capitalize()}s" if "sex" in moves.coords else "Persons"
    start(ax, f"{named(country)}: arrivals and departures")
    middle, base, entries = (first + last) / 2, np.zeros((2, len(first))), []
    for name, members, shade in groups:
        heights = yearly[..., members].sum(-1) * np.array([[1], [-1]])
        look = {"width": 0.9 * (last - first), "color": shade, "edgecolor": "white", "lw": 0.4}
        bars = [ax.bar(middle, h, bottom=b, **look) for h, b in zip(heights, base, strict=True)]
        entries.append((bars[0][0], name))
        base += heights
    (net,) = ax.plot(middle, base.sum(0), "o-", color="black", markerfacecolor="white")
    ax.axhline(0, color="black", linewidth=1)
    ax.use_sticky_edges = False
    edges = np.union1d(first, last)
    ax.set_xticks(edges[:: len(edges) // 9 + 1])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: compact(value)))
    frame(ax, "Year", f"{who} a year: departures below 0, arrivals above", grid="y")
    entries.append((net, "Net migration"))
    legend(ax, entries, 18, title="Born in", loc="upper left", bbox_to_anchor=(1, 1))
    footnote(ax, f"Estimated from migrant stocks by {METHODS[moves.attrs['method']]}.")
