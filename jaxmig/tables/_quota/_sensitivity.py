"""Jacobians and sweeps of an allocation, on labelled tables."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from ... import quota as arrays
from ..._axes import PAIR
from ..._batching import Devices, Progress
from ..._checks import check_option
from ..._errors import InputError
from ...quota import OUTCOMES
from .._core import Groups, Labelled, Values, fields, to_dataset
from ._allocate import AllocationOptions, Problem


class BatchOptions(AllocationOptions, total=False):
    """The options of `jaxmig.quota.sensitivity` that need no labels."""

    rule: str
    chunk_size: int | None
    devices: Devices


class SweepOptions(BatchOptions, total=False):
    """The options of `jaxmig.quota.sweep` that need no labels."""

    tables: bool
    progress: Progress | None


def quota_sensitivity(
    population: Values,
    preferences: Labelled,
    quota: Values | None,
    *,
    of: str = "arrivals",
    wrt: str = "quota",
    elasticity: bool = False,
    blocs: Groups | None = None,
    **options: Unpack[BatchOptions],
) -> xr.DataArray:
    """The Jacobian or the elasticities of an outcome; see `jaxmig.quota.sensitivity`.

    The inputs are those of `allocate`. The result has the dimensions of the outcome, then
    `wrt_origin` or `wrt_destination` or both. A shared quota appears once, under its bloc's name.
    """
    check_option("of", of, tuple(OUTCOMES))
    if "along" in options:
        raise InputError("`along` takes an array: use `jaxmig.quota.sensitivity`.")
    problem = Problem.build(population, preferences, quota, blocs, options)
    slope = problem.call(arrays.sensitivity, of=of, wrt=wrt, elasticity=elasticity)
    quotas = problem.quotas
    axes = {"quota": quotas.dims, "utility": PAIR[1:], "cost": PAIR, "population": PAIR[:1]}
    varied = axes.get(wrt, PAIR[: np.ndim(problem.options["diversion"])])
    dims = [*OUTCOMES[of], *(f"wrt_{dim}" for dim in varied)]
    coords: dict[str, Any] = dict.fromkeys(dims, quotas.regions)
    if wrt == "quota" and quotas.pools is not None:
        coords["wrt_destination"] = holders = list(dict.fromkeys(quotas.holders))
        member = np.array([[own == holder for holder in holders] for own in quotas.holders], float)
        # A place does the same whichever member adds it, while the members' elasticities add up.
        slope = slope @ (member if elasticity else member / member.sum(0))
    name = "elasticity" if elasticity else "derivative"
    attrs = {"of": of, "wrt": wrt, "notes": problem.notes}
    return xr.DataArray(np.array(slope), coords, dims, name, attrs)


def quota_sweep(
    population: Values,
    preferences: Labelled,
    quotas: Labelled,
    *,
    blocs: Groups | None = None,
    **options: Unpack[SweepOptions],
) -> xr.Dataset:
    """`allocate` for quotas that also have the dimension `scenario`; see `jaxmig.quota.sweep`."""
    problem = Problem.build(population, preferences, quotas, blocs, options, ("scenario",))
    if not problem.quotas.leading:
        raise InputError("`quotas` needs a dimension named scenario. For one, use `allocate`.")
    result = problem.call(arrays.sweep)
    dims = {
        **dict.fromkeys(("arrivals", "rejected", "turned_away", "population"), PAIR[1:]),
        **dict.fromkeys(("unfilled", "shadow_price"), problem.quotas.dims),
        "divergence": (),
        "departures": PAIR[:1],
        **({} if result.table is None else {"table": PAIR}),
    }
    variables = fields(result, dims) | {"quota": (problem.quotas.dims, problem.quotas.places)}
    status = {"converged": ((), result.converged), "notes": problem.notes}
    return to_dataset(variables, problem.coords, leading=["scenario"], **status)
