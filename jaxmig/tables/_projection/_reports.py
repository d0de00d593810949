"""A projection's results as tidy tables."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from ...io import flows_frame
from ._project import flows_by_age

_SHORT = {"origin": "orig", "destination": "dest"}
_KEYS = ("year0", "region", "orig", "dest", "sex", "age", "term")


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
            frame = _tidy(array.to_dataset("measure"))
            frame = frame.rename(columns=_SHORT | {"mortality_age": "age"})
            if {"orig", "dest"} <= set(frame):
                frame = frame.loc[frame["orig"] != frame["dest"]]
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


def projection_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The result of `project`, `projection_sensitivity` or `projection_ensemble` as tidy frames.

    | From | Frame | A row for each |
    |---|---|---|
    | `project` | population | year, region, sex and age |
    | | flows | period and corridor |
    | | events | period, region, sex and age |
    | | indicators | year and region |
    | | accounts | period and region |
    | `projection_sensitivity` | sensitivities | parameter, largest elasticity first |
    | `projection_ensemble` | indicator_quantiles, account_quantiles | quantile, time and region |
    """
    result = result.drop_vars("converged", errors="ignore")
    if "measure" in result.dims:
        return {"sensitivities": _sensitivities(result)}
    if "quantile" in result.dims:
        return {
            "indicator_quantiles": _by_time(result, "year", "quantile"),
            "account_quantiles": _by_time(result, "year0", "quantile"),
        }
    return {
        "population": _tidy(result[["population"]]),
        "flows": _flows(result["flows"]),
        "events": _tidy(result[["deaths", "emigrants", "immigrants", "person_years"]]),
        "indicators": _by_time(result, "year", "scenario"),
        "accounts": _by_time(result, "year0", "scenario"),
    }


def flows_by_age_frames(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The rows of `flows_by_age` that are not zero, a scenario and a period at a time."""
    several = "scenario" in result.dims
    for i in range(result.sizes.get("scenario", 1)):
        one = result.isel(scenario=[i]) if several else result
        for period in range(result.sizes["year0"]):
            frame = _flows(flows_by_age(one.isel(year0=[period])))
            yield frame.loc[frame["flow"] > 0]
