"""Estimated flows in two panels."""

import xarray as xr
from matplotlib.axes import Axes

from ... import io, tables
from .._bars import corridors
from .._chord import chord
from .._figure import panels
from .._style import footnote
from .._subject import bare, heading, subject

METHODS = {
    "sd_drop_neg": "stock differences without the falls",
    "sd_rev_neg": "stock differences with falls as returns",
    "mig_rate": "migration rates",
    "da_min_open": "minimum flows in open accounts",
    "da_min_closed": "minimum flows in closed accounts",
    "da_pb_closed": "the pseudo-Bayes method",
}


def estimates(result: xr.Dataset, name: str) -> Axes:
    """A chord diagram and the largest corridors of the last period, with all its parts added up."""
    last = result.isel(year0=-1) if "year0" in result.dims else result
    flows = tables.as_flows(name, last[name])
    method = f"estimated by {METHODS[name]} ({name})" if name in METHODS else name
    title = heading("", [*subject(flows), *[method] * (name != "flows")])
    left, right = panels(2, title=f"Flows {title}".strip())
    world_chord(flows, left, "")
    # The bounds of parts do not add up to those of the whole.
    whole = flows.size == last[name].size
    lower, upper = (last.get(f"{name}_{end}") if whole else None for end in ("lower", "upper"))
    corridors(flows, lower=lower, upper=upper, label="Persons", title="", ax=right)
    if lower is not None and "level" in result.attrs:
        footnote(right, f"The lines are {100 * result.attrs['level']:g}% intervals.", more=True)
    return right


def world_chord(flows: xr.DataArray, ax: Axes, title: str) -> None:
    """A chord diagram, between world regions if the places are many countries."""
    places = flows["origin"].to_numpy().tolist()
    regions = len(places) > 15 and io.are_countries(places)
    chord(bare(flows), groups=io.country_region if regions else None, title=title, ax=ax)
