"""What `jaxmig project` prints."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._screen import figure, say, show

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..tables import Asked, Results

Frames = Mapping[str, "pd.DataFrame"]
_LARGEST = 12
_STEPS = 16
_LOW, _HIGH = 0.1, 0.9
_MEASURES = {
    "population": "population",
    "working_age": "aged 15-64",
    "foreign_born": "foreign-born",
    "support_ratio": "aged 15-64 per 65+",
}
_KEYS = {"year0": "step from", "orig": "origin", "dest": "destination"}


def _members(result: "xr.Dataset", names: Sequence[str]) -> dict[Any, list[Any]]:
    """The regions of each region or bloc that is named, under its own label."""
    from ..tables import locate

    regions = result["region"].to_numpy().tolist()
    blocs = result["bloc"].to_numpy().tolist() if "bloc" in result.coords else [""] * len(regions)
    known = [*regions, *filter(None, dict.fromkeys(blocs))]
    labels = [known[locate("--of", name, known)] for name in names]
    return {
        x: [r for r, bloc in zip(regions, blocs, strict=True) if x in (r, bloc)] for x in labels
    }


def _show_population(
    result: "xr.Dataset", ensemble: "xr.Dataset | None", of: Sequence[str]
) -> None:
    """Some regions at the start and the end: in the baseline, and in the replicates."""
    import numpy as np
    import pandas as pd

    changed = "case" in result.dims
    result = result.isel(case=0) if changed else result
    totals, regions = result["population"].sum(["sex", "age"]), result["region"].to_numpy()
    first, final = (str(year) for year in result["year"].to_numpy()[[0, -1]])
    sizes = totals.isel(year=0, scenario=0, missing_dims="ignore").to_series()
    largest = sizes.sort_values(ascending=False).index[:_LARGEST]
    rows = _members(result, of) or {region: [region] for region in largest}
    rows[f"All {len(regions)}"] = regions.tolist()
    weights = np.array([np.isin(regions, own) for own in rows.values()], float).T

    names = result["scenario"].to_numpy() if "scenario" in result.dims else [""]
    values = totals.to_numpy().reshape(len(names), *totals.shape[-2:]) @ weights
    ends = {f"{final} {name}".strip(): run[-1] for name, run in zip(names, values, strict=True)}
    shown = pd.DataFrame({first: values[0, 0], **ends}, list(rows))
    if "foreign_born" in result and len(names) == 1:
        foreign = result["foreign_born"].sum(["sex", "age"]).to_numpy() @ weights
        for year, at in ((first, 0), (final, -1)):
            shown[f"foreign-born {year}"] = (foreign[at] / shown[year]).map("{:.1%}".format)
    if ensemble is not None:
        paths = ensemble["population_replicates"] - ensemble.get("population_change_replicates", 0)
        low, high = np.quantile(paths.isel(year=-1).to_numpy() @ weights, [_LOW, _HIGH], axis=0)
        heading = f"{_HIGH - _LOW:.0%} of the replicates in {final}"
        shown[heading] = [f"{a:,.0f} to {b:,.0f}" for a, b in zip(low, high, strict=True)]
    which = f" of the {_LARGEST} largest regions" * (len(regions) > _LARGEST and not of)
    print(f"Population{which}, in persons" + ", in the baseline" * changed)
    print(shown.to_string(float_format="{:,.0f}".format))


def _show_refusals(
    moves: "pd.DataFrame", span: str, diversion: float | None, has_intake: bool
) -> None:
    counts = moves.groupby(["region", "kind"], sort=False).sum().reset_index()
    world, counts = counts.iloc[-1], counts.iloc[:-1]
    # An intake at the baseline's level refuses a few, as the applications drift.
    few = (1e-4 if has_intake else 1e-9) * world["immigrants"]
    if max(world["turned_away"], world["turned_away_what_if"]) <= few:
        say(f"From {span}, the number of moves changes by {figure(world['immigrants_change'])}.")
        return
    before = f" Without the change it is {figure(world['turned_away'])}."
    say(
        f"From {span}, the number of refusals is {figure(world['turned_away_what_if'])}."
        f"{before if world['turned_away'] else ''} The number of moves in the world changes by "
        f"{figure(world['immigrants_change'])}."
    )
    span = span.replace(" to ", "-")
    if diversion is not None:
        say(f"Of those who are turned away, {100 * diversion:g}% are assumed to go elsewhere.")
    for title, name, place, moved in (
        ("Who turns people away", "turned_away", "destination", "immigrants"),
        ("Who is turned away", "refused", "origin", "emigrants"),
    ):
        rows = counts[counts[f"{name}_what_if"] >= 1]
        headings = {"region": place} | ({name: "without the change"} if rows[name].any() else {})
        headings |= {f"{name}_what_if": "turned away", f"{moved}_change": f"change in {moved}"}
        show(f"{title}, {span}", rows.sort_values(f"{name}_what_if", ascending=False), headings)
    gains = counts.assign(gain=counts["immigrants_change"] - counts.get("returning_change", 0))
    # Even without diversion some do: those who stay at home may later move to another country.
    show(
        f"Where more people arrive, at once or in a later step, {span}",
        gains[gains["gain"] >= 1].sort_values("gain", ascending=False),
        {
            "region": "destination",
            "gain": "more immigrants" + ", without returning natives" * ("returning" in counts),
        },
    )


def _show_admissions(result: "xr.Dataset", place: Any, members: list[Any]) -> None:
    """A place's admissions a year in both cases, and what they do to it by the end of each step."""
    import pandas as pd

    own, years = result.sel(region=members), result["year"].to_numpy()
    people = own["population"].sum(["region", "sex", "age"]).to_numpy()[:, 1:]
    is_bloc = members != [place]
    admitted = own["from_outside_bloc" if is_bloc else "admissions"].sum("region").to_numpy() / (
        years[1] - years[0]
    )
    columns = {
        "years": [f"{a}-{b}" for a, b in itertools.pairwise(years)],
        "admitted a year": admitted[1],
        "(baseline)": admitted[0],
        "population": people[1],
        "(baseline) ": people[0],
    }
    if "foreign_born" in own:
        shares = own["foreign_born"].sum(["region", "sex", "age"]).to_numpy()[:, 1:] / people
        columns |= {
            name: [f"{x:.1%}" for x in shares[case]]
            for name, case in (("foreign-born", 1), (" (baseline)", 0))
        }
    whom = " from outside" * is_bloc
    title = f"{place}: admissions{whom}, and the population at the end of each step"
    show(title, pd.DataFrame(columns), most=_STEPS)


def _show_prices(result: "xr.Dataset", targets: "pd.DataFrame") -> None:
    rows = targets.assign(measure=targets["measure"] + " " + result["goal_relation"].to_numpy())
    rows = rows.assign(**{name: rows[name].map(figure) for name in ("target", "reached", "price")})
    if "met" in rows:
        rows["met"] = rows["met"].map("{:.0%} of replicates".format)
    show("The targets", rows, most=_LARGEST * _STEPS)
    say(
        "The price is the admissions, over all steps, that one more unit of a target would cost. "
        "It is 0 where a target is met anyway."
        + " A replicate meets an exact target if it comes within 1% of it."
        * ("met" in rows and "=" in result["goal_relation"])
    )


def _show_changes(
    years: "pd.DataFrame", frames: Frames, named: list[Any], first: list[Any]
) -> None:
    """The changes of the places `named`, or of all with the policy's own `first`."""
    end = years["year"].max()
    last = years[(years["year"] == end) & (years["kind"] != "all")]
    changed = (
        last.filter(regex="^(population|working_age|foreign_born)_change$").abs().max(axis=1) >= 0.5
    )
    last = last[last["region"].isin(named) if named else changed]
    if last.empty:
        say(f"It changes no population in {end}.")
        return
    last = last.sort_values("population_change", key=abs, ascending=False)
    last = last.sort_values("region", key=lambda x: ~x.isin(first), kind="stable")
    headings = {"region": "region"} | {f"{k}_change": words for k, words in _MEASURES.items()}
    show(f"What the change does to each population in {end}", last, headings)
    if "what_if_quantiles" in frames:
        found = frames["what_if_quantiles"].set_index(["year", "quantile", "region"]).sort_index()
        low, high = (found.xs((end, level)).loc[last["region"]] for level in (_LOW, _HIGH))
        means = frames["what_if_means"].set_index(["year", "region"]).loc[end].loc[last["region"]]
        show("The mean of that change over the replicates", means.reset_index(), headings)
        spans = low.map("{:z,.0f}".format) + " to " + high.map("{:z,.0f}".format)
        show(f"That change in {_HIGH - _LOW:.0%} of the replicates", spans.reset_index(), headings)


def _show_what_if(
    result: "xr.Dataset", frames: Frames, of: Sequence[str], diversion: float | None
) -> None:
    """The changes. A bloc stands for its members, so that nobody is counted twice."""
    named = list(_members(result, of))
    members = result["region"].values[result["bloc"] != ""] if "bloc" in result.coords else []
    years, moves = (frames[name] for name in ("what_if", "what_if_moves"))
    say(f"\n{result.attrs['question']}")
    if "targets" not in frames:
        span = f"{years['year'].min()} to {years['year'].max()}"
        _show_refusals(
            moves[~moves["region"].isin(members)], span, diversion, bool(result.attrs["intake_of"])
        )
    for place, regions in _members(result, result.attrs["intake_of"][:_LARGEST]).items():
        _show_admissions(result, place, regions)
    if "targets" in frames:
        _show_prices(result, frames["targets"])
    listed = {*named, *result.attrs["policy_of"]}
    _show_changes(
        years[~years["region"].isin(members) | years["region"].isin(listed)],
        frames,
        named,
        result.attrs["policy_of"],
    )


def show_results(
    results: "Results", frames: Frames, asked: "Asked", diversion: float | None
) -> None:
    result, of = results.projection, asked.of or ()
    _show_population(result, results.ensemble, of)
    if "case" in result.dims:
        _show_what_if(result, frames, of, diversion)
    if results.ensemble is not None:
        say(f"\n{results.ensemble.attrs['varies']}")
    if results.sensitivity is not None:
        whose = " and ".join(of or ["all regions"]) + " together" * (len(of) > 1)
        year, case = result["year"].item(-1), " after the change" * ("case" in result.dims)
        outcome = f"{asked.sensitivity} of {whose} in {year}{case}"
        _show_sensitivities(outcome, results.sensitivity["value"].item(), frames["sensitivities"])


def _show_sensitivities(outcome: str, value: float, frame: "pd.DataFrame") -> None:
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
