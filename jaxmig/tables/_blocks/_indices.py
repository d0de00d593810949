"""Bell's indices of a flow table and of an age profile, on labelled data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ... import calibration, measures
from ..._axes import PAIR
from ..._errors import InputError, listed, naming, worded
from ..._notes import to_check
from ...io import parse_sex, population_at
from ...schedules import RogersCastro
from .._core import (
    Labelled,
    Schedule,
    align,
    as_array,
    as_flows,
    axes_of,
    ends_of,
    labels_of,
    notes_of,
    same_people,
    to_dataset,
    values_on,
    with_former_states,
)
from .._fits._schedule_inputs import age_parts
from ._schedules import _by_age, _curve, _edges, _parameters

_YEARS = np.arange(101)  # the edges of the single years of age on which a curve is measured


def _leading(array: xr.DataArray, inner: tuple[str, ...]) -> tuple[list[Any], dict[Any, Any]]:
    """The dimensions before `inner`, and their coordinates."""
    coords = {k: c.variable for k, c in array.coords.items() if not set(c.dims) & set(inner)}
    return [dim for dim in array.dims if dim not in inner], coords


def _result(
    found: Mapping[Any, Any], like: xr.DataArray, inner: tuple[str, ...], notes: list[str]
) -> xr.Dataset:
    dims, coords = _leading(like, inner)
    variables = {name: (dims, np.array(values)) for name, values in found.items()}
    return to_dataset(variables, coords, converged=None, notes=notes)


def _ratios(p: xr.Dataset) -> dict[str, Any]:
    """The ratios by which Rogers and Castro (1981) sort schedules into families."""
    return {
        "peaking": p["mu2"],
        "child_dependency": p["a1"] / p["a2"],
        "labour_dominance": p["a2"] / p["a1"],
        "labour_asymmetry": p["lambda2"] / p["alpha2"],
        "regularity": p["alpha1"] / p["alpha2"],
    }


def _check_interval(interval: float | None) -> None:
    if interval is not None and not 0 < interval < np.inf:
        raise InputError(f"{worded('`interval`')} must be above zero years, not {interval:g}.")


def _on(name: str, value: Any, like: xr.DataArray) -> np.ndarray:
    """Persons by age and any of the other dimensions of `like`, in its shape."""
    array = as_array(name, value, ["age"], optional=[str(dim) for dim in like.dims[:-1]])
    on: dict[str, Any] = {str(dim): like[dim] for dim in array.dims}
    return align(name, array, extra="ignore", **on).variable.set_dims(like.sizes).to_numpy()


def age_indices(
    migrants: Labelled | Schedule,
    population: Labelled | None = None,
    *,
    standard: Labelled | None = None,
    min_age: float = 5,
    max_age: float = 65,
    breadth: float = 5,
    interval: float = 1,
) -> xr.Dataset:
    """The level and shape of each age profile; `jaxmig.measures.age_indices` defines the indices.

    Args:
        migrants: Counts or rates by age and any other dimensions, or a Dataset or DataFrame with
            `migrants` and `population`, or `rate`, as from `io.read_ages`. An open last group
            counts as wide as the one before. It may also be a Rogers-Castro schedule, as in
            `schedule_rates` or from `fit_schedule`, which is measured on the ages 0 to 99.
        population: Those at risk. Without it, `migrants` are rates.
        standard: A population by age, for the `standardised_intensity`.
        min_age: The peak and the slopes are sought in the groups that start at this age or above.
        max_age: They are sought in the groups that start below this age.
        breadth: Years of age on each side of the peak.
        interval: The years over which the migrants were counted, by which `gmr` is divided.

    Returns:
        A variable for each index. A schedule also has `peaking` (mu2), `child_dependency`
        (a1 / a2), `labour_dominance` (a2 / a1), `labour_asymmetry` (lambda2 / alpha2) and
        `regularity` (alpha1 / alpha2).
    """
    _check_interval(interval)
    notes, ratios = notes_of(migrants, population, standard), {}
    if isinstance(migrants, str | RogersCastro) or (
        isinstance(migrants, Mapping) and "mu2" in migrants
    ):
        if population is not None:
            raise InputError("A schedule gives rates, so it needs no `population`.")
        parameters = _parameters(migrants)
        fitted = parameters["mu2"].notnull()
        # A parameter is NaN where a schedule was not fitted, or lacks that part of the curve.
        like = fitted.expand_dims(age=_YEARS[:-1], axis=-1)
        rates, ratios = (
            np.asarray(_curve(parameters.fillna(0)).grouped(_YEARS)),
            _ratios(parameters),
        )
        rates = np.where(like, rates, np.nan)
    else:
        counts, population = age_parts(migrants, population)
        like = _by_age("migrants", counts).dropna("age", how="all")
        rates = like.to_numpy().astype(float)
        if population is None and like.name == "migrants":
            raise InputError(
                "The indices of age need rates. Give the population with the migrants."
            )
        if population is not None and like.name != "rate":
            people = _on("population", population, like)
            if (people < 0).any() or (rates[people == 0] > 0).any():
                raise InputError("`population` must be above zero at every age that has migrants.")
            rates = rates / np.where(people == 0, 1, people)
    edges, missing = _edges(like["age"], None), np.isnan(rates)
    if (partly := missing.any(-1) & ~missing.all(-1)).any():
        notes.append(
            f"Counted no migrants at the ages without a figure, in {partly.sum():,} profiles: "
            f"{listed(edges[:-1][missing[partly].any(0)].astype(int))}."
        )
    weights = None if standard is None else _on("standard", standard, like)
    with naming(age=labels_of(like, "age")):
        found = measures.age_indices(
            np.nan_to_num(rates, posinf=np.inf),
            edges,
            weights,
            min_age=min_age,
            max_age=max_age,
            breadth=breadth,
        )
    found = {name: np.where(missing.all(-1), np.nan, x) for name, x in found.items()}
    found["gmr"] = found["gmr"] / interval
    return _result(found | ratios, like, ("age",), notes)


def _at_risk(population: Labelled, table: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """The population at the start of each period, on the table's dimensions, with `origin` last."""
    if isinstance(population, xr.Dataset) and "population" in population:
        population = population["population"]
    people = as_array("population", population, ("origin",), optional=("year", "sex", "age"))
    people = people.reset_coords(
        [c for c in people.coords if c not in (*people.dims, "sex")], drop=True
    )
    if "age" in people.dims and "age" in table.coords:
        starts = np.atleast_1d(table["age"])
        if "age" in table.dims and set(starts) <= set(labels_of(people, "age")):
            groups = np.searchsorted(np.sort(starts), people["age"], side="right") - 1
            people = people.isel(age=groups >= 0).assign_coords(
                age=np.sort(starts)[groups[groups >= 0]]
            )
            people = people.groupby("age").sum(skipna=False)
        people = align("population", people, extra="ignore", age=starts)
        people = people if "age" in table.dims else people.squeeze("age", drop=True)
    elif "age" in people.dims:
        people = people.dropna("age", how="all").sum("age", skipna=False)
    if "year" in people.dims:
        if people.sizes["year"] == 1:
            people = people.squeeze("year", drop=True)
        elif "year0" not in table.coords:
            raise InputError("`population` has several years, and the flows have none. Select one.")
        else:
            years = np.atleast_1d(table["year0"]).tolist()
            people = xr.concat([population_at(people, year, notes) for year in years], "year0")
            people = people.assign_coords(year0=years)
            people = people if "year0" in table.dims else people.squeeze("year0", drop=True)
    if "sex" in people.dims:
        people = people.assign_coords(sex=[parse_sex(x) or x for x in labels_of(people, "sex")])
    elif "sex" in table.dims:
        raise InputError("The flows are by sex, so `population` must be. Or add up the flows.")

    def one(part: xr.DataArray) -> np.ndarray:
        own = people.sel({d: part[d].item() for d in ("year0", "age") if d in people.dims})
        own = as_array("population", same_people("population", own, part, notes), ("origin",))
        own = with_former_states(own.dropna("origin"), part["origin"], notes)
        return values_on("population", own, fill=np.nan, extra="ignore", origin=part["origin"])

    like = table.isel(destination=0, drop=True)
    if "age" in like.dims and "age" not in people.dims:
        like = like.isel(age=0, drop=True)
    cells = [one(like[at]) for at in np.ndindex(like.shape[:-1])]
    return like.copy(data=np.reshape(cells, like.shape))


def _decay(moves: np.ndarray, lengths: np.ndarray, notes: list[str]) -> np.ndarray:
    """The power of distance in a Poisson gravity model that meets both totals."""
    apart = ~np.eye(moves.shape[-1], dtype=bool)
    if (touching := moves[apart & (lengths == 0)].sum()) > 0:
        notes.append(
            f"The distance decay leaves out {touching:,.0f} moves over a distance of zero."
        )
    used, found = apart & (lengths > 0) & (lengths < np.inf), np.full(moves.shape[:-2], np.nan)
    logs = np.log(np.where(used, lengths, 1))[..., None]
    for at in np.ndindex(found.shape):
        if moves[at][used[at]].any():
            found[at] = calibration.fit_gravity(moves[at], logs[at], mask=used[at]).coefficients[0]
    return found


def _of_ages(
    table: xr.DataArray,
    people: xr.DataArray,
    standard: Labelled | None,
    interval: float | None,
    notes: list[str],
) -> xr.Dataset:
    """The age indices of all migrants together, with the gross migraproduction rate by the year."""
    at_risk = people.sum("origin").transpose(..., "age")
    if standard is None:
        standard = (at_risk / at_risk.sum("age")).mean(at_risk.dims[:-1]).reset_coords(drop=True)
        notes.append("The standard population is the mean age structure of all the tables.")
    found = age_indices(table.sum(PAIR).drop_attrs(), at_risk.drop_attrs(), standard=standard)
    if interval is not None:
        return found.assign(gmr=found["gmr"] / interval)
    if ends_of(table):
        return found.assign(gmr=found["gmr"] / (table["year1"] - table["year0"]))
    notes.append(
        to_check(
            "The gross migraproduction rate takes the flows to be those of one year. If they cover "
            f"more, give {worded('`interval`')}, or say when each period ends in a column year1."
        )
    )
    return found


def migration_indices(
    flows: Labelled,
    population: Labelled | None = None,
    distance: Labelled | None = None,
    *,
    standard: Labelled | None = None,
    interval: float | None = None,
) -> xr.Dataset:
    """Bell's indices of each period and sex; `jaxmig.measures.migration_indices` defines them.

    A region counts in the periods in which it has flows, or in all if it never has any.

    Args:
        flows: A flow table. The moves within a region are left out.
        population: Persons by region and perhaps by year, sex and age, or a Dataset that has them.
            Each period takes those of its first year.
        distance: By origin and destination, and perhaps by year0. It also gives `distance_decay`,
            the coefficient of its logarithm in a Poisson gravity model that meets both totals.
        standard: A population by age, for the `standardised_intensity`. Default: the mean age
            structure of the periods and sexes.
        interval: The years that the flows cover, by which `gmr` is divided. Default: each period's
            length where the flows have `year1`, and otherwise 1.

    Returns:
        The number of `regions`, and a variable for each index. Flows and a population that are both
        by age also give those of `age_indices`.
    """
    _check_interval(interval)
    table = as_flows("flows", flows, keep=("sex", "age")).astype(float)
    table = table.transpose(*(d for d in ("year0", "sex", "age") if d in table.dims), *PAIR)
    notes, on = notes_of(table, population, distance), {d: axes_of(table)[d] for d in PAIR}
    within = np.eye(len(on["origin"]), dtype=bool)
    whole = table.sum("age", min_count=1) if "age" in table.dims else table
    exists = (whole > 0).any("origin").to_numpy() | (whole > 0).any("destination").to_numpy()
    if "sex" in whole.dims:
        exists = exists | exists.any(-2, keepdims=True)
    exists |= ~exists.reshape(-1, len(within)).any(0)
    moves = np.where(within | ~(exists[..., None] & exists[..., None, :]), 0, whole)
    people, lengths, of_ages = None, None, {}
    if population is not None:
        at_risk = _at_risk(population, table, notes)
        present = xr.DataArray(exists, dims=whole.dims[:-1])
        unknown = (at_risk.isnull() & present).any([d for d in at_risk.dims if d != "origin"])
        if unknown.any():
            raise InputError(
                f"`population` has no figure for {listed(at_risk['origin'].values[unknown])}."
            )
        at_risk = at_risk.where(present, 0)
        people = (at_risk.sum("age") if "age" in at_risk.dims else at_risk).to_numpy()
        if "age" in at_risk.dims:
            of_ages = _of_ages(table.where(~within, 0), at_risk, standard, interval, notes)
        if (moves.sum((-2, -1)) > people.sum(-1)).any():
            notes.append(
                to_check(
                    "There are more migrants than people. If the populations are in thousands or "
                    f"millions, {worded('multiply them')}."
                )
            )
    if standard is not None and not of_ages:
        raise InputError("`standard` needs flows and a population that are both by age.")
    if distance is not None:
        given = as_array("distance", distance, PAIR, optional=("year0",))
        periods: dict[str, Any] = (
            {"year0": np.atleast_1d(whole["year0"])}
            if "year0" in given.dims and "year0" in whole.coords
            else {}
        )
        given = align("distance", given, fill=np.nan, extra="ignore", **on, **periods)
        if "year0" in given.dims and "year0" not in whole.dims:
            if given.sizes["year0"] > 1:
                raise InputError(
                    "`distance` has several years, and the flows have none. Select one."
                )
            given = given.squeeze("year0")
        lengths = given.variable.set_dims(whole.sizes).to_numpy().astype(float)
        if (lost := np.nansum(moves[np.isnan(lengths)])) > 0:
            if lost == np.nansum(moves):
                raise InputError("`distance` has none of the corridors with migrants.")
            notes.append(
                f"The distances leave out {lost:,.0f} of the {moves.sum():,.0f} moves, whose "
                "corridors have none."
            )
    with naming(**on, region=on["origin"]):
        indices = measures.migration_indices(moves, people, lengths, regions=exists.sum(-1))
    found: dict[str, Any] = {"regions": exists.sum(-1)}
    for name, values in indices.items():
        found[name] = values
        if name == "median_distance" and lengths is not None:
            found["distance_decay"] = _decay(moves, lengths, notes)
    return _result(found | dict(of_ages), whole, PAIR, notes)
