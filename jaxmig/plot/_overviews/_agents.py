"""A simulation in two panels."""

import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from ..._axes import PAIR
from .._bars import corridors
from .._chord import chord
from .._figure import panels
from .._lines import lines


def simulation(result: xr.Dataset, level: float) -> Axes:
    """The largest corridors, beside the moves by age, those turned away or all the moves."""
    if "replicate" not in result.dims:
        result = result.expand_dims("replicate")

    def ranked(name: str, ax: Axes, title: str, label: str = "Migrants") -> None:
        values = result[name]
        values = values.sum([dim for dim in values.dims if dim not in ("replicate", *PAIR)])
        spread = tables.intervals(values, level)
        lower, upper = (
            spread[end] if result.sizes["replicate"] > 1 else None for end in ("lower", "upper")
        )
        corridors(spread["mean"], lower=lower, upper=upper, ax=ax, title=title, label=label)

    left, right = panels(2)
    ranked("flows", left, "Moves")
    if "age_profile" in result:
        lines(
            result["age_profile"].mean("replicate"), ax=right, title="Moves by age", label="Moves"
        )
    elif result["rejected"].any():
        ranked("rejected", right, "Who is turned away", "Rejected")
    else:
        flows = result["flows"].mean("replicate")
        chord(flows.sum(flows.dims[:-2]), ax=right, title="All moves")
    return left
