"""Simulations as tables: persons, episodes, frequent paths, and means with intervals."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError
from ...agents import check_positive
from ...io import flows_frame
from ._histories import DAYS


def _column(variable: xr.DataArray, values: Any = None) -> Any:
    values = variable.to_numpy() if values is None else values
    labels = variable.attrs.get("labels")
    return values if labels is None else pd.Categorical.from_codes(values, pd.Index(labels))


def _dated(born: Any, age: Any) -> np.ndarray:
    days = np.floor(np.asarray(age, float) * DAYS + 1e-6).astype("timedelta64[D]")
    return (np.asarray(born, "datetime64[D]") + days).astype("datetime64[s]")


def _part(result: xr.Dataset, rows: slice, needs: str) -> tuple[xr.Dataset, pd.DataFrame]:
    """Some persons with their moves, and the columns that have one value a person."""
    if needs not in result.dims:
        source = "`simulate` or " * (needs == "person")
        raise InputError(
            f"This result has no {needs}s. They come from {source}`simulate_histories`."
        )
    start, stop, step = rows.indices(result.sizes["person"])
    if step != 1:
        raise InputError("`rows` must be a slice without a step.")
    part = result.isel(person=rows)
    if "move" in part.dims:
        part = part.isel(move=slice(*np.searchsorted(part["move_person"], [start, stop])))
        part["move_person"] = part["move_person"] - start
    columns = {
        str(name).removeprefix("person_"): _column(variable)
        for name, variable in part.data_vars.items()
        if variable.dims == ("person",)
    }
    return part, pd.DataFrame(columns, pd.Index(columns.pop("id", range(start, stop)), name="id"))


def _by_move(part: xr.Dataset, name: str, most: int, fill: Any) -> np.ndarray:
    """A column of the moves as `[number, person]`."""
    values = part[f"move_{name}"].to_numpy()
    wide = np.full((most, part.sizes["person"]), fill, values.dtype)
    wide[part["move_number"].to_numpy() - 1, part["move_person"].to_numpy()] = values
    return wide


def _most_moves(result: xr.Dataset) -> int:
    return int(result["move_number"].to_numpy().max(initial=0))


def person_table(result: xr.Dataset, rows: slice = slice(None)) -> pd.DataFrame:
    """One row a person, for all of a simulation's persons or for a slice of them.

    A walk gives `origin`, `preference` and `residence`; over several periods the last two carry
    the year. Life histories give `origin`, the ages at the stages and at the end, the number of
    `moves`, the last `residence`, and `age_1`, `place_1` and, with births, `date_1` for each move.
    """
    part, frame = _part(result, rows, "person")
    columns: dict[str, Any] = {}
    if "move" in part.dims:
        ages = _by_move(part, "age", _most_moves(result), np.nan)
        places = _by_move(part, "destination", len(ages), -1)
        moves, origin = (places >= 0).sum(0), part["person_origin"]
        last = np.vstack([origin, places])[moves, np.arange(len(moves))]
        columns = {"moves": moves, "residence": _column(origin, last)}
        for k, (age, place) in enumerate(zip(ages, places, strict=True), 1):
            columns |= {f"age_{k}": age, f"place_{k}": _column(origin, place)}
            columns |= {f"date_{k}": _dated(frame["born"], age)} if "born" in frame else {}
    elif "year0" in part["person_residence"].dims:
        for k, year in enumerate(part["year0"].to_numpy()):
            columns[f"preference_{year}"] = _column(part["person_preference"][k])
            columns[f"residence_{year + part.attrs['width']}"] = _column(
                part["person_residence"][k]
            )
    added = pd.DataFrame(columns, frame.index)
    return pd.concat([frame.drop(columns=list(columns), errors="ignore"), added], axis=1)


def episodes(result: xr.Dataset, rows: slice = slice(None)) -> pd.DataFrame:
    """One row for each stay in a place, as event history analysis needs them.

    The columns are `id`, the person's attributes, `episode`, `residence`, `start_age`, `end_age`,
    `destination` (missing where the stay is `censored`) and, with births, the two dates.
    """
    part, persons = _part(result, rows, "move")
    mover, origin = part["move_person"].to_numpy(), part["person_origin"]
    stays = 1 + np.bincount(mover, minlength=len(persons))
    person = np.repeat(np.arange(len(persons)), stays)
    ended = np.arange(len(mover)) + mover
    place, destination = origin.to_numpy()[person], np.full(len(person), -1, origin.dtype)
    start = np.full(len(person), float(result["exact_age"][0]))
    end = persons["end_age"].to_numpy(float)[person]
    place[ended + 1] = destination[ended] = part["move_destination"]
    start[ended + 1] = end[ended] = part["move_age"]
    stages = [f"{name}_age" for name in ("attitude", "planning", "abandoned", "end")]
    frame = persons.drop(columns=stages, errors="ignore").iloc[person].reset_index()
    frame = frame.assign(
        episode=1 + np.arange(len(person)) - (np.cumsum(stays) - stays)[person],
        residence=_column(origin, place),
        start_age=start,
        end_age=end,
        destination=_column(origin, destination),
        censored=destination < 0,
    )
    if "born" not in frame:
        return frame
    return frame.assign(
        start_date=_dated(frame["born"], start), end_date=_dated(frame["born"], end)
    )


def frequent_paths(
    result: xr.Dataset, *, by: str | None = None, top: int | None = 10
) -> pd.DataFrame:
    """The most frequent sequences of places, with the mean age at each move (`age_1`, ...).

    `by` names a column of the persons within whose values to rank them. `top=None` gives all.
    """
    if top is not None:
        check_positive("top", top)
    part, persons = _part(result, slice(None), "move")
    if by is not None and by not in persons:
        raise InputError(f"The persons have no column {by}.")
    group, groups = (
        (np.zeros(len(persons), int), [None])
        if by is None
        else pd.factorize(persons[by], sort=True, use_na_sentinel=False)
    )
    labels = [str(label) for label in part["person_origin"].attrs["labels"]]
    mover, number = part["move_person"].to_numpy(), part["move_number"].to_numpy()
    # Each person ends at a node of the tree of paths, which grows by one level for each move.
    node, seen = pd.factorize(group * len(labels) + part["person_origin"].to_numpy())
    paths = [(code // len(labels), labels[code % len(labels)]) for code in seen]
    for k in range(1, _most_moves(part) + 1):
        who = mover[number == k]
        codes, seen = pd.factorize(
            node[who] * len(labels) + part["move_destination"].to_numpy()[number == k]
        )
        node[who] = len(paths) + codes
        paths += [
            (paths[a][0], f"{paths[a][1]}>{labels[b]}")
            for a, b in zip(*np.divmod(seen, len(labels)), strict=True)
        ]
    frame = pd.DataFrame(paths, columns=["group", "path"])
    frame["persons"] = np.bincount(node, minlength=len(paths))
    frame = frame[frame["persons"] > 0].sort_values(
        ["group", "persons", "path"], ascending=[True, False, True]
    )
    frame["share"] = frame["persons"] / frame.groupby("group")["persons"].transform("sum")
    frame["cumulative"] = frame.groupby("group")["share"].cumsum()
    frame = frame.groupby("group").head(top or len(frame))
    shown = np.isin(node[mover], frame.index)
    ages = (
        pd.Series(part["move_age"].to_numpy()[shown])
        .groupby([node[mover][shown], number[shown]])
        .mean()
    )
    frame = frame.join(ages.unstack().add_prefix("age_")) if len(ages) else frame
    names = np.asarray(groups)[frame.pop("group")]
    if by is not None:
        frame.insert(0, by, names)
    return frame.reset_index(drop=True)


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
    return summary.reset_coords(drop=True).to_dataframe(order).reset_index()


def simulation_tables(result: xr.Dataset, *, level: float = 0.95) -> dict[str, pd.DataFrame]:
    """A simulation as tidy tables of means, with intervals where it has several replicates.

    A walk gives `flows`, `regions` and `totals`. Life histories give `flows`, `ages`, `occupancy`
    and, for the first replicate, `paths`.
    """
    flows = result["flows"]
    if "occupancy" in result:
        by = next((str(dim) for dim in flows.dims[:-2] if dim != "replicate"), None)
        profiles = {"moves": result["age_profile"], "first_moves": result["first_moves"]}
        frames = {
            "flows": flows_frame(_summary(level, flow=flows)),
            "ages": _tidy(_summary(level, **profiles)),
            "occupancy": _tidy(_summary(level, persons=result["occupancy"])).rename(
                columns={"exact_age": "age"}
            ),
        }
        return frames | (
            {"paths": frequent_paths(result, by=by, top=1000)} if "move" in result.dims else {}
        )
    rejected, population = result["rejected"], result["population"]
    population = population.sum([dim for dim in population.dims if dim not in flows.dims])
    by_region = {
        "arrivals": result["arrivals"].rename(destination="region"),
        "departures": result["departures"].rename(origin="region"),
        "turned_away": rejected.sum("origin").rename(destination="region"),
        "population": population.rename(destination="region"),
    }
    for name in ("refused_later", "exempt"):
        if name in result:
            by_region[name] = result[name].rename(destination="region")
    totals = _summary(level, movers=flows.sum(PAIR), rejected=rejected.sum(PAIR))
    return {
        "flows": flows_frame(_summary(level, flow=flows, rejected=rejected)),
        "regions": _tidy(_summary(level, **by_region)),
        "totals": _tidy(totals if totals.coords else totals.expand_dims("row")).drop(
            columns="row", errors="ignore"
        ),
    }
