"""Simulations as tables of means, with intervals."""

import pandas as pd
import xarray as xr

from ..._axes import PAIR, SAMPLE
from ..._errors import InputError
from ...io import flows_frame
from ._persons import frequent_paths


def intervals(values: xr.DataArray, level: float = 0.95) -> xr.Dataset:
    """The mean over `replicate`, and the `lower` and `upper` quantiles that hold `level` of them.

    These are the spread of one outcome, not the error of the mean.
    """
    if not 0 < level < 1:
        raise InputError(f"`level` is {level}, but must be between 0 and 1, such as 0.95.")
    if "replicate" not in values.dims:
        raise InputError("Intervals need a result with `replicates`.")
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = (
        bound.drop_vars("quantile") for bound in values.quantile(tails, "replicate", skipna=False)
    )
    return xr.Dataset({"mean": values.mean("replicate"), "lower": lower, "upper": upper})


def _summary(level: float, **variables: xr.DataArray) -> xr.Dataset:
    columns = {}
    for name, values in variables.items():
        if values.sizes.get("replicate", 1) == 1:
            columns[name] = values.isel(replicate=0, drop=True, missing_dims="ignore")
        else:
            spread = intervals(values, level)
            columns |= {name: spread["mean"]} | {
                f"{name}_{end}": spread[end] for end in ("lower", "upper")
            }
    return xr.Dataset(columns)


def _tidy(summary: xr.Dataset) -> pd.DataFrame:
    if "year0" in summary.coords and "year0" not in summary.dims:
        summary = summary.expand_dims("year0")
    order = list(next(iter(summary.values())).dims)
    plain = summary.reset_coords(drop=True)
    frame = (
        plain.to_dataframe(order).reset_index()
        if order
        else plain.expand_dims("row").to_dataframe()
    )
    frame = frame.reset_index(drop=True)
    return frame.assign(**{SAMPLE: float(summary[SAMPLE])}) if SAMPLE in summary.coords else frame


def _of_histories(result: xr.Dataset, level: float) -> dict[str, pd.DataFrame]:
    by_age = {"moves": result["age_profile"], "first_moves": result["first_moves"]}
    present = {"persons": result["occupancy"]}
    mortal = {name: result[name] for name in ("deaths", "person_years") if name in result}
    if mortal:
        by_age |= {name: values.sum("residence") for name, values in mortal.items()}
        present["dead"] = result["dead"]
    frames = {
        "flows": flows_frame(_summary(level, flow=result["flows"])),
        "ages": _tidy(_summary(level, **by_age)),
        "occupancy": _tidy(_summary(level, **present)).rename(columns={"exact_age": "age"}),
    }
    if "move" in result.dims:
        by = next((str(dim) for dim in result["flows"].dims[:-2] if dim != "replicate"), None)
        frames["paths"] = frequent_paths(result, by=by, top=1000)
    return frames | ({"deaths": _tidy(_summary(level, **mortal))} if mortal else {})


def _of_walk(result: xr.Dataset, level: float) -> dict[str, pd.DataFrame]:
    flows = result["flows"]
    rejected, population = result["rejected"], result["population"]
    population = population.sum([dim for dim in population.dims if dim not in flows.dims])
    by_region = {
        "arrivals": result["arrivals"].rename(destination="region"),
        "departures": result["departures"].rename(origin="region"),
        "turned_away": rejected.sum("origin").rename(destination="region"),
        "population": population.rename(destination="region"),
    }
    for name in ("refused_later", "exempt", "births", "deaths"):
        if name in result:
            by_region[name] = result[name].rename(destination="region")
    totals = _summary(level, movers=flows.sum(PAIR), rejected=rejected.sum(PAIR))
    return {
        "flows": flows_frame(_summary(level, flow=flows, rejected=rejected)),
        "regions": _tidy(_summary(level, **by_region)),
        "totals": _tidy(totals),
    }


def _by_region(result: xr.Dataset) -> dict[str, xr.DataArray]:
    flows = result["flows"]
    counts = {
        "arrivals": flows.sum("origin").rename(destination="region"),
        "departures": flows.sum("destination").rename(origin="region"),
    }
    if "occupancy" in result:
        last = result["occupancy"].isel(exact_age=-1, drop=True)
        counts["residents"] = last.rename(residence="region")
    return counts


def _effect(result: xr.Dataset, baseline: xr.Dataset, level: float) -> pd.DataFrame:
    """What differs from the baseline, replicate by replicate, so that shared noise cancels."""
    ours, theirs = result["flows"], baseline["flows"]
    alike = ours.dims == theirs.dims and ("occupancy" in result) == ("occupancy" in baseline)
    if not alike or not all(ours.get_index(dim).equals(theirs.get_index(dim)) for dim in ours.dims):
        raise InputError(
            "`baseline` must be the same kind of simulation, with the same places, groups and "
            "number of replicates."
        )
    columns, earlier = {}, _by_region(baseline)
    for name, after in _by_region(result).items():
        before = earlier[name]
        for when, values in (("before", before), ("after", after)):
            columns[f"{name}_{when}"] = _summary(level, mean=values)["mean"]
        columns |= _summary(level, **{f"{name}_change": after - before}).data_vars
    return _tidy(xr.Dataset(columns))


def simulation_tables(
    result: xr.Dataset, *, level: float = 0.95, baseline: xr.Dataset | None = None
) -> dict[str, pd.DataFrame]:
    """A simulation as tidy tables of means, with intervals where it has several replicates.

    A walk gives `flows`, `regions` and `totals`. Life histories give `flows`, `ages`, `occupancy`,
    `paths` for the first replicate and, with mortality, `deaths`.

    `baseline` is the same simulation without a policy, from the same key. The table `effect` then
    has each region's arrivals and departures, and in life histories its residents at the last age:
    `_before` the policy, `_after` it, and the `_change`.
    """
    frames = (_of_histories if "occupancy" in result else _of_walk)(result, level)
    return frames if baseline is None else frames | {"effect": _effect(result, baseline, level)}
