"""Logit and utility fits, on labelled tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ... import calibration
from ..._axes import PAIR
from ..._checks import require
from ..._errors import InputError, naming
from .._core import (
    Covariates,
    Groups,
    Labelled,
    Terms,
    Values,
    align_quotas,
    as_array,
    as_flows,
    axes_of,
    dims_of,
    meaning,
    notes_of,
    number_groups,
    same_people,
    select_period,
    stated_length,
    values_on,
)
from ._coefficients import regression
from ._terms import choose_terms, complete, design, gather, in_period, same_place


def _with_stayers(
    flows: Labelled, population: Values | None, year0: int | None, notes: list[str]
) -> xr.DataArray:
    table = as_flows("flows", flows)
    table = select_period(table, year0, strict="year0" in table.coords).astype(float)
    if population is None:
        return table
    counts, on = table.to_numpy().copy(), axes_of(table)
    np.fill_diagonal(counts, 0)
    people = same_people("population", population, table, notes)
    people = values_on("population", people, extra="ignore", origin=on["origin"])
    stayers = people - np.nansum(counts, 1)
    with naming(**on):
        message = "`population` less the emigrants must be zero or more"
        require(None, stayers, lambda x: x >= 0, message, ("origin",))
    return table.copy(data=counts + np.diag(stayers))


def _fit(
    function: Callable[..., Any],
    table: xr.DataArray,
    covariates: Any,
    terms: Terms | None,
    allowed: Labelled | None,
    nests: Groups | None,
    notes: list[str],
) -> xr.Dataset:
    on: dict[str, Any] = axes_of(table)
    counts, variables = table.to_numpy(), gather(covariates)
    notes[:0] = notes_of(table, covariates)
    if "year0" in table.coords:
        variables = in_period(variables, table["year0"].item())
    chooser = next(iter(on))
    asked = choose_terms(terms, variables, notes, (chooser,))
    used, home = ~np.isnan(counts), None
    if allowed is not None:
        used &= values_on("allowed", allowed, fill=True, **on) != 0
    if (barred := ~used & (counts > 0)).any():
        notes.append(f"Left out {counts[barred].sum():,.0f} persons whose move is not allowed.")
    if chooser == "origin":
        home = same_place(on)
        if (counts[home] > 0).any():
            variables.setdefault("move", xr.DataArray(1.0 - home, on))
            asked = list(dict.fromkeys(["move", *asked]))
        else:
            used &= ~home
    found = design(asked, variables, on, used, home=home)
    used = complete(counts, used, found, on, notes)
    groups, names = None, []
    if nests is not None:
        groups, names = number_groups("nests", nests, on["destination"], strict=False)
        groups = groups if home is None else np.where(home, -1, groups)
    # An empty row has nobody in it, but still needs something to choose from.
    sets = used | ~used.any(1, keepdims=True)
    values = np.where(used[..., None], found.values, 0)
    with naming(**on, chooser=on[chooser], alternative=on["destination"], term=found.names):
        fit = function(np.where(used, counts, 0), values, allowed=sets, nests=groups)
    result = regression(fit, found.names, counts, used, on, notes, "model")
    preferences = np.where(used.any(1, keepdims=True), fit.preferences, np.nan)
    result = result.assign_coords(meaning(table)).assign(preferences=(list(on), preferences))
    if not names:
        return result
    by_nest = {
        "dissimilarity": fit.dissimilarity,
        "dissimilarity_standard_error": fit.dissimilarity_errors,
        "dissimilarity_robust_error": fit.dissimilarity_robust_errors,
    }
    if (np.asarray(fit.dissimilarity) > 1).any():
        result.attrs["notes"].append(
            "A dissimilarity is above 1, which random utility does not always allow."
        )
    nested = {
        name: xr.DataArray(np.array(v), {"nest": names[: len(v)]}) for name, v in by_nest.items()
    }
    return result.assign(nested)


def fit_logit(
    choices: Labelled,
    covariates: Covariates,
    terms: Terms | None = None,
    *,
    population: Values | None = None,
    year0: int | None = None,
    allowed: Labelled | None = None,
    nests: Groups | None = None,
) -> xr.Dataset:
    """Fit a multinomial or nested logit; see `jaxmig.calibration.fit_logit`.

    Where there are stayers, staying is an alternative that stands alone, variables by pair count
    as zero for it, and the term "move" is added. Otherwise the choice is that of the movers.

    Args:
        choices: Persons by origin and destination, or counts by `person` and destination.
        covariates: As in `fit_gravity`; for persons, also by `person`.
        terms: As in `fit_gravity`.
        population: Persons by origin, to give the stayers where the diagonal lacks them.
        year0: The period to use. Default: the last.
        allowed: False for the moves that are not considered. What is left out is allowed.
        nests: From each destination to its nest, or from each nest to its destinations.

    Returns:
        `estimate`, `standard_error`, `robust_error` and `estimable` by term; `observed`, `fitted`,
        `preferences` and `separated` by cell; `deviance`; and `dissimilarity` by nest.
    """
    notes: list[str] = []
    if "person" not in dims_of(choices, ["person"]):
        table = _with_stayers(choices, population, year0, notes)
    elif population is None and year0 is None:
        table = as_array("choices", choices, ("person", "destination"), fill=0.0).astype(float)
    else:
        raise InputError("`population` and `year0` are for choices by origin, not by person.")
    return _fit(calibration.fit_logit, table, covariates, terms, allowed, nests, notes)


def fit_utilities(
    flows: Labelled,
    covariates: Covariates,
    quota: Values | None,
    terms: Terms | None = None,
    *,
    population: Values | None = None,
    year0: int | None = None,
    rule: str = "lottery",
    rounds: int | None = 1,
    may_stay: bool = True,
    blocs: Groups | None = None,
    allowed: Labelled | None = None,
    nests: Groups | None = None,
) -> xr.Dataset:
    """Fit utilities through the allocation; see `jaxmig.calibration.fit_utilities`.

    The quotas, blocs and rule are those of `allocate`; the rest and the result are `fit_logit`'s.
    `preferences` are what people want, and can be given to `allocate` with other quotas.
    """
    notes: list[str] = []
    table = _with_stayers(flows, population, year0, notes)
    limits = align_quotas(quota, blocs, axes_of(table)[PAIR[0]], notes, years=stated_length(table))
    function = partial(
        calibration.fit_utilities,
        quota=limits.places,
        rule=rule,
        rounds=rounds,
        may_stay=may_stay,
        blocs=limits.blocs,
        pools=limits.pools,
    )
    return _fit(function, table, covariates, terms, allowed, nests, notes)
