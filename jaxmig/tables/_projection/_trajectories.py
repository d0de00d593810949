"""Trajectories of total fertility and life expectancy, as departures from a study's own rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..._axes import SEXES
from ..._errors import InputError, listed, worded
from ..._notes import finding, to_check
from ...projection import VitalRates
from .._core import align, labels_of, match, notes_of
from ._demography import Vital, by_step

_NAMES = {"tfr": "total fertility", "e0": "life expectancy"}


def _joined(measure: str, parts: list[xr.DataArray]) -> xr.DataArray:
    """One measure's trajectories. Life expectancy may come in a part for each sex."""
    sexes = [sex for part in parts for sex in np.ravel(part.coords.get("sex", SEXES)).tolist()]
    if len(sexes) != len(set(sexes)):
        raise InputError(f"{worded('`trajectories`')} has {_NAMES[measure]} twice.")
    try:
        return parts[0] if len(parts) == 1 else xr.concat(parts, "sex", join="exact")
    except ValueError:
        raise InputError(
            "The two sexes' trajectories must have the same numbers, regions and years."
        ) from None


def _departures(
    measure: str, paths: xr.DataArray, own: np.ndarray, vital: Vital, notes: list[str]
) -> np.ndarray:
    """`[trajectory, step, region, sex]`, and zero where there are no trajectories."""
    what = f"trajectories of {_NAMES[measure]}"
    if set(paths.dims) - {"sex"} != {"trajectory", "region", "year0"} or not np.all(paths >= 0):
        raise InputError(
            f"The {what} must be numbers by trajectory, region and year0, with no gap."
        )
    known = np.array([i is not None for i in match(vital.regions, labels_of(paths, "region"))])
    if not known.any():
        raise InputError(
            f"The {what} are of {listed(labels_of(paths, 'region'))}, and of none of the regions."
        )
    if not known.all():
        lacking = np.array(vital.regions, object)[~known].tolist()
        notes.append(
            to_check(
                f"There are no {what} for {{names}}, so it does not vary there.", names=lacking
            )
        )
    paths = align(what, paths.rename(what), fill=0.0, extra="ignore", region=vital.regions)
    paths = by_step(paths, vital.years, notes)
    if "sex" not in paths.dims:
        paths, own = paths.expand_dims(sex=1), own.mean(-1, keepdims=True)
    else:
        paths = paths.sel(sex=[sex for sex in SEXES if sex in paths["sex"]])
        own = own[..., [SEXES.index(sex) for sex in labels_of(paths, "sex")]]
        if paths.sizes["sex"] == 1:
            notes.append(
                to_check(
                    f"The {what} are of {paths['sex'].item()}s only, so the other sex changes by "
                    "as much."
                )
            )
    found = (paths.transpose("trajectory", "year0", "region", "sex").to_numpy() - own) * known[
        :, None
    ]
    notes.append(
        finding(
            f"The projection itself does not follow the {what}. In its last step, their mean is "
            f"{found[:, -1, known].mean():+.2f} from its own, on average over the regions."
        )
    )
    return found


def with_trajectories(
    vital: Vital, given: xr.DataArray | Sequence[xr.DataArray] | None, notes: list[str]
) -> VitalRates:
    """The study's vital rates, with the trajectories that its replicates follow."""
    rates, parts = vital.rates, [given] if isinstance(given, xr.DataArray) else list(given or ())
    measures: list[Any] = [
        getattr(part, "attrs", {}).get("measure", getattr(part, "name", None)) for part in parts
    ]
    if not set(measures) <= set(_NAMES):
        raise InputError(
            '`trajectories` must be arrays named "tfr" or "e0", as from io.read_trajectories.'
        )
    notes += notes_of(*parts)
    for measure in dict.fromkeys(measures):
        paths = _joined(
            measure, [x for x, name in zip(parts, measures, strict=True) if name == measure]
        )
        if measure == "tfr":
            own = vital.step * vital.fertility.sum(-1, keepdims=True)
            rates = replace(rates, tfr_paths=_departures(measure, paths, own, vital, notes)[..., 0])
        else:
            own = np.asarray(jax.jit(VitalRates.life_expectancy)(vital.rates))
            rates = replace(rates, e0_paths=_departures(measure, paths, own, vital, notes))
    return rates
