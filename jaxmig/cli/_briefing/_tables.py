"""The tables that `project` writes for a briefing: the past, WPP's path and the assumptions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ... import io, tables
from ..._axes import PAIR, SPLITS
from ._names import place_names

SINCE = 1990  # the first year of the UN's stocks
_SAME_PLACE = 0.02  # by which two populations may differ, and still be those of one place
_COUNTS = ("population", "working_age", "aged_65", "foreign_born", "immigrants", "emigrants")


def _rows(data: xr.Dataset, *dims: str) -> pd.DataFrame:
    order = [dim for dim in ("scenario", *dims) if dim in data.dims]
    return data.reset_coords(drop=True).to_dataframe(order).reset_index()


def _on_regions(values: xr.DataArray, regions: list[Any]) -> xr.DataArray:
    """The demography's figures for the projection's regions, which may be sums of countries."""
    for level in ("area", "subregion"):
        if level in values.coords and set(regions) <= set(values[level].to_numpy().tolist()):
            countries = values.isel(region=values["is_country"].to_numpy())
            values = countries.groupby(level).sum(min_count=1).rename({level: "region"})
    values = values.reset_coords(drop=True)
    known, names = set(values["region"].to_numpy().tolist()), io.are_countries(regions)
    labels = [x if x in known or not names else io.country_code(x) or x for x in regions]
    return values.reindex(region=labels).assign_coords(region=regions)


def _reference(result: xr.Dataset, demography: xr.Dataset) -> pd.DataFrame:
    """The input's populations, for each region that is the same place there."""
    people, regions = demography["population"], result["region"].to_numpy().tolist()
    start, end = result["year"].to_numpy()[[0, -1]]
    if "year" not in people.dims or people.sizes["year"] < 2:
        return pd.DataFrame()
    people = _on_regions(people.sum("sex", skipna=False), regions)
    ages = {"population": (0, np.inf), "working_age": (15, 65), "aged_65": (65, np.inf)}
    found = xr.Dataset(
        {
            name: people.sel(age=(people["age"] >= low) & (people["age"] < high)).sum(
                "age", skipna=False
            )
            for name, (low, high) in ages.items()
        }
    ).transpose("region", "year")
    years = found["year"].to_numpy()
    theirs = np.array([np.interp(start, years, path) for path in found["population"].to_numpy()])
    ours = result["population"].isel(year=0, scenario=0, case=0, missing_dims="ignore")
    same = np.isclose(theirs, ours.sum(["sex", "age"]), _SAME_PLACE)
    found = found.isel(region=same, year=(years >= min(SINCE, start - 20)) & (years <= end))
    return _rows(found, "year", "region").dropna()


def _everybody(table: xr.DataArray) -> xr.DataArray:
    """A table added up over sex, age, birthplace of movers and type of move."""
    if "sex" in table.dims and "both" in table["sex"]:
        table = table.sel(sex="both", drop=True)
    splits = [dim for dim in table.dims if dim in SPLITS or dim == "sex"]
    kept = ("birthplace",) if "residence" in table.dims else ()
    return table.sum([dim for dim in splits if dim not in kept], min_count=1)


def _past_stocks(stocks: xr.DataArray, result: xr.Dataset) -> pd.DataFrame:
    stocks = _everybody(stocks).rename(birthplace="orig", residence="dest")
    stocks = stocks.isel(
        year=(stocks["year"] <= result["year"][0]).to_numpy(),
        dest=stocks["dest"].isin(result["region"]).to_numpy(),
    ).transpose("year", "orig", "dest")
    values = stocks.to_numpy()
    abroad = stocks["orig"].to_numpy()[:, None] != stocks["dest"].to_numpy()
    cells = np.nonzero((values > 0) & abroad)
    keys = {dim: stocks[dim].to_numpy()[i] for dim, i in zip(stocks.dims, cells, strict=True)}
    return pd.DataFrame(keys | {"stock": values[cells]})


def _gross_moves(result: xr.Dataset, flows: xr.DataArray | None) -> xr.Dataset | None:
    """The past's immigrants and emigrants: those estimated from the stocks, or the given flows."""
    if "past_immigrants" in result:
        moves = result[["past_immigrants", "past_emigrants"]]
        moves = moves.isel(scenario=0, case=0, missing_dims="ignore")
        names = [*moves.data_vars, "past_year0", "past_year1"]
        return moves.rename({name: str(name).removeprefix("past_") for name in names})
    if flows is None or not {"year0", "year1"} <= set(flows.coords):
        return None
    flows = _everybody(flows if "year0" in flows.dims else flows.expand_dims("year0"))
    if flows.ndim != 3:
        return None
    flows = flows.where(flows["origin"] != flows["destination"])
    ends = zip(("immigrants", "emigrants"), PAIR, PAIR[::-1], strict=True)
    return xr.Dataset(
        {name: flows.sum(over, min_count=1).rename({end: "region"}) for name, over, end in ends}
    )


def _past_moves(
    result: xr.Dataset, demography: xr.Dataset, flows: xr.DataArray | None
) -> pd.DataFrame:
    """Moves by period. Net migration is the demography's, whose periods may be other ones."""
    regions, start = result["region"].to_numpy().tolist(), result["year"].item(0)
    parts = [_gross_moves(result, flows)]
    if "net_migration" in demography and "year1" in demography.coords:
        net = _on_regions(demography["net_migration"], regions)
        parts.append(xr.Dataset({"net_migration": net}, {"year1": demography["year1"]}))
    frames = [
        _rows(part.reset_coords("year1"), "year0", "region").set_index(["year0", "year1", "region"])
        for part in parts
        if part is not None
    ]
    if not frames:
        return pd.DataFrame()
    rows = pd.concat(frames, axis=1).dropna(how="all").sort_index().reset_index()
    within = (rows["year0"] >= min(SINCE, start - 20)) & (rows["year1"] <= start)
    return rows.loc[within & rows["region"].isin(regions)]


def _foreign_born(result: xr.Dataset) -> pd.DataFrame:
    people = result["foreign_born"].reset_coords(drop=True)
    columns = xr.Dataset({"foreign_born": people})
    if "case" in people.dims:
        names = {"baseline": "foreign_born", "what_if": "foreign_born_what_if"}
        columns = people.to_dataset("case").rename(names)
    return _rows(columns, "year", "region", "sex", "age")


def _replicates(ensemble: xr.Dataset) -> pd.DataFrame:
    """Each replicate's counts, since the quantiles of a bloc are not the sums of its members'.

    Moves are those of the step that starts in the year. With a policy the counts are those under
    it, and `_change` is what it adds.
    """
    known = {
        str(name).removesuffix("_replicates"): values.reset_coords(drop=True)
        for name, values in ensemble.data_vars.items()
        if "replicate" in values.dims
    }
    known["aged_65"] = (known["working_age"] / known["support_ratio"]).fillna(0)
    if "support_ratio_change" in known:
        working, ratio = (known[x] - known[f"{x}_change"] for x in ("working_age", "support_ratio"))
        known["aged_65_change"] = known["aged_65"] - (working / ratio).fillna(0)
    counts = {
        name: values.rename(year0="year") if "year0" in values.dims else values
        for name, values in known.items()
        if name.removesuffix("_change") in _COUNTS
    }
    aligned = xr.align(*counts.values(), join="outer", exclude=["region", "replicate"])
    found = xr.Dataset(dict(zip(counts, aligned, strict=True))).astype(np.float32)
    return _rows(found, "replicate", "year", "region")


def _assumptions(
    result: xr.Dataset, demography: xr.Dataset, ensemble: xr.Dataset | None
) -> pd.DataFrame:
    facts = [
        (name, result.attrs[name]) for name in ("baseline", "scenario") if name in result.attrs
    ]
    facts.append(("demography", "wpp" if "last_estimate" in demography.attrs else "own"))
    for name in ("what_if", "targets", "intake_of", "unmet"):
        facts += [(name, text) for text in result.attrs.get(name, ())]
    if "case" in result.dims:
        question = result.attrs.get("question") or tables.what_if_question(result.attrs["what_if"])
        facts.append(("question", question))
    if ensemble is not None:
        facts.append(("replicates", str(ensemble.sizes["replicate"])))
        facts += [("varies", ensemble.attrs["varies"])] if "varies" in ensemble.attrs else []
    return pd.DataFrame(facts, columns=["name", "value"])


def _places(result: xr.Dataset, stocks: xr.DataArray | None) -> pd.DataFrame:
    regions = result["region"].to_numpy()
    names = place_names(regions)
    places = pd.DataFrame({"region": regions, "name": [names[str(label)] for label in regions]})
    places["bloc"] = result["bloc"].to_numpy() if "bloc" in result.coords else ""
    if stocks is None:
        return places
    if "data_type" in stocks.coords:
        places["data_type"] = places["region"].map(stocks["data_type"].to_series())
    used = stocks.isel(year=(stocks["year"] <= result["year"][0]).to_numpy()).sortby("year")
    for last in tables.one_factor_periods(_everybody(used.isel(year=slice(-2, None)))):
        places["carried_forward"] = places["region"].isin(last.one_factor)
    return places


def tables_for_briefing(
    result: xr.Dataset,
    demography: xr.Dataset,
    *,
    stocks: xr.DataArray | None = None,
    flows: xr.DataArray | None = None,
    ensemble: xr.Dataset | None = None,
) -> dict[str, pd.DataFrame]:
    """What a briefing needs besides `projection_tables`, from a projection and its inputs."""
    frames = {
        "assumptions": _assumptions(result, demography, ensemble),
        "places": _places(result, stocks),
        "reference": _reference(result, demography),
        "past_moves": _past_moves(result, demography, flows),
    }
    if stocks is not None:
        frames["past_stocks"] = _past_stocks(stocks, result)
    if "foreign_born" in result:
        frames["foreign_born"] = _foreign_born(result)
    if ensemble is not None:
        frames["replicates.parquet"] = _replicates(ensemble)
    return {name: frame.reset_index(drop=True) for name, frame in frames.items() if len(frame)}
