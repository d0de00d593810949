"""A regression, a fusion or fitted schedules, in panels."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ... import tables
from .._figure import panels
from .._fits import coefficients, observed_fitted, schedule
from .._style import compact, footnote
from .._subject import bare, heading, spanned, subject

_MOST = 24  # reporters; of more, the extremes are drawn
_REPORTERS = {"destination": "the destination", "origin": "the origin"}


def regression(fit: xr.Dataset) -> Axes:
    """Observed against fitted counts, beside the estimates."""
    label = "flow" if "origin" in fit.dims else "count"
    kind = {"poisson": "Poisson ", "lognormal": "log-normal "}.get(fit.attrs.get("family", ""), "")
    left, right = panels(2, title=heading(f"A {kind}model of the {label}s", subject(spanned(fit))))
    observed, fitted = (_undated(fit[name]) for name in ("observed", "fitted"))
    observed_fitted(observed, fitted, label=label, title="Fit", ax=left)
    coefficients(tables.coefficient_table(fit), title="Estimates, with 95% intervals", ax=right)
    return left


def _undated(table: xr.DataArray) -> xr.DataArray:
    return bare(table.squeeze("year0") if table.sizes.get("year0") == 1 else table)


def fusion(result: xr.Dataset) -> Axes:
    """Reports against their predictions, held out if there are such, beside the factors."""
    what = "Reported flows fused with the stocks"
    left, right = panels(2, title=heading(what, subject(spanned(result))))
    fitted, title = result["flows"], "Reports that the model has seen"
    if "held_out_flows" in result:
        scheme = "pairs" if "pairs" in result["held_out"] else result["held_out"].item(0)
        fitted = result["held_out_flows"].sel(held_out=scheme, drop=True)
        title = f"Reports held out by {scheme}"
    source = result["source"].item(0)
    reported = _undated(result["reported"].sel(source=source))
    observed_fitted(reported, fitted, annotate=3, label="flow", title=title, ax=left)
    footnote(left, f"The reports drawn are those of {_REPORTERS.get(source, source)}.", more=True)

    factors = tables.fusion_tables(result)["reporters"].sort_values("factor", ascending=False)
    note = f"The lines are {100 * result.attrs['level']:g}% intervals."
    if len(factors) > _MOST:
        note += f" Of {len(factors)} factors, the {_MOST // 2} highest and lowest are shown."
        factors = pd.concat([factors.head(_MOST // 2), factors.tail(_MOST // 2)])
    names = factors["reporter"].astype(str) + " " + factors["counts"]
    logs = factors[["factor", "lower", "upper"]].set_axis(names).map(np.log2)
    coefficients(
        logs.rename(columns={"factor": "estimate"}), title="Under- and overcounts", ax=right
    )
    right.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    right.xaxis.set_major_formatter(lambda power, _: compact(2**power))
    right.set_xlabel("Count for each move that the typical reporter counts")
    footnote(right, note)
    return left


def schedules(fit: xr.Dataset) -> Axes:
    """A panel for each schedule that converged, under what all of them share."""
    done = fit["converged"]
    fits = [fit.isel(dict(zip(done.dims, at, strict=True))) for at in np.argwhere(done.to_numpy())]
    # A schedule's name is made of its other labels, where it has any.
    named = len(subject(fits[0])) > 1 and "schedule" in fit.coords
    subjects = [subject(one.drop_vars(["schedule"] * named)) for one in fits]
    shared = [words for words in subjects[0] if all(words in each for each in subjects)]
    shared = [words for words in shared if words != "all"]
    axes = panels(len(fits), title=heading("Migration by age", shared))
    for one, ax in zip(fits, axes, strict=True):
        name = " ".join(str(one[dim].item()) for dim in done.dims if done.sizes[dim] > 1)
        curves = bare(one)
        schedule(
            curves["observed"],
            curves["fitted"],
            lower=curves["lower"],
            upper=curves["upper"],
            label=fit.attrs["units"],
            title=f"{name and name + ': '}{one['parameters'].item()} parameters",
            ax=ax,
        )
        footnote(ax, f"The band is a {100 * fit.attrs['level']:g}% interval for the curve.")
    return axes[0]
