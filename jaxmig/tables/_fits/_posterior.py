"""Posterior draws, as labelled data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, listed
from ..._notes import to_check
from ...calibration import Posterior

DRAWS = ("chain", "draw")
_STATS = ("lp", "diverging", "energy", "n_steps")
_ENOUGH = 100  # effective draws


def sampler_notes(posterior: Posterior, names: Sequence[Any], counted: Any = True) -> list[str]:
    """Notes on whatever casts doubt on the draws of the `counted` fits."""
    counted = np.asarray(counted)[..., None]

    def terms(flags: np.ndarray) -> str:
        return listed(np.array(names)[(flags & counted).reshape(-1, len(names)).any(0)], 17)

    notes = []
    if apart := terms(posterior.r_hat > 1.01):
        worst = np.nanmax(np.where(counted, posterior.r_hat, 1))
        notes.append(
            f"R-hat is above 1.01, at most {worst:.2f}, for {apart}: the chains do not quite "
            "agree. Take more draws, or give priors."
        )
    if few := terms(np.fmin(posterior.ess_bulk, posterior.ess_tail) < _ENOUGH):
        notes.append(f"There are under {_ENOUGH} effective draws of {few}. Take more draws.")
    diverging = posterior.sample_stats["diverging"]
    if count := int((diverging & counted[..., None]).sum()):
        notes.append(
            f"{count:,} of {diverging.size:,} transitions diverged, so the draws may miss a narrow "
            "part of the posterior. Priors on what the data leave open usually help."
        )
    return list(map(to_check, notes))


def posterior_draws(fit: xr.Dataset) -> xr.DataTree:
    """The draws of `calibrate` or `fit_schedule`, in the groups `posterior` and `sample_stats`.

    This is ArviZ's layout. Write it with `.to_netcdf(path)`, and open it with `arviz.from_netcdf`.
    """
    if not isinstance(fit, xr.Dataset) or "sampler_lp" not in fit:
        raise InputError("`fit` must be the result of calibrate or fit_schedule, with `draws`.")
    drawn = [
        name for name in map(str, fit) if name.endswith("_draws") and "chain" in fit[name].dims
    ]
    groups = {
        "posterior": {name.removesuffix("_draws"): fit[name] for name in drawn},
        "sample_stats": {name: fit[f"sampler_{name}"] for name in _STATS},
    }
    numbers = {dim: np.arange(fit.sizes[dim]) for dim in DRAWS}
    return xr.DataTree.from_dict(
        {
            group: xr.Dataset(variables, numbers).transpose(*DRAWS, ...).reset_coords(drop=True)
            for group, variables in groups.items()
        }
    )
