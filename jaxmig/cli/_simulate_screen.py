"""What `jaxmig simulate` prints."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ._screen import figure, say, show

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_PERSONS = {"female": "women", "male": "men"}
_LABELS = {"year0": "period from", "orig": "from", "dest": "to", "region": "place"}
# The columns before these label the rows.
_FIRST_VALUES = ("flow", "movers", "arrivals", "arrivals_before")
_WALK = {"movers": "persons who move", "rejected": "persons refused their first choice"}
_REFUSALS = {"turned_away": "refusals", "arrivals": "arrivals", "exempt": "natives among them"}
_ARRIVALS = {"arrivals_before": "without", "arrivals_after": "with", "arrivals_change": "change"}


def _mean(result: "xr.Dataset", name: str) -> float:
    """A variable's total, as the mean of the replicates."""
    return float(result[name].sum()) / result.sizes.get("replicate", 1)


def _span(result: "xr.Dataset") -> str:
    if "occupancy" in result:
        first, last = result["exact_age"].to_numpy()[[0, -1]]
        return f"from age {first:g} to {last:g}"
    periods = result.sizes.get("year0", 1)
    span = f"through {periods} periods" if periods > 1 else "through one period"
    if "year1" not in result.coords or not (start := int(result["year0"].min())):
        return span
    return f"{span}, from {start} to {int(result['year1'].max())}"


def _opening(result: "xr.Dataset", level: float) -> str:
    """Who was simulated, and how to read the counts."""
    scale, replicates = result.attrs["scale"], result.sizes.get("replicate", 1)
    first = result.isel(year0=0, missing_dims="ignore")
    count = result.sizes.get("person") or _mean(first, "table")
    sex = result["sex"].item() if "sex" in result.coords and not result["sex"].ndim else ""
    who = f"{count:,.0f} {_PERSONS.get(sex, 'persons')} {_span(result)}"
    text = f"Followed all {who}."
    if scale != 1:
        text = (
            f"Followed a sample of {who}. All counts are of the sample, in which one person "
            f"stands for {figure(1 / scale)}."
        )
    if replicates == 1:
        return f"{text} This is one random draw; --replicates shows how much draws vary."
    return (
        f"{text} Counts are means of {replicates:,} draws, and {100 * level:g}% of the draws lie "
        "between the columns lower and upper."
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


def _as_counts(frame: "pd.DataFrame", names: Iterable[str]) -> "pd.DataFrame":
    """Counts as floats, which are shown with separators. Integers are left bare, as years are."""
    return frame.astype(
        {name: float for name in names if name in frame and frame[name].dtype.kind in "iu"}
    )


def _show(title: str, frame: "pd.DataFrame", values: dict[str, str], ranged: str = "") -> None:
    """The labels of the rows and these `values`, of which one may be `ranged` by its interval."""
    first = next(i for i, name in enumerate(frame) if name in _FIRST_VALUES)
    periods = "year0" in frame and frame["year0"].nunique() > 1
    labels = [str(name) for name in list(frame)[:first] if name != "year0" or periods]
    headings = {name: _LABELS.get(name, name) for name in labels}
    for name, heading in values.items():
        headings[name] = heading
        headings |= {f"{name}_{end}": end for end in ("lower", "upper") if name == ranged}
    show(title, _as_counts(frame, values), headings)


def _walk(frames: dict[str, "pd.DataFrame"]) -> None:
    _show("In all", frames["totals"], _WALK, "movers")
    regions = frames["regions"]
    refusals = regions["turned_away"] + regions.get("refused_later", 0)
    regions = regions.assign(turned_away=refusals)[refusals > 0]
    regions = regions.sort_values("turned_away", ascending=False)
    _show("Turned away in all rounds, by the place that refuses", regions, _REFUSALS)


def _paths(paths: "pd.DataFrame", which: str) -> None:
    paths = paths.dropna(subset="age_1").nlargest(10, "persons").dropna(axis=1, how="all")
    ages = paths.filter(regex="^age_[0-9]+$").to_numpy()
    shown = paths.drop(columns=paths.filter(regex="^age_[0-9]+$")).assign(
        share=paths["share"].map("{:.2%}".format),
        ages=[", ".join(f"{age:.1f}" for age in row if age == age) for row in ages],
    )
    group = {str(name): str(name) for name in list(paths)[: list(paths).index("path")]}
    whole = f"share of the {next(iter(group), 'cohort')}" + " group" * len(group)
    headings = {"path": "path", "persons": "persons", "share": whole}
    headings |= {"ages": "mean age at each move", "died": "died there"}
    show(
        f"Most frequent paths of movers{which}",
        _as_counts(shown, ["persons", "died"]),
        group | headings,
    )


def summarise(result: "xr.Dataset", frames: dict[str, "pd.DataFrame"], level: float) -> None:
    """Print the result in a few sentences, and the head of its main tables."""
    say(_opening(result, level))
    if "totals" in frames:
        if "births" in result:
            births, deaths = _mean(result, "births"), _mean(result, "deaths")
            say(f"Meanwhile {births:,.0f} are born, as natives, and {deaths:,.0f} die.")
        _walk(frames)
    else:
        say(_life_course(result))
    if "effect" in frames:
        effect = frames["effect"].sort_values(
            "arrivals_change", key=abs, ascending=False, kind="stable"
        )
        title = "Arrivals without and with the policy, on the same draws"
        _show(title, effect, _ARRIVALS, "arrivals_change")
    flows = frames["flows"].sort_values("flow", ascending=False, kind="stable")
    _show("Largest flows", flows, {"flow": "moves"}, "flow")
    if "age_1" in frames.get("paths", ()):
        _paths(frames["paths"], " in the first draw" * (result.sizes.get("replicate", 1) > 1))
