"""Projections of labelled populations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR
from ..._errors import InputError, listed
from .._core import Labelled, fields
from ._inputs import ProjectionOptions, Setup, prepare

Scenario = str | projection.Transfer | Callable[[jax.Array, jax.Array], jax.Array]

_BY_AGE = ("year0", "region", "sex", "age")
_FIELDS = {
    "population": ("year", "region", "sex", "age"),
    "births": _BY_AGE[:3],
    "deaths": _BY_AGE,
    "emigrants": _BY_AGE,
    "immigrants": _BY_AGE,
    "person_years": _BY_AGE,
    "flows": ("year0", *PAIR),
    "capped": _BY_AGE[:2],
    "shifted": _BY_AGE[:2],
    "rejected": _BY_AGE[:2],
}
_IGNORED = {
    "cemr": ["admission"],
    "cimr": ["emigration"],
    "cmig": ["emigration", "admission"],
    "mzero": ["emigration", "admission"],
}


@jax.jit
def _indicators(result: projection.Projection) -> dict[str, Any]:
    medians = result.median_ages()
    return {f"{name}_rate": rate for name, rate in result.crude_rates().items()} | {
        "median_age": medians["population"],
        "emigrant_median_age": medians["emigrants"],
        "immigrant_median_age": medians["immigrants"],
        "working_age": result.aged(15, 65),
        "support_ratio": result.support_ratio(),
    }


def note_unused(setup: Setup, scenario: Scenario) -> None:
    """Note the paths that a named scenario does not look at."""
    for name in _IGNORED.get(scenario, ()) if isinstance(scenario, str) else ():
        if np.any((setup.arguments | setup.members)[name] != 1):
            setup.notes.append(f"The {name} path has no effect under {scenario}.")


def run(setup: Setup, scenario: Scenario, name: str | None = None) -> projection.Projection:
    """Project one scenario, and note where it was capped."""
    if setup.members:
        raise InputError(f"{listed(setup.members)} has replicates. Use projection_ensemble.")
    with setup.naming():
        result = projection.project(**setup.arguments, scenario=scenario)
    note_unused(setup, scenario)
    name = name or (scenario if isinstance(scenario, str) else "The scenario")
    for counts, what in (
        (result.capped, "asks for more emigrants than there are: capped {:,.0f} moves"),
        (result.shifted, "empties some age groups: took from other ages {:,.0f} moves"),
    ):
        if (moves := np.asarray(counts)).any():
            largest = [
                setup.vital.regions[i] for i in np.argsort(-moves.sum(0)) if moves[:, i].any()
            ]
            setup.notes.append(
                f"{name} {what.format(moves.sum())} out of {listed(largest, 20)}, first in the "
                f"step from {setup.vital.years[moves.any(1).argmax()]}."
            )
    return result


def _labelled(setup: Setup, result: projection.Projection) -> xr.Dataset:
    variables = fields(result, _FIELDS)
    for name, values in _indicators(result).items():
        variables[name] = (
            ("year" if len(values) > len(result.flows) else "year0", "region"),
            values,
        )
    return setup.dataset(variables, ("year0", result.converged))


def project(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    *,
    scenario: Scenario | Sequence[Scenario] | Mapping[str, Scenario] = "hmean",
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """`jaxmig.project` on labelled data, for the regions of the flows and under their names.

    Args:
        demography: As from `io.read_wpp`: `population` by region, sex, age and optionally year;
            `death_rate` (or `mortality`) and `fertility` by age; optionally `sex_ratio`. The rates
            may also be by year0, region and (death rates) sex. Ages are the groups' starts.
        flows: A flow table. Without it nobody moves.
        scenario: As in `jaxmig.project`. A list of names, or a dict from labels to scenarios,
            gives a first dimension `scenario`.
        **options: See `ProjectionOptions`.

    Returns:
        The fields of `Projection`; the crude `birth_rate`, `death_rate`, `emigration_rate` and
        `immigration_rate`; `median_age`, `emigrant_median_age` and `immigrant_median_age`;
        `working_age` (15 to 64) and `support_ratio` (those for each person of 65 or more).
    """
    setup = prepare(demography, flows, options)
    if isinstance(scenario, Sequence) and not isinstance(scenario, str):
        scenario = {x if isinstance(x, str) else str(i): x for i, x in enumerate(scenario)}
    if not isinstance(scenario, Mapping):
        return _labelled(setup, run(setup, scenario))
    if not scenario:
        raise InputError("`scenario` is empty. Name at least one.")
    results = [_labelled(setup, run(setup, one, name)) for name, one in scenario.items()]
    joined = xr.concat(results, "scenario", data_vars="all").assign_coords(scenario=list(scenario))
    return joined.assign_attrs(results[-1].attrs)


def flows_by_age(result: xr.Dataset) -> xr.DataArray:
    """A projection's moves by origin, destination, sex and age.

    For 200 countries this takes 13 MB a five-year period, so select the `year0` first.
    """
    emigrants = result["emigrants"].rename(region="origin")
    shares = (emigrants / emigrants.sum(["sex", "age"])).fillna(0)
    return (result["flows"] * shares).rename("flow").assign_attrs(result.attrs)
