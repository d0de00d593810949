"""A projection's results as tidy tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ...io import flows_frame
from ._label import flows_by_age
from ._what_if import replicate_changes, what_if_changes, with_change

_SHORT = {"origin": "orig", "destination": "dest"}
_GOALS = ("target", "reached", "price")
_KEYS = ("year0", "region", "birthplace", "residence", "orig", "dest", "sex", "age", "term")


def _tidy(data: xr.Dataset) -> pd.DataFrame:
    widest = max(data.data_vars.values(), key=lambda array: array.ndim)
    return data.reset_coords(drop=True).to_dataframe(list(widest.dims)).reset_index()


def _flows(flows: xr.DataArray) -> pd.DataFrame:
    frame = flows_frame(flows.rename("flow"))
    keys = [_SHORT.get(str(dim), dim) for dim in flows.dims]
    return frame[keys + [column for column in frame if column not in keys]]


def _sensitivities(result: xr.Dataset) -> pd.DataFrame:
    parts = []
    for name, array in result.data_vars.items():
        if "measure" in array.dims:
            measures = array.to_dataset("measure")
            frame = _tidy(measures) if measures.dims else array.to_series().to_frame().transpose()
            frame = frame.rename(columns=_SHORT | {"mortality_age": "age"})
            if {"orig", "dest"} <= set(frame):
                frame = frame.loc[frame["orig"] != frame["dest"]]
            for place in {"residence", "dest"} & set(frame) if "birthplace" in frame else ():
                frame = frame.loc[
                    (frame["birthplace"] != frame[place]) & (frame["derivative"] != 0)
                ]
            whole = {key: "Int64" for key in ("year0", "age") if key in frame}
            parts.append(frame.astype(whole).assign(parameter=str(name)))
    joined = pd.concat(parts, ignore_index=True)
    columns = ["parameter", *(key for key in _KEYS if key in joined), "derivative", "elasticity"]
    return joined.sort_values("elasticity", key=abs, ascending=False, ignore_index=True)[columns]


def _by_time(result: xr.Dataset, time: str, first: str) -> pd.DataFrame:
    """The variables by `time` and region, added up over sex and age."""
    shape = {time, "region", "sex", "age", first}
    names = [name for name, array in result.data_vars.items() if set(array.dims) <= shape]
    inner = [dim for dim in ("sex", "age") if dim in result.dims]
    return _tidy(result[names].sum(inner, skipna=False))


def _stocks(stocks: xr.DataArray) -> pd.DataFrame:
    """The foreign-born, as `jaxmig flows` reads them."""
    frame = _where(
        xr.Dataset({"stock": stocks}), (stocks > 0) & (stocks["birthplace"] != stocks["residence"])
    )
    return frame.rename(columns={"birthplace": "orig", "residence": "dest"})


def _where(data: xr.Dataset, kept: xr.DataArray) -> pd.DataFrame:
    """The rows of the cells that are kept. The variables have the dimensions of `kept`."""
    cells = np.nonzero(kept.to_numpy())
    keys = {
        _SHORT.get(str(d), d): kept[d].to_numpy()[i] for d, i in zip(kept.dims, cells, strict=True)
    }
    values = {name: x.transpose(*kept.dims).to_numpy()[cells] for name, x in data.data_vars.items()}
    return pd.DataFrame(keys | values)


def _side_by_side(changes: xr.Dataset, time: str) -> pd.DataFrame:
    """For each measure by `time`, a column of the baseline, of the what-if and of the change."""
    columns = {
        f"{name}{'' if case == 'baseline' else '_' + case}": array.sel(case=case, drop=True)
        for name, array in changes.data_vars.items()
        if time in array.dims
        for case in changes["case"].to_numpy().tolist()
    }
    frame = _tidy(xr.Dataset(columns))
    kinds = dict(zip(changes["region"].to_numpy(), changes["kind"].to_numpy(), strict=True))
    frame.insert(list(frame).index("region") + 1, "kind", frame["region"].map(kinds))
    return frame


def _what_if(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    changes = what_if_changes(result)

    def cases(name: str) -> xr.Dataset:
        return with_change(result[[name]].reset_coords(drop=True))[name].to_dataset("case")

    flows = cases("flows").assign(turned_away=result["refusals"].sel(case="what_if", drop=True))
    frames = {
        "what_if": _side_by_side(changes, "year"),
        "what_if_moves": _side_by_side(changes, "year0"),
        "what_if_flows": _where(flows, (flows["change"] != 0) | (flows["turned_away"] > 1e-6)),
        "what_if_population": _tidy(cases("population")),
    }
    if "stocks" in result:
        frames["what_if_stocks"] = _stocks(result["stocks"].sel(case="what_if", drop=True))
    return frames


def _targets(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The admissions of each step that meet the targets, and each target with its price."""
    admissions = result["admissions"].isel(region=result["steered"].to_numpy())
    cases = {"admissions": "what_if", "baseline": "baseline"}
    policy = _tidy(
        xr.Dataset({name: admissions.sel(case=case, drop=True) for name, case in cases.items()})
    )
    policy.insert(1, "year1", policy["year0"] + int(result["year"][1] - result["year"][0]))
    names = ("goal_year", "goal_region", "goal_measure", *_GOALS)
    targets = pd.DataFrame({name.removeprefix("goal_"): result[name].to_numpy() for name in names})
    return {"policy": policy.rename(columns={"region": "dest"}), "targets": targets}


def projection_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The result of `project`, `projection_sensitivity` or `projection_ensemble` as tidy frames.

    | From | Frame | A row for each |
    |---|---|---|
    | `project` | population | year, region, sex and age |
    | | flows | period and corridor |
    | | events | period, region, sex and age |
    | | indicators | year and region |
    | | accounts | period and region |
    | with stocks | stocks | year, birthplace (orig), residence (dest) and sex |
    | with a what-if | what_if, what_if_moves | year or period, and region or bloc |
    | | what_if_flows, what_if_population, what_if_stocks | as above |
    | with a target | policy | step and region whose admissions are set |
    | | targets | goal and year |
    | `projection_sensitivity` | sensitivities | parameter, largest elasticity first |
    | `projection_ensemble` | indicator_quantiles, account_quantiles | quantile, time and region |
    | with a what-if | what_if_quantiles | quantile, year, and region or bloc |
    | | what_if_means | year, and region or bloc |
    """
    result = result.drop_vars("converged", errors="ignore").drop_dims("past_year0", errors="ignore")
    if "measure" in result.dims:
        return {"sensitivities": _sensitivities(result)}
    if "quantile" in result.dims:
        frames = {
            "indicator_quantiles": _by_time(result, "year", "quantile"),
            "account_quantiles": _by_time(result, "year0", "quantile"),
        }
        if "population_change_replicates" in result:
            drawn, levels = replicate_changes(result), result["quantile"].to_numpy()
            frames["what_if_quantiles"] = _tidy(drawn.quantile(levels, "replicate", skipna=False))
            frames["what_if_means"] = _tidy(drawn.mean("replicate", skipna=False))
        return frames
    if "case" in result.dims:
        goals = _targets(result) if "goal" in result.dims else {}
        result = result.drop_vars([*_GOALS, "steered"], errors="ignore")
        before = result.sel(case="baseline", drop=True).drop_vars(
            ["admissions", "from_outside_bloc"], errors="ignore"
        )
        return projection_tables(before) | _what_if(result) | goals
    flows = _flows(result["flows"])
    for kind in ("outward", "returning", "onward") if "stocks" in result else ():
        flows[kind] = _flows(result[kind])["flow"]
    stocks = {"stocks": _stocks(result["stocks"])} if "stocks" in result else {}
    return {
        "population": _tidy(result[["population"]]),
        "flows": flows,
        "events": _tidy(result[["deaths", "emigrants", "immigrants", "person_years"]]),
        "indicators": _by_time(result, "year", "scenario"),
        "accounts": _by_time(result, "year0", "scenario"),
        **stocks,
    }


def flows_by_age_frames(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The rows of `flows_by_age` that are not zero, a scenario and a period at a time."""
    result = result.sel(case="baseline", drop=True) if "case" in result.dims else result
    several = "scenario" in result.dims
    for i in range(result.sizes.get("scenario", 1)):
        one = result.isel(scenario=[i]) if several else result
        for period in range(result.sizes["year0"]):
            frame = _flows(flows_by_age(one.isel(year0=[period])))
            yield frame.loc[frame["flow"] > 0]
