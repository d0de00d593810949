"""The figure that sums up a result, whichever model it comes from."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from .._axes import PAIR
from .._errors import InputError
from ._overviews import _agents, _country, _fits, _flows, _measures, _projection, _quota


def overview(
    result: xr.Dataset,
    *,
    regions: Sequence[str] | None = None,
    ensemble: xr.Dataset | None = None,
    level: float = 0.95,
) -> Axes:
    """The figure that a command's `--plot` draws. Returns the axes of one of its panels.

    Args:
        result: From `tables.estimate_flows`, `flows_from_stocks`, `allocate`, `what_if`, `project`,
            a simulation, `fit_gravity`, `fit_logit`, `fit_schedule`, `fuse_flows` or
            `residual_migration`. An allocation's axes name its attribute `units`, such as
            "persons", if it has one.
        regions: For a projection, the regions to draw, or in a what-if also blocs. By default all.
        ensemble: For a projection, the result of `projection_ensemble`, which is drawn as fans.
        level: For a simulation, what the intervals hold.
    """
    names = [str(name) for name in getattr(result, "data_vars", ())]
    if "immigrants" in names and "flows" in names:
        return _projection.projection(
            result, ensemble, [regions] if isinstance(regions, str) else regions
        )
    if regions is not None or ensemble is not None:
        raise InputError("`regions` and `ensemble` go with the result of a projection.")
    if "homeward" in names:
        return _country.countries(result)
    if "net_migration" in names and "total" in names:
        return _measures.net_migration(result)
    if "applications" in names:
        return _quota.allocation(result)
    if "flows" in names and ("rejected" in names or "age_profile" in names):
        return _agents.simulation(result, level)
    if "factor" in names and "reported" in names:
        return _fits.fusion(result)
    if "peak_age" in names:
        return _fits.schedules(result)
    if "estimable" in names:
        return _fits.regression(result)
    if names and set(PAIR) <= set(result[name := "flows" if "flows" in names else names[0]].dims):
        return _flows.estimates(result, name)
    raise InputError(
        "`result` must be the Dataset of a flow estimate, an allocation, a projection, a "
        "simulation, a regression or a fitted schedule."
    )
