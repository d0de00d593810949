"""From a table of the foreign-born and a demography to the inputs of one period."""

from typing import Any

import numpy as np
import xarray as xr

from ..._axes import STOCK
from ..._checks import as_floats, check_counts
from ..._errors import InputError, listed, naming, worded
from ..._notes import finding, routine, to_check
from ...flows import with_natives
from .._core import (
    SUCCESSORS,
    Labelled,
    Merges,
    align,
    as_flows,
    as_square,
    labels_of,
    match,
    merge_labels,
    notes_of,
    require_everybody,
    sizes_of,
    to_dataset,
)
from ._demography import period_demography

# Places that WPP has on their own, and that tables of migrants have often counted within another.
_OFTEN_WITHIN = {"TWN": "CHN", "XKX": "SRB", "JEY": "CHI", "GGY": "CHI", "MAF": "GLP", "BLM": "GLP"}
_NO_COUNTRY = ("other", "unknown", "stateless", "xxx")


def as_stocks(stocks: Labelled) -> xr.DataArray:
    """Stocks by year, perhaps sex, birthplace and residence."""
    table = as_square("stocks", stocks, ("year", *STOCK), optional=("sex",))
    return table.sortby("year").drop_vars("data_type", errors="ignore")


def by_period(name: str, flows: Labelled, *, square: bool) -> xr.DataArray:
    """A flow table to set beside stocks: by `year0`, and of everybody or of one sex."""
    table = as_flows(name, flows, square=square, fill=0.0 if square else None)
    if "year0" not in table.dims:
        raise InputError(f"`{name}` must be by year0, origin and destination.")
    reason = "they are set against the whole stocks"
    require_everybody(name, table, reason, ("age", "birthplace", "type"))
    return table.astype(float)


def _sexes(table: xr.DataArray) -> list[Any]:
    return labels_of(table, "sex") if "sex" in table.dims else []


def _common_sex(stocks: xr.DataArray, people: xr.DataArray, notes: list[str]) -> str | None:
    """The sex to use where none is asked for: both together, unless one input has only one."""
    for name, table, other_name, other in (
        ("stocks", stocks, "demography", people),
        ("demography", people, "stocks", stocks),
    ):
        if _sexes(table) in (["female"], ["male"]):
            (sex,) = _sexes(table)
            if sex in _sexes(other):
                notes.append(f"Used only {sex}s, as there is no other sex in the {name}.")
                return sex
            notes.append(
                to_check(
                    f"There are only {sex}s in the {name}. Check that the same holds for the "
                    f"{other_name}, where no figures are marked {sex}."
                )
            )
    return None


def one_sex(stocks: xr.DataArray, sex: str | None) -> xr.DataArray:
    """The stocks of one sex, or of both together."""
    sexes = _sexes(stocks)
    if sex is None:
        if "both" in sexes:
            return stocks.sel(sex="both", drop=True)
        return stocks.sum("sex", skipna=False) if sexes else stocks
    if sex not in sexes:
        known = f"only for {listed(sexes)}" if sexes else "as they are not split by sex"
        raise InputError(f"The stocks have no figures for the sex {sex!r}, {known}.")
    return stocks.sel(sex=sex, drop=True)


def final_targets(merge: Merges) -> dict[Any, Any]:
    """With A=B and B=C, both go to C, whichever was given first."""
    final, sources = {}, list(merge)
    for source, target in merge.items():
        for _ in range(len(merge) + 1):
            (onward,) = match([target], sources)
            if onward is None:
                break
            target = merge[sources[onward]]
        else:
            raise InputError(f"The merge of {source} leads back to itself.")
        final[source] = target
    return final


def _merge(
    pair: xr.DataArray, people: xr.Dataset, merge: Merges, notes: list[str]
) -> tuple[xr.DataArray, xr.Dataset]:
    for source, target in final_targets(merge).items():
        places, regions = labels_of(pair, "residence"), labels_of(people, "region")
        (i,), (j,) = match([source], places), match([source], regions)
        if i is None and j is None:
            raise InputError(
                f"Cannot merge {source}: it is in neither the stocks nor the demography."
            )
        if match([target], places) == match([target], regions) == [None]:
            notes.append(
                to_check(
                    f"Made the new region {target}: it is in neither the stocks nor the "
                    "demography. Check its spelling if that is not meant."
                )
            )
        if j is not None and people.isel(region=j).to_dataarray().isnull().any():
            people, j = people.drop_isel(region=j), None
        last = pair.to_numpy()[-1]
        text, sizes = [], {}
        if j is not None:
            text, sizes = ["a population of {people:,.0f}"], {"people": people["end"][j].item()}
        if i is not None and (last[i].any() or last[:, i].any()):
            text += ["{hosted:,.0f} foreign-born and {abroad:,.0f} people abroad"]
            sizes |= {"hosted": last[:, i].sum(), "abroad": last[i].sum()}
        had = ", ".join(text) or "nobody"
        template = (
            "Merged {source} into {target}. At the end of the period, {source} had " + f"{had}."
        )
        notes.append(finding(template, source=str(source), target=str(target), **sizes))
        pair = merge_labels(pair, {source: target}, STOCK)
        pair = pair.where(~np.eye(pair.sizes["residence"], dtype=bool), 0)
        people = merge_labels(people, {source: target}, "region")
    return pair, people


def _known(people: xr.Dataset) -> list[Any]:
    whole = people.to_dataarray().notnull().all("variable").to_numpy()
    return people["region"].to_numpy()[whole].tolist()


def _migrants(pair: xr.DataArray) -> np.ndarray:
    """Each place's foreign-born plus its people abroad, at each date."""
    return pair.to_numpy().sum(1) + pair.to_numpy().sum(2)


def _reunions(pair: xr.DataArray, people: xr.Dataset) -> dict[str, str]:
    """Former states that have the stocks, while only their successors have the demography."""
    counted = pair["residence"].to_numpy()[_migrants(pair).any(0)].tolist()
    known = _known(people)
    return {
        successor: state
        for state, successors in SUCCESSORS.items()
        if state in counted and state not in known
        if all(part in known and part not in counted for part in successors)
        for successor in successors
    }


def _left_out(pair: xr.DataArray, known: np.ndarray, spare: xr.DataArray) -> list[str]:
    """Notes on the places whose demography is not `known`, and the `spare` ones without stocks."""
    places, counts = np.array(labels_of(pair, "residence"), object), pair.to_numpy()[-1]
    migrants, merge, notes = _migrants(pair)[-1], worded("`merge`"), []
    fate = worded("count as natives of where they live")
    vague = ~known & np.array([str(place).lower().startswith(_NO_COUNTRY) for place in places])
    if (lost := ~known & ~vague).any():
        notes.append(
            to_check(
                "Left out regions that have no demography, each with its foreign-born plus its "
                "people abroad: {sizes}. Those born there {fate}. To keep such a region, join it "
                "with another by {merge}, or add its population, births and deaths.",
                fate=fate,
                sizes=sizes_of(places[lost], migrants[lost]),
                merge=merge,
            )
        )
    if spare.size:
        spare = spare.sortby(-spare)
        regions = labels_of(spare, "region")
        usual = [f"{x}={_OFTEN_WITHIN[x]}" for x in regions if _OFTEN_WITHIN.get(x) in places]
        notes.append(
            to_check(
                "Left out regions that have no stocks, each with its population: {sizes}. If the "
                "stocks count one of them within another region, add it to that one with {merge}"
                + (" (likely: {usual})." if usual else "."),
                sizes=sizes_of(regions, spare.to_numpy()),
                merge=merge,
                usual=usual,
            )
        )
    if vague.any():
        size = counts.sum() - counts[np.ix_(~vague, ~vague)].sum()
        notes.append(
            finding(
                "Some of the foreign-born have no stated country: {sizes}. They are {share:.1%} of "
                "the foreign-born at the end of the period, and {fate}.",
                fate=fate,
                sizes=sizes_of(places[vague], migrants[vague]),
                share=size / max(counts.sum(), 1),
            )
        )
    if not known.all():
        size = counts.sum() - counts[np.ix_(known, known)].sum()
        notes.append(
            routine(
                f"In all, {size:,.0f} of the {counts.sum():,.0f} foreign-born at the end of the "
                "period were left out for lack of demography."
            )
        )
    return notes


def _at_one_date(pair: xr.DataArray, kept: np.ndarray) -> list[str]:
    """Notes on the places whose migrants would all seem to arrive or leave within the period."""
    places, notes = np.array(labels_of(pair, "residence"), object), []
    migrants, hosted = _migrants(pair), pair.to_numpy().sum(1)
    if (half := kept & ~migrants.all(0)).any():
        notes.append(
            to_check(
                "These regions have migrants at one date only, so all of them count as moves: "
                "{sizes}. If a state split or united, join its parts with {merge}.",
                sizes=sizes_of(places[half], migrants.sum(0)[half]),
                merge=worded("`merge`"),
            )
        )
    if (lapsed := kept & ~half & hosted.any(0) & ~hosted.all(0)).any():
        notes.append(
            finding(
                "These regions have foreign-born at one date only, so all of them count as moves: "
                "{sizes}.",
                sizes=sizes_of(places[lapsed], hosted.sum(0)[lapsed]),
            )
        )
    return notes


def _shared(pair: xr.DataArray, people: xr.Dataset, notes: list[str]) -> list[Any]:
    """The places that have stocks and a whole demography. The rest go into the notes."""
    places, regions = np.array(labels_of(pair, "residence"), object), _known(people)
    migrants, found = _migrants(pair), match(places, regions)
    known = np.array([i is not None for i in found], bool)
    kept = known & migrants.any(0)
    if kept.sum() < 2:
        first, last = labels_of(pair, "year")
        raise InputError(
            f"Fewer than two regions have migrants in the stocks ({listed(places.tolist(), 3)}) "
            f"and a population, births and deaths from {first} to {last} ({listed(regions, 3)})."
        )
    used = {i for i, keep in zip(found, kept, strict=True) if keep}
    spare = people["end"].sel(region=[x for i, x in enumerate(regions) if i not in used])
    notes += _left_out(pair, known, spare) + _at_one_date(pair, kept)
    return places[kept].tolist()


def period_stocks(
    stocks: Labelled,
    demography: xr.Dataset,
    start: int,
    end: int,
    *,
    sex: str | None = None,
    merge: Merges | None = None,
) -> xr.Dataset:
    """One period's input for `flows_from_stocks`, over the places with stocks and demography.

    The natives are the population less the foreign-born; a diagonal in `stocks` is not used.
    Where the stocks have Serbia and Montenegro, or Czechoslovakia, and the demography has only
    their successors, those are merged.

    Args:
        stocks: The foreign-born by year, perhaps sex, birthplace and residence.
        demography: As `jaxmig.io.read_demography` gives it.
        start: The first year, which the stocks must have.
        end: The last year, likewise.
        sex: "female" or "male". Default: both together.
        merge: Places to add into others, such as `{"TWN": "CHN"}`.

    Returns:
        `start` and `end` by birthplace and residence, and `births` and `deaths` by residence. The
        notes give everything dropped, merged or adjusted, with its size.
    """
    table, notes = as_stocks(stocks), []
    only = _sexes(table)[0] if _sexes(table) in (["female"], ["male"]) else None
    sex = sex or _common_sex(table, demography["population"], notes)
    table = one_sex(table, sex)
    years = labels_of(table, "year")
    if start not in years or end not in years or end <= start:
        raise InputError(
            f"The stocks have no period {start} to {end}; their years are {listed(years, 40)}."
        )
    pair = table.sel(year=[start, end])
    people = period_demography(demography, start, end, sex=sex)
    notes += notes_of(people)
    places = labels_of(pair, "residence")
    with naming(year=[start, end], birthplace=places, residence=places):
        check_counts("stocks", pair.data, ("year", *STOCK))
    own = np.eye(len(places), dtype=bool)
    if (given := pair.to_numpy()[-1][own].sum()) > 0:
        notes.append(
            finding(
                "Replaced the stocks' diagonal ({given:,.0f} natives at the end of the period) "
                "by the population less the foreign-born.",
                given=given,
            )
        )
    pair, people = _merge(pair.where(~own, 0), people, merge or {}, notes)
    pair, people = _merge(pair, people, _reunions(pair, people), notes)
    places = _shared(pair, people, notes)
    pair = pair.sel(birthplace=places, residence=places)
    on = {
        name: align("demography", v, extra="ignore", region=places).data
        for name, v in people.items()
    }
    result: dict[str, Any] = {name: ("residence", on[name]) for name in ("births", "deaths")}
    for name, year, abroad in zip(("start", "end"), (start, end), pair.to_numpy(), strict=True):
        with naming(residence=places):
            check_counts(f"the population of {year}", on[name], ["residence"])
        foreign = abroad.sum(0)
        if foreign.sum() > on[name].sum():
            raise InputError(
                f"The stocks of {year} have {foreign.sum():,.0f} foreign-born, but the population "
                f"is only {on[name].sum():,.0f} in all. Give both in persons, not in thousands."
            )
        if (over := np.flatnonzero(foreign > on[name])).size:
            notes.append(
                finding(
                    "In {years} some regions have more foreign-born than people. Their "
                    "foreign-born were scaled down to the population, by: {cuts}.",
                    years=[year],
                    cuts=sizes_of([places[i] for i in over], (foreign - on[name])[over]),
                )
            )
        full = with_natives(*as_floats(stocks=abroad, population=on[name]))
        result[name] = (STOCK, np.asarray(full))
    coords = {"birthplace": places, "residence": places, "year0": start, "year1": end}
    coords |= {"sex": sex or only} if sex or only else {}
    return to_dataset(result, coords, converged=None, notes=notes)
