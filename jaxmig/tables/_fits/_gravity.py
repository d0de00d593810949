"""Gravity models, on labelled tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ... import calibration
from ..._axes import PAIR
from ..._checks import as_floats
from ..._errors import InputError, listed, naming, worded
from ..._notes import to_check
from ...scaling import ipf, others
from .._core import (
    Covariates,
    Labelled,
    Terms,
    align,
    as_array,
    as_flows,
    axes_of,
    ends_of,
    labels_of,
    match,
    meaning,
    notes_of,
    parts_of,
)
from ._coefficients import regression
from ._terms import (
    Fitted,
    Variables,
    choose_terms,
    complete,
    describe_cells,
    design,
    gather,
    in_period,
    same_place,
)

_EFFECTS = {(): "constant", ("origin",): "origin_effect", PAIR: "pair_effect"}
_EFFECTS[("destination",)] = "destination_effect"
_OF_LOGS = ("r_squared", "within_r_squared", "smearing")


def _cells(table: xr.DataArray, diagonal: bool, notes: list[str]) -> np.ndarray:
    """The cells that hold an observation."""
    on, counts = axes_of(table), table.to_numpy()
    home = np.broadcast_to(same_place(on) & (not diagonal), counts.shape)
    if inside := np.nansum(counts[home]):
        notes.append(f"Left out the diagonal: {inside:,.0f} persons who stay within one place.")
    if (unknown := np.isnan(counts) & ~home).any():
        notes.append(f"Left out {unknown.sum():,} cells with no flow given.")
    used = ~home & ~unknown
    if counts.ndim == 3 and on["origin"] == on["destination"]:
        active = (counts > 0).any(1) | (counts > 0).any(2)
        absent: Any = ~active & active.any(0)
        if absent.any():
            names = listed(np.asarray(on["origin"], object)[absent.any(0)], 20)
            notes.append(f"Left out {names} in the periods in which they have no flows at all.")
            used &= ~absent[:, :, None] & ~absent[:, None]
    return used


def _with_logs(counts: np.ndarray, used: np.ndarray, least: float, notes: list[str]) -> np.ndarray:
    """The cells of `used` that a log-normal model keeps."""
    small = used & (counts >= 0) & (counts <= least)
    kept = used & ~small
    if not kept.any():
        raise InputError(f"No flow is above {least:g}, so a log-normal model has nothing to fit.")
    if small.any():
        which = f"flows of {least:g} or less, with {counts[small].sum():,.0f} persons"
        notes.append(
            f"Left out {small.sum():,} of the {used.sum():,} cells: the "
            f"{which if least else 'zero flows, which have no logarithm'}."
        )
    return kept


def _check_logs(fit: xr.Dataset, flows: np.ndarray, least: float) -> xr.Dataset:
    """A log-normal fit of these `flows`, with notes on what makes it unfit for use."""
    notes = list(fit.attrs["notes"])
    if not least and (tiny := (flows < 0.5).sum()) and flows.max() >= 100:
        notes.append(
            to_check(
                f"{tiny:,} of the {flows.size:,} flows in the fit are under half a person, and "
                "their logarithms count as much as those of the largest. To leave them out, give "
                f"{worded('`min_flow`')} 0.5."
            )
        )
    ratio = float(fit["fitted"].sum()) / flows.sum()
    # Medians add up to less than means, so a shortfall must be greater before it tells.
    if not 0.1 <= ratio <= 2:
        misfit = f"the fitted flows add up to {ratio:,.3g} times the observed"
        fit = fit.assign_attrs(misfit=misfit)
        notes.append(
            to_check(
                f"Do not use this fit as it is: {misfit}. The Poisson model, which is the default, "
                "meets the observed total."
            )
        )
    return fit.assign_attrs(notes=notes)


def _exposure(exposure: Any, variables: Variables, on: Any, used: np.ndarray) -> np.ndarray:
    if exposure is None:
        return np.ones(used.shape)
    if not isinstance(exposure, str):
        variables = gather({"exposure": exposure})
        exposure = next(iter(variables))
    found = design([exposure], variables, on, used).values
    if found.shape[-1] != 1:
        raise InputError(f"The exposure {exposure} must be one variable of numbers.")
    return found[..., 0]


def _freedom(fit: calibration.LogLinearFit, dims: list[str]) -> dict[str, Any]:
    """The directions that the data leave free, for `predict_gravity`, unless it has no need."""
    freedom = fit.freedom
    assert freedom is not None
    drift = sum(
        np.expand_dims(np.asarray(shift)[-1], others(axes, len(dims)))
        for axes, shift in zip(fit.axes, freedom.effects, strict=True)
    )
    if np.all(np.asarray(fit.estimable)) and not (
        np.any(np.asarray(fit.separated)) or np.any(np.abs(drift) > 1)
    ):
        return {}
    variables = {
        "free_term": (("direction", "term"), np.array(freedom.terms)),
        "free_limit": ("direction", np.array(freedom.limits)),
        "free_mark": (dims, np.array(freedom.marks)),
    }
    for axes, shift in zip(fit.axes, freedom.effects, strict=True):
        own = [dims[axis] for axis in axes]
        name = _EFFECTS[tuple(dim for dim in own if dim != "year0")]
        variables[f"free_{name}"] = (("direction", *own), np.array(shift))
    return variables


def _determined(
    fit: xr.Dataset,
    kept: dict[tuple[str, ...], str],
    terms: np.ndarray,
    used: np.ndarray,
    on: dict[str, Any],
    solved: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are zero in the limit, and those that one period's fit leaves open."""
    if "free_term" not in fit:
        return np.zeros_like(used), np.zeros_like(used)

    def values(name: str) -> np.ndarray:
        own = {dim: on[dim] for dim in PAIR if dim in fit[name].dims}
        return align(name, fit[name], fill=np.nan, extra="ignore", **own).to_numpy()

    marks = values("free_mark") if fit["free_mark"].ndim == 2 else np.zeros(())
    shifts = as_floats(**{name: values(f"free_{name}") for name in kept.values()})
    free, limits, marks = as_floats(
        free=values("free_term"), limits=values("free_limit"), marks=marks
    )
    freedom = calibration.Freedom(free, shifts, limits, marks)
    axes = (tuple(tuple(map(PAIR.index, dims)) for dims in sides) for sides in (kept, zip(solved)))
    zero, unknown = calibration.determine(freedom, *as_floats(terms=terms), used, *axes)
    return np.array(zero), np.array(unknown)


def fit_gravity(
    flows: Labelled,
    covariates: Covariates,
    terms: Terms | None = None,
    *,
    family: str = "poisson",
    min_flow: float = 0.0,
    constraint: str = "both",
    by_period: bool = True,
    pair_effects: bool = False,
    exposure: str | Labelled | None = None,
    diagonal: bool = False,
    errors: str = "robust",
    clusters: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Fit a Poisson or log-normal gravity model; `jaxmig.fit_gravity` has the other options.

    Args:
        flows: A flow table, which for a panel is by `year0`. NaN is left out.
        covariates: Variables by pair, origin, destination or region, and perhaps by `year0`: a
            Dataset, a tidy DataFrame, a dict, or a list of these. One by region gives the
            variables `origin_NAME` and `destination_NAME`. A cell that lacks one is left out.
        terms: Such as "log(distcap)", "log1p(stock)", "factor(bloc)" or the product
            "contig:colony". By default every variable, with distances and populations in logs; of
            CEPII's, the usual four.
        exposure: The name of a variable, or labelled values. Those by region are the origin's.
        diagonal: Whether to fit the moves within a place too.
        clusters: "origin", "destination", "pair" or "period", or two of these.

    Returns:
        `estimate`, `standard_error`, `estimable` and `covariance` by term; `observed`, `fitted`
        and `separated` by cell; `deviance`, `observations`; and the effects that the model has,
        of `origin_effect`, `destination_effect`, `pair_effect` and `constant`. Where the data leave
        something undetermined, variables named `free_...` tell `predict_gravity` what. A
        log-normal fit also has `r_squared`, `within_r_squared` and `smearing`, and the attribute
        `misfit` if its fitted total is far from the observed.
    """
    table = as_flows("flows", flows, square=False, fill=None).astype(float)
    notes = notes_of(table, covariates)
    variables = gather(covariates)
    if "year0" in table.coords and "year0" not in table.dims:
        variables = in_period(variables, table["year0"].item())
    on, counts = axes_of(table), table.to_numpy()
    sides = PAIR if constraint == "both" else (constraint,)
    offered = {k: v for k, v in variables.items() if not isinstance(exposure, str) or k != exposure}
    asked = choose_terms(terms, offered, notes, sides)
    used = _cells(table, diagonal, notes)
    if family == "lognormal":
        used = _with_logs(counts, used, min_flow, notes)
    found, size = design(asked, variables, on, used), _exposure(exposure, variables, on, used)
    with_size = found._replace(
        names=[*found.names, "the exposure"],
        values=np.concatenate([found.values, size[..., None]], -1),
    )
    used = complete(counts, used, with_size, on, notes)
    with naming(**on, period=on.get("year0", ()), term=found.names):
        fit = calibration.fit_gravity(
            counts,
            found.values,
            family=family,
            min_flow=min_flow,
            mask=used,
            constraint=constraint,
            by_period=by_period,
            pair_effects=pair_effects,
            exposure=size,
            errors=errors,
            clusters=clusters,
        )
    result = regression(fit, found.names, counts, used & (size > 0), on, notes, errors, clusters)
    for axes, effect in zip(fit.axes, fit.effects, strict=True):
        dims = [list(on)[axis] for axis in axes]
        result[_EFFECTS[tuple(dim for dim in dims if dim != "year0")]] = (dims, np.array(effect))
    result = result.assign(_freedom(fit, list(on)))
    if family == "lognormal":
        result = result.assign({name: float(getattr(fit, name)) for name in _OF_LOGS})
        result = _check_logs(result, counts[used & (size > 0)], min_flow)
    if "year0" in table.coords:
        result = result.assign_coords(year0=table["year0"].variable)
    about = {"terms": asked, "diagonal": int(diagonal), "exposure": int(exposure is not None)}
    about["family"] = family
    return result.assign_coords(meaning(table)).assign_attrs(about, categories=found.categories)


def predict_gravity(
    fit: xr.Dataset,
    covariates: Covariates,
    *,
    year0: int | None = None,
    exposure: str | Labelled | None = None,
    departures: Labelled | None = None,
    arrivals: Labelled | None = None,
) -> xr.DataArray:
    """One period's flows under a fitted gravity model, at the same or other covariates.

    A corridor like the separated ones is zero. One that the data do not determine is NaN. A
    log-normal model predicts medians; multiply them by the fit's `smearing` for means.

    Args:
        fit: The result of `fit_gravity`.
        covariates: As in the fit. A pair that lacks one is NaN; a new category is an error.
        year0: The period whose covariates and effects to use. Default: the fit's last.
        exposure: As in the fit.
        departures: Each origin's total. It takes the place of the origin's effect, so the origins
            and the period may be new.
        arrivals: Likewise for the destinations.
    """
    if not isinstance(fit, xr.Dataset) or "diagonal" not in fit.attrs:
        raise InputError("`fit` must be the result of jaxmig.tables.fit_gravity.")
    if fit.attrs["exposure"] != (exposure is not None):
        raise InputError("Give `exposure` if the fit had one, and only then.")
    variables, notes = gather(covariates), notes_of(covariates)
    if year0 is None and "year0" in fit.coords:
        year0 = fit["year0"].max().item()
    if year0 is not None:
        variables = in_period(variables, year0)
    given = zip(PAIR, ("departures", "arrivals"), (departures, arrivals), strict=True)
    totals = {side: as_array(name, v, (side,)) for side, name, v in given if v is not None}
    on = {side: labels_of(totals.get(side, fit), side) for side in PAIR}
    for side in PAIR:
        own = [value for value in variables.values() if side in value.dims]
        if own and side not in totals and not {f"{side}_effect", "pair_effect"} & set(fit):
            known = match(labels_of(own[0], side), on[side])
            on[side] += [
                name for name, i in zip(labels_of(own[0], side), known, strict=True) if i is None
            ]
    used = ~same_place(on) | bool(fit.attrs["diagonal"])
    names = labels_of(fit, "term")
    earlier = Fitted(names, np.atleast_1d(fit.attrs.get("categories", [])).tolist())
    found = design(fit.attrs["terms"], variables, on, used, known=earlier)
    estimable = fit["estimable"].to_numpy()
    logs = found.values[..., estimable] @ fit["estimate"].to_numpy()[estimable]
    kept = {
        dims: name
        for dims, name in _EFFECTS.items()
        if name in fit and not any(set(dims) <= {side} for side in totals)
    }
    period = fit.sel(year0=year0) if year0 in fit.indexes.get("year0", ()) else fit
    for name in kept.values():
        if "year0" in period[name].dims:
            raise InputError(f"The fit has no {name} for {year0}. Give departures and arrivals.")
        effect = period[name].reset_coords(drop=True)
        logs = logs + design([name], {name: effect}, on, used).values[..., 0]
    flows = np.where(used, _exposure(exposure, variables, on, used) * np.exp(logs), 0)
    live = flows > 0
    for side, total in totals.items():
        live &= np.expand_dims(total.to_numpy() != 0, 1 - PAIR.index(side))
    zero, open_ = _determined(period, kept, found.values, live, on, list(totals))
    if zero.any():
        notes.append(
            f"Predicted zero for {zero.sum():,} pairs that are like the fit's separated zeros: "
            f"{describe_cells(zero, used, on)}."
        )
    if (unknown := np.isnan(flows)).any():
        where = describe_cells(unknown, used, on)
        notes.append(
            f"No prediction for {unknown.sum():,} pairs that lack a term or effect: {where}."
        )
    if open_.any():
        lost = listed(np.array(names)[~estimable])
        notes.append(
            f"No prediction for {open_.sum():,} pairs that the data do not identify: "
            f"{describe_cells(open_, used, on)}. No chain of fitted corridors links their ends"
            + (f", or they depend on {lost}, which is not estimable." if lost else ".")
        )
    if "smearing" in fit and not totals:
        notes.append(
            "These are the medians of a log-normal model. Its means, for corridors that have a "
            f"flow at all, are {float(fit['smearing']):,.3g} times as large."
        )
    flows = np.where(zero, 0, flows)
    if totals:
        margins = [total.to_numpy() for total in totals.values()]
        with naming(row=on["origin"], column=on["destination"]):
            scaled = ipf(np.where(unknown, 0, flows), margins, [PAIR.index(s) for s in totals])
        flows = np.where(unknown, np.nan, scaled.table)
    flows, about = np.where(open_, np.nan, flows), parts_of(fit)
    if year0 in (ends := ends_of(fit)):
        about |= {"year0": year0, "year1": ends[year0]}
    return xr.DataArray(flows, on | about, PAIR, "flows", {"notes": notes})
