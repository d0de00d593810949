"""A projection in four panels."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from ..._errors import worded
from .._bars import corridors, substitution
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
    if "case" in result.dims:
        return _what_if(result, None if isinstance(chosen, slice) else chosen)
    part, name = result.isel(region=chosen), ", ".join(of or ["All regions"])
    first, final = (int(year) for year in result["year"][[0, -1]])
    people, arrivals = (part[key].sum(["sex", "age"]) for key in ("population", "immigrants"))
    ages, flows = part["population"].sum("region"), result["flows"].isel(year0=-1)
    which = ""
    if "scenario" in result.dims:
        people, arrivals = people.sum("region"), arrivals.sum("region")
        ages, flows = ages.isel(scenario=0), flows.isel(scenario=0)
        which = f" ({result['scenario'].item(0)})"

    axes = panels(6 if "stocks" in result else 4, columns=2)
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
    if "stocks" in result:
        _foreign_born(part if not which else part.isel(scenario=0), name, which, axes[4:])
    return axes[0]


def _foreign_born(part: xr.Dataset, name: str, which: str, axes: Sequence[Axes]) -> None:
    foreign, people = (
        part[key].sum(["region", "sex", "age"]) for key in ("foreign_born", "population")
    )
    lines(100 * foreign / people, ax=axes[0], title=f"{name}: foreign-born{which}", label="Percent")
    stocks = part["stocks"].sel(residence=part["region"].to_numpy()).sum("sex")
    abroad = stocks.where(stocks["birthplace"] != stocks["residence"], 0).sum("residence")
    lines(abroad, top=6, ax=axes[1], title=f"{name}: foreign-born by birthplace", label="Persons")


def _what_if(result: xr.Dataset, chosen: list[int] | None) -> Axes:
    """Who is turned away, where the moves go, and what changes for those regions or all."""
    changes = tables.what_if_changes(result).sel(case="change", drop=True)
    regions = changes.isel(region=changes["kind"] == "region").drop_vars("kind")
    shown = regions if chosen is None else regions.isel(region=chosen)
    if chosen is None and "bloc" in result.coords:
        alone = [
            *(result["bloc"] == "").to_numpy(),
            *(changes["kind"][len(shown.region) :] == "bloc").to_numpy(),
        ]
        shown = changes.isel(region=alone).drop_vars("kind")
    measures = {"working_age": "working ages", "population": "population"}
    measures |= {"support_ratio": "support ratio", "foreign_born": "foreign-born"}
    measures = {key: words for key, words in measures.items() if key in shown}
    axes = panels(
        2 + len(measures), columns=2, title="What if " + "; ".join(result.attrs["what_if"])
    )

    refusals = result["refusals"].sel(case="what_if", drop=True).sum("year0")
    span = "{}-{}".format(*result["year"].to_numpy()[[0, -1]])
    corridors(refusals, top=12, ax=axes[0], label="Refusals", title=f"Who is turned away, {span}")
    arrivals = (shown["immigrants"] - shown.get("returning", 0)).sum("year0")
    label = "Change in immigrants" + ", without returning natives" * ("returning" in shown)
    arrivals = arrivals.rename(region="destination")
    substitution(arrivals, top=12, ax=axes[1], label=label, title=f"Where the moves go, {span}")
    for ax, (key, words) in zip(axes[2:], measures.items(), strict=True):
        label = "Persons of 15-64 for each of 65+" if key == "support_ratio" else "Persons"
        # The same regions in every panel: small places would crowd the ratios.
        largest = abs(shown["working_age"].isel(year=-1)).to_numpy().argsort()[::-1][:8]
        lines(shown[key].isel(region=largest), ax=ax, title=f"Change in {words}", label=label)
    return axes[0]
