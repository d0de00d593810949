"""Simulated persons as tables: a row for each person, each stay or each path."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import check_option
from ..._errors import InputError
from ...agents import check_positive
from ._biograph import biograph
from ._dates import dated

# The columns of a person that are outcomes of the history, not attributes.
_AGES = [f"{name}_age" for name in ("attitude", "planning", "abandoned", "end")]


def _column(variable: xr.DataArray, values: Any = None) -> Any:
    values = variable.to_numpy() if values is None else values
    labels = variable.attrs.get("labels")
    return values if labels is None else pd.Categorical.from_codes(values, pd.Index(labels))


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


def _most_transitions(result: xr.Dataset) -> int:
    """The most moves and deaths of one person, and 1 if there are none."""
    counts = np.bincount(result["move_person"], minlength=result.sizes["person"])
    died = result["person_death_age"].notnull().to_numpy() if "deaths" in result else 0
    return int((counts + died).max(initial=1))


def _take_deaths(part: xr.Dataset, persons: pd.DataFrame) -> np.ndarray | None:
    """The ages at death, NaN for the living, taken out of `persons`. None without mortality."""
    return persons.pop("death_age").to_numpy() if "deaths" in part else None


def person_table(
    result: xr.Dataset, rows: slice = slice(None), *, layout: str = "plain"
) -> pd.DataFrame:
    """One row a person, for all of a simulation's persons or for a slice of them.

    A walk gives `origin`, `preference` and `residence`; over several periods the last two carry
    the year. Life histories give `origin`, the ages at the stages and at the end, the number of
    `moves`, the last `residence`, and `age_1`, `place_1` and, with births, `date_1` for each move.
    With mortality, `death_age` and `death_date` come last, and are missing for the survivors.

    `layout="biograph"` gives life histories as the R package Biograph takes them: `ID`, `born`,
    `start`, `end`, the covariates, the `path` with one letter for each state, and the times of the
    transitions `Tr1`, `Tr2` and so on. Times are decimal years, or ages where births have no dates.
    Death is the state X. Places whose labels are not single letters are given letters, which
    `attrs["states"]` lists, and the covariate `places` spells each path out.
    """
    check_option("layout", layout, ("plain", "biograph"))
    part, frame = _part(result, rows, "person" if layout == "plain" else "move")
    columns: dict[str, Any] = {}
    if "move" in part.dims:
        most = _most_moves(result) if layout == "plain" else _most_transitions(result)
        ages = _by_move(part, "age", most, np.nan)
        places = _by_move(part, "destination", len(ages), -1)
        death = _take_deaths(part, frame)
        if layout == "biograph":
            covariates = frame.drop(columns=["born", *_AGES], errors="ignore")
            return biograph(frame, covariates, places, ages, float(result["exact_age"][0]), death)
        moves, origin = (places >= 0).sum(0), part["person_origin"]
        last = np.vstack([origin, places])[moves, np.arange(len(moves))]
        columns = {"moves": moves, "residence": _column(origin, last)}
        for k, (age, place) in enumerate(zip(ages, places, strict=True), 1):
            columns |= {f"age_{k}": age, f"place_{k}": _column(origin, place)}
            columns |= {f"date_{k}": dated(frame["born"], age)} if "born" in frame else {}
        if death is not None:
            columns["death_age"] = death
            columns |= {"death_date": dated(frame["born"], death)} if "born" in frame else {}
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
    `destination`, `censored` and, with births, the two dates. A stay is censored where observation
    ends before it does. With mortality, `died` comes last: a stay that ends in death has no
    destination, and is not censored.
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
    death = _take_deaths(part, persons)
    died = (destination < 0) & (death is not None and ~np.isnan(death)[person])
    frame = persons.drop(columns=_AGES, errors="ignore").iloc[person].reset_index()
    frame = frame.assign(
        episode=1 + np.arange(len(person)) - (np.cumsum(stays) - stays)[person],
        residence=_column(origin, place),
        start_age=start,
        end_age=end,
        destination=_column(origin, destination),
        censored=(destination < 0) & ~died,
    )
    if "born" in frame:
        born = frame["born"]
        frame = frame.assign(start_date=dated(born, start), end_date=dated(born, end))
    return frame if death is None else frame.assign(died=died)


def frequent_paths(
    result: xr.Dataset, *, by: str | None = None, top: int | None = 10
) -> pd.DataFrame:
    """The most frequent sequences of places, with the mean age at each move (`age_1`, ...).

    `by` names a column of the persons within whose values to rank them. `top=None` gives all.
    With mortality, the last column counts those of a path who `died` in its last place.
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
    if (death := _take_deaths(part, persons)) is not None:
        frame["died"] = np.bincount(node[~np.isnan(death)], minlength=len(paths))[frame.index]
    names = np.asarray(groups)[frame.pop("group")]
    if by is not None:
        frame.insert(0, by, names)
    return frame.reset_index(drop=True)
