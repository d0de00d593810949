"""Rogers-Castro schedules fitted to labelled age profiles."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ... import calibration
from ..._batching import Devices
from ..._errors import ConvergenceError, InputError, listed
from ..._notes import to_check
from .._core import Labelled, Seed, Values, labels_of, seeded, to_dataset
from ._posterior import DRAWS, sampler_notes
from ._schedule_inputs import AgeProfiles, age_profiles

_PEAKS = ("peak_age", "peak_height", "retirement_age", "retirement_height")


class ScheduleOptions(TypedDict, total=False):
    """The options of `jaxmig.fit_schedule` that need no labels."""

    loss: str
    criterion: str
    priors: Mapping[str, tuple[float, float]] | None
    dispersion: float | None
    draws: int
    chains: int
    warmup: int | None
    key: Seed
    tol: float | None
    max_steps: int
    chunk_size: int | None
    devices: Devices
    throw: bool


def _few(profiles: AgeProfiles, which: Any) -> str:
    return f"{which.sum():,} of {len(which):,} schedules ({listed(profiles.names[which], 3)})"


def _findings(result: xr.Dataset, profiles: AgeProfiles) -> list[str]:
    """Notes on the parameters that have no standard error."""
    notes, identified = [], result["identified"]
    flags = {
        "The data do not identify {terms}{where}.": result["estimate"].notnull() & ~identified,
        "The search stopped at a limit of {terms}{where}.": result["at_bound"] & identified,
    }
    for sentence, flag in flags.items():
        cells = flag.to_numpy().reshape(len(profiles.names), -1)
        if cells.any():
            terms, where = ", ".join(result["term"].values[cells.any(0)]), ""
            if len(cells) > 1:
                terms, where = f"one or more of {terms}", f" in {_few(profiles, cells.any(1))}"
            notes.append(sentence.format(terms=terms, where=where))
    return notes


def fit_schedule(
    migrants: Labelled,
    population: Values | None = None,
    *,
    parameters: int | str | Sequence[int] = 7,
    min_age: float | None = None,
    max_age: float | None = None,
    counts: bool | None = None,
    exact_ages: bool = False,
    level: float = 0.95,
    **options: Unpack[ScheduleOptions],
) -> xr.Dataset:
    """`jaxmig.fit_schedule`, for each profile along the dimension age.

    Missing values, an open last group and structural zeros at the first ages are left out, with a
    note. So are the schedules of a batch that cannot be fitted: their results are NaN.

    Args:
        migrants: Counts or rates by age and any other dimensions; or a Dataset or DataFrame with
            `migrants`, `population` or `rate`, as from `io.read_ages`. Ages are the lower bounds of
            groups, whose widths are the coordinate `width` or `age_width`, or else the steps
            between them.
        population: Those at risk, by age and any of the other dimensions.
        parameters: 7, 9, 11, 13, several of them, or "auto".
        min_age: Leave out the groups that start below this age.
        max_age: Leave out those that start above it.
        counts: Whether values without a population are counts, which are then fitted per year of
            age, or rates. By default they are counts if they are named "migrants".
        exact_ages: The values are those at exact ages, not the means of groups.
        level: The coverage of the band.
        **options: For `jaxmig.fit_schedule`, such as `priors`, `criterion` or `draws`. `key` may be
            a seed, and is 0 by default.

    Returns:
        By age `observed`, `fitted`, `lower` and `upper`; by term `estimate`, `standard_error`,
        `identified` and `at_bound`; by size `criterion`; and `deviance`, `dispersion`,
        `parameters` and `converged`. Each parameter is also a variable, so the result serves as the
        `schedule` of `schedule_rates` and `project`. So are `peak_age`, `peak_height` and any
        `retirement_age` and `retirement_height`, each with an `_error`. With `draws`, the band is
        the posterior's; `posterior` holds each `statistic` of each `quantity`; and each quantity
        has its `_draws`, for `posterior_draws`.
    """
    profiles = age_profiles(migrants, population, min_age, max_age, counts, exact_ages)
    like, used, notes = profiles.like, profiles.used, profiles.notes
    fewest = 1 if options.get("priors") else calibration.offered_sizes(parameters)[0]
    usable = (used.sum(-1) >= fewest) & (used & (profiles.values > 0)).any(-1)
    lack = f"migrants, or data at {fewest} ages or more"
    if not usable.any():
        raise InputError(f"There is nothing to fit: the profile lacks {lack}.")
    if not usable.all():
        notes.append(f"Did not fit {_few(profiles, ~usable)} that lack {lack}.")
    ages, width = like["age"].to_numpy(), None if exact_ages else like["width"].to_numpy()
    plain: dict[str, Any] = {**options, "key": seeded(options.get("key", 0))}
    # Chains that disagree get a note, since their draws show why.
    plain["throw"] = len(used) == 1 and options.get("throw", True) and not options.get("draws")
    fit = calibration.fit_schedule(
        ages,
        profiles.values,
        profiles.exposure,
        parameters=parameters,
        width=width,
        mask=used,
        **plain,
    )
    good = np.asarray(fit.converged) & usable
    if not good.any() and options.get("throw", True):
        raise ConvergenceError("No schedule converged. Try fewer parameters, or give priors.")
    if (usable & ~good).any():
        failed = _few(profiles, usable & ~good)
        note = f"Left out {failed} that did not converge. Try fewer parameters, or priors."
        notes.append(to_check(note))

    def variable(values: Any, *dims: str, blank: Any = np.nan) -> tuple[Any, np.ndarray]:
        values = np.where(good.reshape(-1, *[1] * len(dims)), values, blank)
        return (*like.dims[:-1], *dims), values.reshape(like.shape[:-1] + values.shape[1:])

    def by_term(schedule: Any) -> np.ndarray:
        return np.stack(list(schedule.parameters.values()), -1)

    present = by_term(fit.present)
    own = dict(zip(fit.names, np.asarray(fit.estimates).T, strict=True))
    band = fit.band(ages, width=width, level=level)
    labels, drawn = {**like.coords, "term": list(fit.names), "size": list(fit.criteria)}, {}
    if (posterior := fit.posterior) is not None:
        summary = posterior.summary(level)
        there = np.hstack([present, ~np.isnan(np.stack(list(fit.peaks.values()), -1))])
        statistics = np.where(there[..., None], np.stack(list(summary.values()), -1), np.nan)
        drawn["posterior"] = variable(statistics, "quantity", "statistic")
        for k, name in enumerate(posterior.names):
            values = np.where(there[:, k, None, None], posterior.draws[..., k], np.nan)
            drawn[f"{name}_draws"] = variable(values, *DRAWS)
        for name, values in posterior.sample_stats.items():
            drawn[f"sampler_{name}"] = variable(values, *DRAWS, blank=np.zeros((), values.dtype))
        labels |= {"quantity": list(posterior.names), "statistic": list(summary)}
        notes += sampler_notes(posterior, posterior.names, good)
    result = to_dataset(
        {
            "observed": (like.dims, profiles.observed.reshape(like.shape)),
            "fitted": variable(band.rates, "age"),
            "lower": variable(band.lower, "age"),
            "upper": variable(band.upper, "age"),
            "estimate": variable(np.where(present, np.asarray(fit.estimates), np.nan), "term"),
            "standard_error": variable(by_term(fit.standard_errors), "term"),
            "identified": variable(by_term(fit.identified), "term", blank=False),
            "at_bound": variable(by_term(fit.at_bound), "term", blank=False),
            "criterion": variable(np.stack(list(fit.criteria.values()), -1), "size"),
            "parameters": variable(fit.parameters, blank=0),
            "deviance": variable(fit.deviance),
            "dispersion": variable(fit.dispersion),
            **{name: variable(values) for name, values in fit.peaks.items()},
            **{f"{name}_error": variable(values) for name, values in fit.peak_errors.items()},
            **{name: variable(values) for name, values in own.items()},
            **drawn,
        },
        labels,
        converged=variable(good, blank=False),
        notes=notes,
        level=level,
        units=profiles.units,
    )
    result.attrs["notes"] += _findings(result, profiles)
    return result


def schedule_tables(fit: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A result of `fit_schedule` as `summary`, `estimates`, `fitted` and any `posterior`."""

    def table(*names: str) -> pd.DataFrame:
        part = fit[list(names)]
        part = part.drop_vars([name for name, coord in part.coords.items() if not coord.ndim])
        if not part.dims:
            return pd.DataFrame({name: [part[name].item()] for name in names})
        frame = part.to_dataframe(part[names[0]].dims).reset_index()
        return frame[[*(column for column in frame if column not in names), *names]]

    summary = table("parameters", "deviance", "dispersion", "peak_age", "converged")
    if fit.sizes["size"] > 1:
        criteria = fit["criterion"].to_numpy().reshape(len(summary), -1)
        summary[[f"criterion_{size}" for size in fit["size"].values]] = criteria
    if peaks := [name for name in _PEAKS[1:] if name in fit]:
        summary[peaks] = table(*peaks)[peaks]
    estimates = table("estimate", "standard_error", "identified", "at_bound")
    frames = {
        "summary": summary,
        "estimates": estimates.dropna(subset="estimate").reset_index(drop=True),
        "fitted": table("observed", "fitted", "lower", "upper"),
    }
    if "posterior" in fit:
        names = labels_of(fit, "statistic")
        fit = fit["posterior"].to_dataset("statistic").rename(quantity="term")
        frames["posterior"] = table(*names).dropna(subset=names[0]).reset_index(drop=True)
        keys = [column for column in frames["posterior"] if column not in names]
        frames["estimates"] = frames["estimates"].merge(frames["posterior"], "left", keys)
    return frames
