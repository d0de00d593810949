"""What `jaxmig simulate` prints."""

import textwrap
from typing import TYPE_CHECKING

from ._screen import figure, show

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_WIDTH = 100


def _mean(result: "xr.Dataset", name: str, **at: int) -> float:
    """A variable's total, as the mean of the replicates."""
    return float(result[name].isel(at).sum()) / result.sizes.get("replicate", 1)


def _opening(result: "xr.Dataset", level: float) -> str:
    """Who was simulated, and how to read the counts."""
    scale, replicates = result.attrs["scale"], result.sizes.get("replicate", 1)
    if "occupancy" in result:
        first, last = result["exact_age"].to_numpy()[[0, -1]]
        persons, what = result.sizes["person"], f"from age {first:g} to {last:g}"
    else:
        periods = result.sizes.get("year0", 1)
        persons = _mean(result, "population") / periods
        what = f"through {periods} periods" if periods > 1 else "through one period"
    if scale == 1:
        text = f"Followed all {persons:,.0f} persons {what}."
    else:
        text = (
            f"Followed a sample of {persons:,.0f} persons {what}. All counts are of the sample, in "
            f"which one person stands for {figure(1 / scale)}."
        )
    if replicates == 1:
        return f"{text} This is one random draw; --replicates shows how much draws vary."
    return (
        f"{text} Counts are means of {replicates:,} draws, and {100 * level:g}% of the draws lie "
        "between lower and upper."
    )


def _life_course(result: "xr.Dataset") -> str:
    persons = result.sizes["person"]
    movers, moves = _mean(result, "first_moves"), _mean(result, "flows")
    text = f"{movers:,.0f} of them ({movers / persons:.1%}) move, making {moves:,.0f} moves."
    if "deaths" not in result:
        return f"{text} Nobody dies, since --mortality was not given."
    deaths, years = _mean(result, "deaths"), _mean(result, "person_years")
    return (
        f"{text} {deaths:,.0f} ({deaths / persons:.1%}) die. On average a person lives "
        f"{years / persons:.2f} years while being followed."
    )


def _refusals(regions: "pd.DataFrame") -> "pd.DataFrame":
    regions = regions.filter(regex="(?<!_lower)(?<!_upper)$")
    refusals = regions["turned_away"] + regions.get("refused_later", 0)
    regions = regions.assign(turned_away=refusals)[refusals > 0]
    regions = regions.drop(columns=["departures", "population", "refused_later"], errors="ignore")
    return regions.sort_values("turned_away", ascending=False)


def _arrivals(effect: "pd.DataFrame") -> "pd.DataFrame":
    effect = effect.filter(regex="^(?!departures_|residents_)")
    effect = effect.sort_values("arrivals_change", key=abs, ascending=False, kind="stable")
    names = {"before": "without", "after": "with", "change_lower": "lower", "change_upper": "upper"}
    return effect.rename(columns=lambda name: name.removeprefix("arrivals_")).rename(columns=names)


def summarise(result: "xr.Dataset", frames: dict[str, "pd.DataFrame"], level: float) -> None:
    """Print the result in a few sentences, and the head of its main tables."""
    print(textwrap.fill(_opening(result, level), _WIDTH))
    if "totals" in frames:
        show("Persons who move, and persons refused their first choice", frames["totals"])
        show("Refusals by each destination, in all rounds", _refusals(frames["regions"]))
    else:
        print(textwrap.fill(_life_course(result), _WIDTH))
    if "effect" in frames:
        show("Arrivals without and with the policy, on the same draws", _arrivals(frames["effect"]))
    flows = frames["flows"].filter(regex="^(?!rejected_)")
    show("Largest flows", flows.sort_values("flow", ascending=False, kind="stable"))
    if "paths" in frames and "age_1" in frames["paths"]:
        paths = frames["paths"].dropna(subset="age_1").drop(columns="cumulative")
        paths = paths.nlargest(10, "persons").dropna(axis=1, how="all")
        paths = paths.assign(share=paths["share"].map("{:.2%}".format))
        for name in paths.filter(regex="^age_[0-9]"):
            paths[name] = paths[name].map("{:.1f}".format).replace("nan", "")
        which = " in the first draw" * (result.sizes.get("replicate", 1) > 1)
        show(f"Most frequent paths of movers{which}, with the mean age at each move", paths)
