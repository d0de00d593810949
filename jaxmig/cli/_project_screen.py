"""What `jaxmig project` prints."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ._screen import figure, say, show

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LARGEST = 12
_LOW, _HIGH = 0.1, 0.9
_MEASURES = {
    "population": "population",
    "working_age": "aged 15-64",
    "foreign_born": "foreign-born",
    "support_ratio": "aged 15-64 per 65+",
}
_KEYS = {"year0": "step from", "orig": "origin", "dest": "destination"}


def show_population(result: "xr.Dataset", ensemble: "xr.Dataset | None") -> None:
    """The largest regions at the start and the end: in the baseline, and in the replicates."""
    import numpy as np
    import pandas as pd

    changed = "case" in result.dims
    result = result.isel(case=0) if changed else result
    totals = result["population"].sum(["sex", "age"])
    first, final = (str(year) for year in result["year"].to_numpy()[[0, -1]])
    names = result["scenario"].to_numpy() if "scenario" in result.dims else [""]
    values = totals.to_numpy().reshape(len(names), *totals.shape[-2:])
    ends = {f"{final} {name}".strip(): run[-1] for name, run in zip(names, values, strict=True)}
    table = pd.DataFrame({first: values[0, 0], **ends}, result["region"].to_numpy())
    table = table.sort_values(first, ascending=False)
    shown, everywhere = table.head(_LARGEST).copy(), f"All {len(table)}"
    shown.loc[everywhere] = table.sum()
    if "foreign_born" in result and len(names) == 1:
        foreign = result["foreign_born"].isel(year=-1).sum(["sex", "age"]).to_series()
        foreign[everywhere] = foreign.sum()
        shown[f"foreign-born {final}"] = (foreign / shown[final]).map("{:.1%}".format)
    if ensemble is not None:
        paths = ensemble["population_replicates"] - ensemble.get("population_change_replicates", 0)
        drawn = pd.DataFrame(paths.isel(year=-1).to_series().unstack())
        drawn[everywhere] = drawn.sum(axis=1)
        low, high = np.quantile(drawn[shown.index], [_LOW, _HIGH], axis=0)
        heading = f"{_HIGH - _LOW:.0%} of the replicates in {final}"
        shown[heading] = [f"{a:,.0f} to {b:,.0f}" for a, b in zip(low, high, strict=True)]
    which = f" of the {_LARGEST} largest regions" * (len(table) > _LARGEST)
    case = ", without the what-if" * changed
    print(f"Population{which}, in persons{case}")
    print(shown.to_string(float_format="{:,.0f}".format))


def show_what_if(
    result: "xr.Dataset", frames: Mapping[str, "pd.DataFrame"], diversion: float | None
) -> None:
    """The changes. A bloc stands for its members, so that nobody is counted twice."""
    from ..tables import what_if_question

    members = result["region"].values[result["bloc"] != ""] if "bloc" in result.coords else []
    years, moves = (frames[name] for name in ("what_if", "what_if_moves"))
    years, moves = (rows[~rows["region"].isin(members)] for rows in (years, moves))
    start, end = years["year"].min(), years["year"].max()
    counts = moves.groupby(["region", "kind"], sort=False).sum().reset_index()
    world, counts = counts.iloc[-1], counts.iloc[:-1]
    before = f" Without the change it is {figure(world['turned_away'])}."
    say(f"\n{what_if_question(result.attrs['what_if'])}")
    say(
        f"From {start} to {end}, the number of refusals is {figure(world['turned_away_what_if'])}."
        f"{before if world['turned_away'] else ''} The number of moves in the world changes by "
        f"{figure(world['immigrants_change'])}."
    )
    if diversion is not None:
        say(f"Of those who are turned away, {100 * diversion:g}% are assumed to go elsewhere.")

    def refusals(title: str, name: str, place: str, moved: str) -> None:
        rows = counts[counts[f"{name}_what_if"] >= 1].sort_values(
            f"{name}_what_if", ascending=False
        )
        headings = {"region": place, name: "without the change"}
        headings = headings if rows[name].any() else {"region": place}
        headings |= {f"{name}_what_if": "turned away", f"{moved}_change": f"change in {moved}"}
        show(f"{title}, {start}-{end}", rows, headings)

    refusals("Who turns people away", "turned_away", "destination", "immigrants")
    refusals("Who is turned away", "refused", "origin", "emigrants")
    gains = counts.assign(gain=counts["immigrants_change"] - counts.get("returning_change", 0))
    # Even without diversion some do: those who stay at home may later move to another country.
    show(
        f"Where more people arrive, at once or in a later step, {start}-{end}",
        gains[gains["gain"] >= 1].sort_values("gain", ascending=False),
        {
            "region": "destination",
            "gain": "more immigrants" + ", without returning natives" * ("returning" in counts),
        },
    )
    last = years[(years["year"] == end) & (years["kind"] != "all")]
    last = last.sort_values("working_age_change", key=abs, ascending=False)
    headings = {"region": "region"} | {f"{k}_change": words for k, words in _MEASURES.items()}
    show(f"What the change does to each population in {end}", last, headings)
    if "what_if_quantiles" in frames:
        found = frames["what_if_quantiles"].set_index(["year", "quantile", "region"]).sort_index()
        low, high = (
            found.xs((end, level)).loc[last["region"]].map("{:z,.0f}".format)
            for level in (_LOW, _HIGH)
        )
        title = f"That change in {_HIGH - _LOW:.0%} of the replicates"
        show(title, (low + " to " + high).reset_index(), headings)


def show_sensitivities(outcome: str, value: float, frame: "pd.DataFrame") -> None:
    top = frame[frame["derivative"] != 0].groupby("parameter").head(2)
    keys = top.drop(columns=["parameter", "derivative", "elasticity"]).rename(columns=_KEYS)
    which = [
        ", ".join(f"{key} {label}" for key, label in row.dropna().items())
        for _, row in keys.astype(object).iterrows()
    ]
    cells = top.assign(which=which)[["parameter", "which", "derivative", "elasticity"]]
    say(
        f"\nThe outcome {outcome} is {figure(value)}. Below are the two parameters of each kind to "
        "which it responds most. The derivative is its change for one unit more of a parameter, "
        "and the elasticity is its change in percent for 1% more."
    )
    print(cells.to_string(index=False, float_format=figure))
    quotas = top[top["parameter"] == "quota"]
    if len(quotas):
        places = [key for key in ("orig", "dest") if key in quotas and quotas[key].notna().all()]
        same = (frame[places] == quotas[places].iloc[0]).all(axis=1)
        steps = frame[same & (frame["parameter"] == "quota")].sort_values("year0")
        headings = {key: _KEYS[key] for key in (*places, "year0")} | {"derivative": "it adds"}
        show(
            "What one more place adds to the outcome, in the quota that matters most",
            steps,
            headings,
        )
