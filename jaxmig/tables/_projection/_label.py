"""A study's results as Datasets."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, STOCK
from ..._programs import kept_program
from .._core import fields
from ._policy import Admitted
from ._prepare import Setup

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
_BY_BIRTHPLACE = {
    "foreign_born": _FIELDS["population"],
    "stocks": ("year", *STOCK, "sex"),
    **dict.fromkeys(("outward", "returning", "onward"), _FIELDS["flows"]),
}


@kept_program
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


def labelled(setup: Setup, result: projection.Projection) -> xr.Dataset:
    variables = fields(result, _FIELDS)
    for name, values in _indicators(result).items():
        variables[name] = (
            ("year" if len(values) > len(result.flows) else "year0", "region"),
            values,
        )
    if result.layers is not None:
        layers = np.asarray(result.layers)
        known = [
            dim for dim, size in zip(("sex", "age"), layers.shape[3:], strict=True) if size > 1
        ]
        shape = layers.shape[:3] + tuple(size for size in layers.shape[3:] if size > 1)
        variables["split_flows"] = ((*_FIELDS["flows"], *known), layers.reshape(shape))
    if isinstance(result, projection.BirthplaceProjection):
        variables |= fields(result, _BY_BIRTHPLACE)
        foreign, everybody = (
            np.sum(np.asarray(x), (2, 3)) for x in (result.foreign_born, result.population)
        )
        share = foreign / np.where(everybody > 0, everybody, np.nan)
        variables["foreign_born_share"] = (("year", "region"), share)
    if result.turned_away is not None or not setup.plan.is_empty:
        refusals = np.zeros(result.flows.shape)
        refused = np.asarray(result.rejected)  # all that there is of those from abroad
        if result.turned_away is not None:
            refusals = np.asarray(result.turned_away)
            refused = refusals.sum(1)
        variables["turned_away"] = (_BY_AGE[:2], refused)
        variables["refusals"] = (_FIELDS["flows"], refusals)
    if result.from_abroad is not None:
        variables |= fields(result, dict.fromkeys(("from_abroad", "to_abroad"), _BY_AGE[:2]))
    if not setup.plan.is_empty:
        admitted = Admitted.of(result, setup.study.status_quo)
        variables["admissions"] = (_BY_AGE[:2], admitted.admissions)
        if setup.standing.blocs:
            variables["from_outside_bloc"] = (_BY_AGE[:2], admitted.from_outside)
    return setup.dataset(variables, ("year0", result.converged))


def with_blocs(setup: Setup, result: xr.Dataset) -> xr.Dataset:
    """`result` with each region's `bloc`, if there are any."""
    blocs, names = setup.plan.quotas.blocs, np.array([*map(str, setup.plan.quotas.bloc_names), ""])
    return result if blocs is None else result.assign_coords(bloc=("region", names[blocs]))


def with_past(setup: Setup, result: xr.Dataset) -> xr.Dataset:
    """`result` with the moves that were estimated from the stocks, in persons over each period."""
    if (past := setup.past) is None:
        return result
    outward, returning, moving_on, moved_on = (
        np.diff(past.years)[:, None, None] * np.sum(x, 1)
        for x in (past.outward, past.returning, past.moving_on, past.moved_on)
    )
    dims = ("past_year0", "region")
    return result.assign(
        past_immigrants=(dims, (outward + moved_on).sum(1) + returning.sum(2)),
        past_emigrants=(dims, (returning + moving_on).sum(1) + outward.sum(2)),
    ).assign_coords(
        past_year0=list(past.years[:-1]), past_year1=("past_year0", list(past.years[1:]))
    )


def flows_by_age(result: xr.Dataset) -> xr.DataArray:
    """A projection's moves by origin, destination, sex and age.

    For 200 countries this takes 13 MB a five-year period, so select the `year0` first.
    """
    emigrants = result["emigrants"].rename(region="origin")
    flows = result.get("split_flows", result["flows"])
    unknown = [dim for dim in ("sex", "age") if dim not in flows.dims]
    shares = (emigrants / emigrants.sum(unknown)).fillna(0)
    return (flows * shares).rename("flow").assign_attrs(result.attrs)
