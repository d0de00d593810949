"""A simulation in two or three panels."""

import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from ..._axes import PAIR
from .._bars import corridors
from .._figure import panels
from .._lines import lines
from .._style import footnote, from_zero
from .._subject import bare, heading, spanned, subject
from ._flows import world_chord


def simulation(result: xr.Dataset, level: float) -> Axes:
    """The largest corridors, beside the moves by age, those turned away or all the moves."""
    result = spanned(result.isel(scenario=0, missing_dims="ignore"))
    what, draws = "Simulated moves", result.sizes.get("replicate", 1)
    if "age_profile" in result:
        first, last = result["exact_age"].to_numpy()[[0, -1]]
        what = f"Life histories from age {first:g} to {last:g}"
    words = [*subject(result), f"mean of {draws:,} replicates" if draws > 1 else "one draw"]
    axes = panels(2 + ("person_years" in result), title=heading(what, words))
    result = bare(result)

    def total(name: str, *kept: str) -> xr.DataArray:
        values = result[name]
        values = values.sum([dim for dim in values.dims if dim not in ("replicate", *kept)])
        return values if "replicate" in values.dims else values.expand_dims("replicate")

    def ranked(name: str, ax: Axes, title: str, label: str) -> None:
        spread = tables.intervals(total(name, *PAIR), level)
        lower, upper = (spread[end] if draws > 1 else None for end in ("lower", "upper"))
        corridors(spread["mean"], lower=lower, upper=upper, ax=ax, title=title, label=label)
        if draws > 1:
            footnote(ax, f"Each line holds {100 * level:g}% of the replicates.", more=True)

    def by_age(name: str, ax: Axes, what: str) -> None:
        # Per year of age, so that groups of different widths compare.
        yearly = total(name, *map(str, result["age_profile"].dims)).mean("replicate")
        yearly = (yearly / result["width"]).assign_coords(age=result["age"] + result["width"] / 2)
        lines(yearly, ax=ax, title=f"{what} by age", label=f"{what} per year of age")
        from_zero(ax)

    ranked("flows", axes[0], "Moves", "Moves")
    if "age_profile" in result:
        by_age("age_profile", axes[1], "Moves")
    elif result["rejected"].any():
        ranked("rejected", axes[1], "Who is turned away", "Persons who miss their first choice")
    elif result["flows"].any():
        world_chord(total("flows", *PAIR).mean("replicate"), axes[1], "All moves")
    else:
        axes[1].set_axis_off()
    if "person_years" in result:
        by_age("deaths", axes[2], "Deaths")
    return axes[0]
