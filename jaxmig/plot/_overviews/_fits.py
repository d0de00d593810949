"""A regression, or fitted schedules, in panels."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from .._figure import panels
from .._fits import coefficients, observed_fitted, schedule


def regression(fit: xr.Dataset) -> Axes:
    """Observed against fitted counts, beside the estimates."""
    left, right = panels(2)
    label = "flow" if "origin" in fit.dims else "count"
    observed_fitted(fit["observed"], fit["fitted"], label=label, title="Fit", ax=left)
    coefficients(tables.coefficient_table(fit), title="Estimates, with 95% intervals", ax=right)
    return left


def schedules(fit: xr.Dataset) -> Axes:
    """A panel for each schedule that converged."""
    done = fit["converged"]
    fits = [fit.isel(dict(zip(done.dims, at, strict=True))) for at in np.argwhere(done.to_numpy())]
    axes = panels(len(fits))
    for one, ax in zip(fits, axes, strict=True):
        name = " ".join(str(one[dim].item()) for dim in done.dims)
        schedule(
            one["observed"],
            one["fitted"],
            lower=one["lower"],
            upper=one["upper"],
            label=fit.attrs["units"],
            title=f"{name and name + ': '}{one['parameters'].item()} parameters",
            ax=ax,
        )
    return axes[0]
