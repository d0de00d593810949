"""The figure that sums up a set of estimated flows."""

import xarray as xr
from matplotlib.axes import Axes

from .. import io, plot
from ..io import are_countries


def flow_overview(estimates: xr.Dataset) -> Axes:
    """A chord diagram and the top corridors for the first method's last period."""
    last = estimates.isel(year0=-1)
    name = str(next(iter(last.data_vars)))
    places = last["origin"].to_numpy().tolist()
    regions = len(places) > 15 and are_countries(places)
    left, right = plot.panels(
        2, title=f"Flows {last['year0'].item()}-{last['year1'].item()}, {name}"
    )
    plot.chord(last[name], groups=io.country_region if regions else None, ax=left)
    lower, upper = last.get(f"{name}_lower"), last.get(f"{name}_upper")
    return plot.corridors(last[name], lower=lower, upper=upper, label="Persons", ax=right)
