"""Migration between the regions of a projection and the world outside them."""

import numpy as np
import pandas as pd

from ..._errors import InputError, listed, worded
from ..._notes import to_check
from .._core import Labelled, match
from ._demography import Vital
from ._rows import ages_of, as_rows, in_force, numbers, require_distinct, sexes_of

_VALUES = ("immigrants", "emigrants", "emigration_rate")
_COLUMNS = {
    "region": ("label", "destination"),
    "sex": (),
    "age": (),
    "year0": ("year",),
    "year1": (),
    "immigrants": ("immigration",),
    "emigrants": ("emigration",),
    "emigration_rate": ("emigrant_rate", "rate"),
}


def closed_to_the_world() -> str:
    return to_check(
        "These regions are closed to the rest of the world: nobody comes from abroad or goes "
        f"there. If they are not the whole world, give that migration with {worded('`abroad`')}."
    )


def _held(yearly: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Means over the years that are `covered`, `[step, region]`. Other steps repeat the last."""
    found = yearly / np.where(covered > 0, covered, 1)[..., None, None]
    for step in range(1, len(found)):
        found[step, covered[step] == 0] = found[step - 1, covered[step] == 0]
    return found


def _before_the_start(rows: pd.DataFrame, region: np.ndarray, vital: Vital) -> np.ndarray:
    """Each row's share of its region's last `step` years, where those end by the start."""
    first, last = (rows[name].to_numpy(float) for name in ("year0", "year1"))
    end = pd.Series(last).groupby(region).transform("max").to_numpy()
    return (
        (end <= vital.years[0]) * (last - np.maximum(first, end - vital.step)).clip(0) / vital.step
    )


def read_abroad(
    table: Labelled, vital: Vital, profile: np.ndarray, length: int, notes: list[str]
) -> dict[str, np.ndarray]:
    """The fields of a `FlowBaseline`. Counts are for `length` years, unless the rows say otherwise.

    `profile` is the usual immigrants, `[region, sex, age]`.
    """
    name = worded("`abroad`")
    rows = as_rows(name, table, _COLUMNS, "immigrants")
    if "region" not in rows and len(vital.regions) == 1:
        rows["region"] = vital.regions[0]
    if "region" not in rows or not set(_VALUES) & set(rows) or set(_VALUES[1:]) <= set(rows):
        raise InputError(
            f"{name} needs the columns region and immigrants, and may have either emigrants or "
            "emigration_rate, and any of year0, year1, sex and age."
        )
    require_distinct(name, rows, _VALUES)
    found = match(rows["region"], vital.regions)
    if unknown := [x for x, i in zip(rows["region"], found, strict=True) if i is None]:
        raise InputError(
            f"{name} names {listed(dict.fromkeys(unknown))}, which is not among "
            f"{listed(vital.regions)}."
        )
    places = (np.array(found)[:, None] == np.arange(len(vital.regions))).astype(float)
    if not places.any(0).all():
        lacking = listed(np.array(vital.regions, object)[~places.any(0)])
        notes.append(
            to_check(f"{name} has no row for {lacking}, so nobody moves between there and abroad.")
        )
    when = in_force(rows, name, np.array(found), vital.years)
    if "year1" in rows and (past := _before_the_start(rows, np.array(found), vital)).any():
        when[:, 0] += past
        notes.append(f"The figures of {name} end before the projection, so their last ones go on.")
    first_of_period = (
        ~rows.drop(columns=[*_VALUES, "sex", "age"], errors="ignore").duplicated().to_numpy()
    )
    covered = when[first_of_period].T @ places[first_of_period]
    if np.any(late := places.any(0) & (covered[0] == 0)):
        raise InputError(
            f"{name} has no figures for {vital.regions[late.argmax()]} in the step from "
            f"{vital.years[0]}."
        )
    if "year1" in rows:
        years = (rows["year1"] - rows["year0"]).to_numpy(float)
    else:
        years = length
        notes.append(
            f"Took the counts of {name} as those of {length} years. "
            "For other periods, give it the columns year0 and year1."
        )
    sexes, ages = sexes_of(name, rows), ages_of(name, rows, vital, profile.sum((0, 1)))

    def path(column: str, per_row: np.ndarray | float, ages: np.ndarray) -> np.ndarray:
        values = per_row * numbers(name, rows, column) if column in rows else np.zeros(len(rows))
        return _held(
            np.einsum(
                "rt,rj,rs,ra->tjsa", when * values[:, None], places, sexes, ages, optimize=True
            ),
            covered,
        )

    arriving, leaving = (path(column, vital.step / years, ages) for column in _VALUES[:2])
    # A rate holds at every age of its group, and a group of the study's has the mean of its own.
    inside = (ages > 0) / np.where(ages.max(1, keepdims=True) == 1, _within(rows, ages), 1)
    rate = path("emigration_rate", 1.0, inside)
    if rate.max() > 1:
        raise InputError(
            f"The emigration_rate of {name} reaches {rate.max():g}. Give it for each person in a "
            "year, not for each 1,000."
        )
    free = tuple(axis for axis in (1, 2) if arriving.shape[axis + 1] == 1)
    shares = (profile + 1e-12) / (profile + 1e-12).sum(free, keepdims=True)
    return {"from_abroad": arriving * shares, "to_abroad": leaving, "to_abroad_rate": rate}


def _within(rows: pd.DataFrame, ages: np.ndarray) -> np.ndarray:
    """For each row, how many of the table's age groups lie in the same one of the study's."""
    if "age" not in rows:
        return np.ones((len(ages), 1))
    group = ages.argmax(1)
    return rows["age"].groupby(group).transform("nunique").to_numpy()[:, None]
