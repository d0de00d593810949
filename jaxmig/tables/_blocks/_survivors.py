"""The births and the survival ratios between two counts of a population by age."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..._axes import SEXES, USUAL_SEX_RATIO
from ..._errors import InputError, listed, naming
from ...io import events_between
from ...measures import cohorts
from ...multistate import survival_ratios
from .._core import align, labels_of

Parts = Mapping[str, xr.DataArray]


def spread_over(name: str, array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Rates on the regions and sexes of `like`, the same for all where they are not by them."""
    places = [dim for dim in ("region", "sex") if dim in like.dims]
    for dim in {"region", "sex"}.intersection(array.dims).difference(places):
        if array.sizes[dim] > 1:
            raise InputError(f"`{name}` is by {dim}, and the population is not.")
        if dim == "sex" and array[dim].item() in SEXES:
            raise InputError(
                f"`{name}` is of {array[dim].item()}s only, and the population is not."
            )
        array = array.squeeze(dim, drop=True)
    on: dict[str, Any] = {dim: labels_of(like, dim) for dim in places}
    array = align(name, array, extra="ignore", **{d: on[d] for d in places if d in array.dims})
    absent = {dim: on[dim] for dim in places if dim not in array.dims}
    return array.expand_dims(absent).transpose(*places, ...)


def rates_between(name: str, rates: xr.DataArray, start: int, end: int) -> xr.DataArray:
    """The mean of the rates that hold in each year from `start` to `end`."""
    if "year0" in rates.dims:
        rates = rates.dropna("year0", how="all").sortby("year0")
        starts = rates["year0"].to_numpy()
        latest = np.searchsorted(starts, np.arange(start, end), side="right") - 1
        if latest[0] < 0 or ("year1" in rates.coords and rates["year1"][latest[-1]] < end):
            raise InputError(f"`{name}` does not cover {start} to {end}.")
        rates = rates.isel(year0=latest).mean("year0", skipna=False)
    return rates.dropna("age", how="all").sortby("age") if "age" in rates.dims else rates


def _one_step(death_rate: xr.DataArray, groups: int, width: int) -> np.ndarray:
    """A life table's ratios for one step, closed at the last of `groups` age groups."""
    own = death_rate["age"].to_numpy()
    if own[0] != 0:
        raise InputError(f"`death_rate` must begin at the age 0, not {own[0]:g}.")
    ages = np.union1d(own, np.arange(0, max(own[-1], (groups - 1) * width) + width, width))
    rates = death_rate.reindex(age=ages, method="ffill").transpose(..., "age").to_numpy()
    with naming(age=ages):
        ratios = np.asarray(survival_ratios(np.nan_to_num(rates), ages, width=width))
    # The life table's years lived, all times 1 − S(last), which keeps the open group's finite.
    lived, last = np.cumprod(ratios[..., :-1], -1), ratios[..., -1:]
    lived = np.concatenate([lived * (1 - last), lived[..., -1:] * last], -1)
    above, with_below = (lived[..., at:].sum(-1, keepdims=True) for at in (groups - 1, groups - 2))
    closed = np.concatenate([ratios[..., : groups - 1], above / np.maximum(with_below, 1e-300)], -1)
    return np.where(np.isnan(rates).any(-1, keepdims=True), np.nan, closed)


def life_table_survival(
    death_rate: xr.DataArray, first: xr.DataArray, start: int, end: int, width: int
) -> np.ndarray:
    """The share of each cohort that is left if the population lives through each step in turn."""
    size = survivors = jnp.asarray(np.where(first > 0, first, 1.0))
    born = jnp.ones_like(size[..., :1])
    for year in range(start, end, width):
        rates = rates_between("death_rate", death_rate, year, year + width)
        ratios = _one_step(spread_over("death_rate", rates, first), first.sizes["age"], width)
        size, survivors = cohorts(size, born), cohorts(survivors, born) * ratios
    return np.asarray(survivors / size)


def _along_cohorts(first: xr.DataArray, last: xr.DataArray, done: int, steps: int) -> xr.DataArray:
    """The population after some of the steps, with each cohort on a line between its two counts."""
    closed, share = first["age"] < first["age"][-1].item(), done / steps
    if done in (0, steps):
        return last if done else first
    before, after = first.shift(age=done), last.where(closed).shift(age=done - steps)
    return (before + share * (after - before)).fillna(first + share * (last - first))


def _from_fertility(
    fertility: xr.DataArray, first: xr.DataArray, last: xr.DataArray, span: range, year: int
) -> xr.DataArray:
    """One step's births, to the mean of the women at its start and at its end."""
    if "sex" not in first.dims or "female" not in first["sex"]:
        raise InputError("Births from `fertility` need the population of women, by sex.")
    ends = [_along_cohorts(first, last, span.index(year) + i, len(span)) for i in (0, 1)]
    women = (ends[0] + ends[1]).sel(sex="female", drop=True) / 2
    rates = rates_between("fertility", fertility, year, year + span.step)
    ages = rates["age"].to_numpy()
    if (np.diff(ages) != span.step).any() or (ages % span.step).any():
        raise InputError(f"`fertility` must be in the population's groups of {span.step} years.")
    rates = align("fertility", rates, fill=0.0, extra="ignore", age=women["age"])
    rates = spread_over("fertility", rates, women)
    return span.step * (rates * women.where(rates != 0, 0)).sum("age", skipna=False)


def births_by_cohort(
    parts: Parts, first: xr.DataArray, last: xr.DataArray, span: range, notes: list[str]
) -> np.ndarray | None:
    """The births of each step of `span`, the latest first, on the regions and sexes of `first`."""
    if not {"births", "fertility"} & set(parts):
        return None
    found, sexes = [], labels_of(first, "sex") if "sex" in first.dims else None
    for year in reversed(span):
        if "births" in parts:
            born = events_between(parts["births"], year, year + span.step, notes)
        else:
            born = _from_fertility(parts["fertility"], first, last, span, year)
        if sexes is None and "sex" in born.dims:
            born = born.sum("sex", skipna=False)
        elif sexes is not None and "sex" not in born.dims:
            if other := [sex for sex in sexes if sex not in SEXES]:
                raise InputError(f"The births cannot be shared out to the sex {listed(other)}.")
            if "sex_ratio" not in parts:
                notes.append(f"Took {USUAL_SEX_RATIO} boys to be born for each girl.")
            given = parts.get("sex_ratio", xr.DataArray(USUAL_SEX_RATIO))
            boys = spread_over(
                "sex_ratio", rates_between("sex_ratio", given, year, year + span.step), born
            )
            girls = born / (1 + boys)
            born = xr.concat([girls, born - girls], "sex").assign_coords(sex=list(SEXES))
        found.append(spread_over("births", born, first).to_numpy())
    return np.stack(found, -1)
