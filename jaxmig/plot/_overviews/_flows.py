"""Estimated flows in two panels."""

import xarray as xr
from matplotlib.axes import Axes

from ... import io, tables
from .._bars import corridors
from .._chord import chord
from .._figure import panels
from .._inputs import subject


def estimates(result: xr.Dataset, name: str) -> Axes:
    """A chord diagram and the largest corridors of the last period, with all its parts added up."""
    last = result.isel(year0=[-1]) if "year0" in result.dims else result
    flows = tables.as_flows(name, last[name])
    places = flows["origin"].to_numpy().tolist()
    regions = len(places) > 15 and io.are_countries(places)
    title = ", ".join(filter(None, [subject(flows.squeeze()), None if name == "flows" else name]))
    left, right = panels(2, title=f"Flows {title}".strip())
    chord(flows, groups=io.country_region if regions else None, title="", ax=left)
    # The bounds of parts do not add up to those of the whole.
    whole = flows.ndim == last[name].ndim
    lower, upper = (last.get(f"{name}_{end}") if whole else None for end in ("lower", "upper"))
    return corridors(flows, lower=lower, upper=upper, label="Persons", title="", ax=right)
