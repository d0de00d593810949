"""A projection, or what a change of quota does to it, in four to eight panels."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from ..._errors import worded
from .._bars import corridors, substitution
from .._figure import panels
from .._lines import fan, lines
from .._pyramid import pyramid
from .._style import footnote, from_zero
from .._subject import asking, bare, heading, subject

_CHANGES = {
    "working_age": ("working ages", "Persons of 15-64"),
    "population": ("population", "Persons"),
    "support_ratio": ("support ratio", "Persons of 15-64 for each of 65+"),
    "foreign_born": ("foreign-born", "Persons"),
}
_PLACES = 4  # rows of panels
_NAMED = 8  # lines in a panel


def projection(result: xr.Dataset, ensemble: xr.Dataset | None, of: Sequence[str] | None) -> Axes:
    """Populations, immigrants and ages of each place `of`, and their last period's corridors."""
    if "case" in result.dims:
        return _what_if(result.isel(scenario=0, missing_dims="ignore"), ensemble, of)
    first, final = (int(year) for year in result["year"][[0, -1]])
    title = heading(f"Projection {first}-{final}", _assumed(result))
    places = [[name] for name in dict.fromkeys(of or ())] or [None]
    each = 6 if "stocks" in result else 4
    # Each place has panels of its own: a row of them, if there are several.
    axes = panels(
        each * len(places), columns=2 if len(places) == 1 else each // (1 + (each > 4)), title=title
    )
    for number, place in enumerate(places):
        _one_place(bare(result), ensemble, place, axes[number * each : (number + 1) * each])
    return axes[0]


def _one_place(
    result: xr.Dataset, ensemble: xr.Dataset | None, of: Sequence[str] | None, axes: Sequence[Axes]
) -> None:
    chosen, name = _members(result, of), _name(of)
    part = result.isel(region=chosen)
    if ensemble is not None:
        _fans(ensemble.isel(region=chosen), name, axes)
        if chosen.all() and len(chosen) > 1:
            note = f"Moves cancel out in this total. Choose a region with {worded('regions')}."
            footnote(axes[0], note, more=True)
    else:
        # With several scenarios, each has a line for the regions together.
        summed = ["sex", "age", *["region"] * ("scenario" in result.dims)]
        people, arrivals = (part[key].sum(summed) for key in ("population", "immigrants"))
        lines(people, ax=axes[0], title=f"{name}: population", label="Persons")
        lines(arrivals, ax=axes[1], title=f"{name}: immigrants", label=_per_step(result))
    from_zero(axes[1])

    # The other panels show one scenario, and say which.
    part = part.isel(scenario=0, missing_dims="ignore")
    ages = part["population"].sum("region")
    pyramid(ages[-1], compare=ages[0], ax=axes[2], title=f"{name}: ages", label="Persons")
    flows = part["flows"].isel(year0=-1).drop_vars(["year0", "year1"], errors="ignore")
    title = f"{name}: corridors" if of else "Corridors"
    title += ", {}-{}".format(*result["year"].to_numpy()[-2:])
    corridors(_touching(flows, chosen), top=12, ax=axes[3], title=title, label="Moves")
    if "stocks" in result:
        _foreign_born(part, name, axes[4:])
    if ensemble is not None:
        for ax in axes[2:]:
            footnote(ax, "This is the projection itself, not one of its replicates.", more=True)


def _blocs(result: xr.Dataset) -> list[str]:
    return (
        result["bloc"].to_numpy().tolist()
        if "bloc" in result.coords
        else [""] * result.sizes["region"]
    )


def _labels(result: xr.Dataset, of: Sequence[str] | None) -> list[str]:
    """The result's own labels for these regions or blocs."""
    known = [*result["region"].to_numpy().tolist(), *filter(None, dict.fromkeys(_blocs(result)))]
    return [known[tables.locate(worded("regions"), name, known)] for name in of or ()]


def _members(result: xr.Dataset, of: Sequence[str] | None) -> np.ndarray:
    """Whether each region is named in `of`, alone or by its bloc."""
    named, pairs = (
        set(_labels(result, of)),
        zip(result["region"].to_numpy().tolist(), _blocs(result), strict=True),
    )
    return np.array([not of or bool(named & set(pair)) for pair in pairs])


def _name(of: Sequence[str] | None) -> str:
    of = [str(name) for name in of or ()]
    if len(of) > 4:
        return f"{', '.join(of[:3])} and {len(of) - 3} more"
    return ", ".join(of or ["All regions"])


def _assumed(result: xr.Dataset, form: str = "{} {}") -> list[str]:
    """The result's subject, and the scenario and the baseline where there is one of each."""
    names = [name for name in ("scenario", "baseline") if name not in result.coords]
    return subject(result) + [form.format(k, result.attrs[k]) for k in names if k in result.attrs]


def _touching(table: xr.DataArray, chosen: np.ndarray) -> xr.DataArray:
    """The corridors that start or end in a chosen region."""
    return table.where(
        xr.DataArray(chosen, dims="origin") | xr.DataArray(chosen, dims="destination")
    )


def _per_step(result: xr.Dataset) -> str:
    return f"Moves in a {int(result['year'][1] - result['year'][0])}-year step"


def _fans(ensemble: xr.Dataset, name: str, axes: Sequence[Axes], when: str = "") -> None:
    labels = {"population": "Persons", "immigrants": _per_step(ensemble)}
    for ax, (key, label) in zip(axes, labels.items(), strict=False):
        paths = ensemble[f"{key}_replicates"].sum("region")
        fan(paths, ax=ax, title=f"{name}: {key}{when}", label=label)
        varies = ensemble.attrs.get("varies", "")
        footnote(
            ax, f"From {ensemble.sizes['replicate']:,} replicates. {varies}".strip(), more=True
        )


def _foreign_born(part: xr.Dataset, name: str, axes: Sequence[Axes]) -> None:
    foreign, people = (
        part[key].sum(["region", "sex", "age"]) for key in ("foreign_born", "population")
    )
    label = "Percent of the population"
    lines(100 * foreign / people, ax=axes[0], title=f"{name}: foreign-born", label=label)
    stocks = part["stocks"].sel(residence=part["region"].to_numpy()).sum("sex")
    abroad = stocks.where(stocks["birthplace"] != stocks["residence"], 0).sum("residence")
    lines(abroad, top=6, ax=axes[1], title=f"{name}: foreign-born by birthplace", label="Persons")


def _what_if(result: xr.Dataset, ensemble: xr.Dataset | None, of: Sequence[str] | None) -> Axes:
    """Who is turned away, where the moves go, and what changes for those regions or all."""
    if result.attrs.get("intake_of"):
        return _intakes(result, ensemble, _labels(result, of) or result.attrs["policy_of"])
    chosen = _members(result, of)
    changes = bare(tables.what_if_changes(result).sel(case="change", drop=True))
    if of:
        rows = [tables.locate(worded("regions"), name, changes["region"]) for name in of]
        shown = changes.isel(region=list(dict.fromkeys(rows)))
    else:
        # A bloc stands for its members.
        members = result["region"][result["bloc"] != ""] if "bloc" in result.coords else []
        shown = changes.isel(region=(changes["kind"] != "all") & ~changes["region"].isin(members))
    shown = shown.drop_vars("kind")
    measures = {key: words for key, words in _CHANGES.items() if key in shown}
    assumed = ["compared with no change", *_assumed(result, "{}: {}")]
    question = result.attrs.get("question") or tables.what_if_question(result.attrs["what_if"])
    fans = 0 if ensemble is None else len(of or [None])
    axes = panels(2 + len(measures) + 2 * fans, columns=2, title=asking(question, assumed))

    refusals = bare(result["refusals"].sel(case="what_if", drop=True).sum("year0"))
    span = "{}-{}".format(*result["year"].to_numpy()[[0, -1]])
    title = "Who is turned away" + f" from or by {_name(of)}" * bool(of) + f", {span}"
    label = "Refusals after the change"
    if refusals.any():
        corridors(_touching(refusals, chosen), top=12, ax=axes[0], label=label, title=title)
    else:
        leaving = shown["emigrants"].sum("year0").rename(region="destination")
        substitution(
            leaving, top=12, ax=axes[0], label="Change in emigrants", title=f"Who leaves, {span}"
        )
    arrivals = (shown["immigrants"] - shown.get("returning", 0)).sum("year0")
    label = "Change in immigrants" + ", without returning natives" * ("returning" in shown)
    title = f"{f'{_name(of)}: immigrants' if of else 'Where the moves go'}, {span}"
    substitution(
        arrivals.rename(region="destination"), top=12, ax=axes[1], label=label, title=title
    )

    # The same regions in every panel: small places would crowd the ratios.
    largest = abs(shown["working_age"].isel(year=-1)).to_numpy().argsort()[::-1][:_NAMED]
    note = "What-if less baseline"
    if shown.sizes["region"] > _NAMED:
        note += f", for the {_NAMED} places whose working ages change most"
    for ax, (key, (words, label)) in zip(axes[2:], measures.items(), strict=False):
        lines(shown[key].isel(region=largest), ax=ax, title=f"Change in {words}", label=label)
        footnote(ax, f"{note}.")
    if ensemble is not None:
        # Migration hardly changes the world's total, so by default the fans are of one place.
        for number, name in enumerate(of or [shown["region"].item(largest[0])]):
            pair = axes[2 + len(measures) + 2 * number :][:2]
            _fans(ensemble.isel(region=_members(result, [name])), name, pair, " after the change")
            from_zero(pair[1])
    return axes[0]


def _intakes(result: xr.Dataset, ensemble: xr.Dataset | None, places: Sequence[str]) -> Axes:
    """Each place's admissions a year in both cases, and what they do to its population."""
    cases = bare(tables.what_if_changes(result).isel(case=[0, 1])).drop_vars("kind")
    cases = cases.assign_coords(case=["baseline", "policy"])
    cases["admissions"] /= int(result["year"][1] - result["year"][0])
    measures = {
        "admissions": ("admissions", "Persons a year, in the step that starts then"),
        **_CHANGES,
    }
    if measures.pop("foreign_born") and "foreign_born_share" in cases:
        cases["foreign_born_share"] *= 100
        measures["foreign_born_share"] = ("foreign-born", "Percent of the population")
    shown, each = places[:_PLACES], len(measures) + (ensemble is not None)
    assumed = _assumed(result, "{}: {}")
    assumed += [f"the first {_PLACES} of {len(places)} places"] * (len(places) > _PLACES)
    columns = each if len(shown) > 1 else 2 + (each > 4)
    axes = iter(
        panels(each * len(shown), columns=columns, title=asking(result.attrs["question"], assumed))
    )
    for place in shown:
        for key, (words, label) in measures.items():
            ax = lines(
                cases[key].sel(region=place, drop=True),
                ax=next(axes),
                title=f"{place}: {words}",
                label=label,
            )
            if key == "admissions":
                from_zero(ax)
        if ensemble is not None:
            _fans(
                ensemble.isel(region=_members(result, [place])),
                place,
                [next(axes)],
                " under the policy",
            )
    return ax.figure.axes[0]  # pyright: ignore[reportPossiblyUnboundVariable]
