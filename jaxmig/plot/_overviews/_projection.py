"""A projection in four panels."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from ..._errors import worded
from .._bars import corridors
from .._figure import panels
from .._lines import fan, lines
from .._pyramid import pyramid


def projection(result: xr.Dataset, ensemble: xr.Dataset | None, of: Sequence[str] | None) -> Axes:
    """Populations, immigrants and ages of the regions `of`, and the last period's corridors."""
    chosen = (
        [tables.locate(worded("regions"), name, result["region"]) for name in of]
        if of
        else slice(None)
    )
    part, name = result.isel(region=chosen), ", ".join(of or ["All regions"])
    first, final = (int(year) for year in result["year"][[0, -1]])
    people, arrivals = (part[key].sum(["sex", "age"]) for key in ("population", "immigrants"))
    ages, flows = part["population"].sum("region"), result["flows"].isel(year0=-1)
    which = ""
    if "scenario" in result.dims:
        people, arrivals = people.sum("region"), arrivals.sum("region")
        ages, flows = ages.isel(scenario=0), flows.isel(scenario=0)
        which = f" ({result['scenario'].item(0)})"

    axes = panels(4, columns=2)
    step = f"{int(result['year'][1]) - first}-year step"
    draw = lines
    if ensemble is not None:
        drawn = ensemble.isel(region=chosen).sum("region")
        draw, people, arrivals = (
            fan,
            drawn["population_replicates"],
            drawn["immigrants_replicates"],
        )
    draw(people, ax=axes[0], title=f"{name}: population", label="Persons")
    draw(arrivals, ax=axes[1], title=f"{name}: immigrants", label=f"Moves in a {step}")
    names = (str(final), str(first))
    pyramid(ages[-1], compare=ages[0], names=names, ax=axes[2], title=f"{name}: ages{which}")
    corridors(flows, top=12, ax=axes[3], title=f"Corridors, {int(flows['year0'])}-{final}{which}")
    return axes[0]
