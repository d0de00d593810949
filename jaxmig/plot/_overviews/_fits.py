"""A regression, a fusion or fitted schedules, in panels."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from ... import tables
from .._figure import panels
from .._fits import coefficients, observed_fitted, schedule

_MOST = 24  # reporters; of more, the extremes are drawn


def regression(fit: xr.Dataset) -> Axes:
    """Observed against fitted counts, beside the estimates."""
    left, right = panels(2)
    label = "flow" if "origin" in fit.dims else "count"
    observed_fitted(fit["observed"], fit["fitted"], label=label, title="Fit", ax=left)
    coefficients(tables.coefficient_table(fit), title="Estimates, with 95% intervals", ax=right)
    return left


def fusion(result: xr.Dataset) -> Axes:
    """Reports against their predictions, held out if there are such, beside the factors."""
    left, right = panels(2)
    fitted, title = result["flows"], "Reports that the model has seen"
    if "held_out_flows" in result:
        scheme = "pairs" if "pairs" in result["held_out"] else result["held_out"].item(0)
        fitted, title = result["held_out_flows"].sel(held_out=scheme, drop=True), "Held-out reports"
    reported = result["reported"].isel(source=0, drop=True)
    observed_fitted(reported, fitted, annotate=3, label="flow", title=title, ax=left)
    factors = tables.fusion_tables(result)["reporters"].sort_values("factor", ascending=False)
    if len(factors) > _MOST:
        factors = pd.concat([factors.head(_MOST // 2), factors.tail(_MOST // 2)])
    names = factors["reporter"].astype(str) + " " + factors["counts"]
    logs = factors[["factor", "lower", "upper"]].set_axis(names).map(np.log2)
    coefficients(
        logs.rename(columns={"factor": "estimate"}), title="Under- and overcounts", ax=right
    )
    right.xaxis.set_major_locator(MultipleLocator(1))
    right.xaxis.set_major_formatter(lambda power, _: f"{2**power:.2g}")
    right.set_xlabel("Count for each move that the typical reporter counts")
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
