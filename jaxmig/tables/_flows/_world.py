"""Flows for every period of a stock table, by the methods of Abel and Cohen (2019)."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import xarray as xr

from ... import flows as arrays
from ..._axes import PAIR, SPLITS, STOCK
from ..._batching import Devices, Progress, follows_device, is_wide
from ..._checks import check_option
from ..._errors import InputError, JaxmigError, listed, naming, wording
from ..._notes import dated
from ...flows import FITTED
from .._core import Labelled, Merges, Schedule, labels_of, notes_of, parts_of, to_dataset
from ._ages import USUAL_AGES, age_shares, as_age_structure
from ._caveats import balance_check, doubtful_corridors, world_caveats
from ._distance import distance_offset
from ._estimate import account_notes, failed_replicates
from ._parts import Part, joined
from ._stocks import as_stocks, period_stocks
from ._together import INPUTS, estimate_together

METHODS = {
    "sd_drop_neg": ("difference", "open"),
    "sd_rev_neg": ("difference_return", "open"),
    "mig_rate": ("rates", "open"),
    "da_min_open": ("minimum", "open"),
    "da_min_closed": ("minimum", "closed"),
    "da_pb_closed": ("pseudo_bayes", "closed"),
}


def chosen_periods(years: list[int], wanted: Sequence[int] | None) -> dict[int, int]:
    periods = dict(itertools.pairwise(years))
    if not periods:
        raise InputError(f"Flows need the stocks of two years, but there is only {listed(years)}.")
    for year in wanted or ():
        if year not in periods:
            raise InputError(
                f"No period of the stocks starts in {year}. Choose {listed(periods, 40)}."
            )
    return {start: end for start, end in periods.items() if not wanted or start in wanted}


def _splits(by: str | Sequence[str], replicates: int) -> list[str]:
    splits = [by] if isinstance(by, str) else list(by or ())
    for split in splits:
        check_option("by", split, SPLITS[1:])
    if {"birthplace", "type"} <= set(splits):
        raise InputError("Split by birthplace or by type: a move's birthplace tells its type.")
    if splits and replicates:
        raise InputError(
            f"Intervals are for whole corridors, so they cannot be split by {splits[0]}."
        )
    return splits


@contextmanager
def in_part(which: str) -> Iterator[None]:
    """Errors within this block name the period and the sex."""
    try:
        with wording({arrays.OPEN_BALANCE: "the method da_min_open"}):
            yield
    except JaxmigError as failure:
        raise type(failure)(f"{which}: {failure}") from None


def _arguments(given: xr.Dataset, name: str, offset: xr.DataArray | None) -> dict[str, Any]:
    method, balance = METHODS[name]
    arguments: dict[str, Any] = {key: given[key].to_numpy() for key in INPUTS}
    if offset is not None and method in FITTED:
        arguments["offset"] = offset.to_numpy()
    return arguments | {"method": method, "balance": balance}


def estimate_period(
    given: xr.Dataset, name: str, offset: xr.DataArray | None, **options: Any
) -> arrays.FlowEstimate:
    """The estimate by one of `METHODS`, from the result of `period_stocks`."""
    with naming(**dict.fromkeys((*STOCK, *PAIR), labels_of(given, "residence"))):
        return arrays.flows_from_stocks(**_arguments(given, name, offset) | options)


def under_open_balance(
    given: xr.Dataset, name: str, offset: xr.DataArray | None
) -> np.ndarray | None:
    """The flows that a closed method would give under the open balance, if it has any."""
    if METHODS[name][1] != "closed":
        return None
    found = estimate_period(given, name, offset, balance="open", throw=False)
    return np.asarray(found.flows) if found.converged else None


@follows_device
def estimate_flows(
    stocks: Labelled,
    demography: xr.Dataset,
    *,
    methods: str | Sequence[str] = "da_pb_closed",
    periods: Sequence[int] | None = None,
    sex: str | Sequence[str] | None = None,
    by: str | Sequence[str] = (),
    schedule: Schedule = "standard",
    population: xr.DataArray | xr.Dataset | None = None,
    merge: Merges | None = None,
    distance: Labelled | None = None,
    replicates: int = 0,
    error: float = 0.1,
    correlation: float = 0.9,
    level: float = 0.9,
    seed: int = 0,
    devices: Devices = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Flows between each two consecutive years of a stock table. This is `jaxmig flows`.

    Args:
        stocks: The foreign-born by year, perhaps sex, birthplace and residence.
        demography: As `jaxmig.io.read_demography` gives it.
        methods: Among sd_drop_neg, sd_rev_neg, mig_rate, da_min_open, da_min_closed, da_pb_closed.
        periods: The years in which the wanted periods start. Default: all.
        sex: "female" or "male", or a list of both for a dimension. Default: both together.
        by: Split the flows by "birthplace" or by "type" of move, by "age", or by age and one other.
        schedule: For ages, the rates of leaving: as in `schedule_rates`.
        population: For ages, those at risk, by region, age and perhaps year and sex, as in
            `jaxmig.io.read_wpp`. Without it, the five-year groups up to 100 count as equally large.
        merge: Places to add into others, such as `{"TWN": "CHN"}`.
        distance: Distances by origin and destination. The `da_` methods then use `distance_offset`.
        replicates: If not 0, each method also gets `<method>_lower` and `<method>_upper`, from
            `jaxmig.flows.flow_intervals` with `error`, `correlation`, `level` and `seed`.
        devices: The devices that share the birthplaces and the replicates.
        progress: Called as `progress(done, total)`.

    Returns:
        One variable a method, in persons by year0, any of sex, age, birthplace and type, origin
        and destination; NaN where a place is not part of a period. `year1` and `converged` are
        coordinates. The notes give everything dropped, merged or adjusted, with its size. With
        `by`, cells are worked out when they are used, so select first: all birthplaces of the
        world take 100 MB a period. `flow_frames` gives the rows.
    """
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for name in names or [None]:
        check_option("method", name, list(METHODS))
    if distance is not None and not any(METHODS[name][0] in FITTED for name in names):
        raise InputError(
            f"Distances have no effect on {listed(names)}; only the da_ methods use them."
        )
    table = as_stocks(stocks)
    spans = chosen_periods(labels_of(table, "year"), periods)
    splits = _splits(by, replicates)
    sexes = [sex] if sex is None or isinstance(sex, str) else list(dict.fromkeys(sex)) or [None]
    people = None if population is None else as_age_structure(population)
    if "age" not in splits and (
        people is not None or not isinstance(schedule, str) or schedule != "standard"
    ):
        raise InputError('`schedule` and `population` go with by="age".')
    jobs, total = itertools.count(), len(spans) * len(sexes) * len(names)
    advance = progress or (lambda done, total: None)
    doubtful: dict[str, dict[str, float]] = {name: {} for name in names}

    def one_part(which: str, given: xr.Dataset, notes: list[str]) -> Part:
        places = labels_of(given, "residence")
        offset = None if distance is None else distance_offset(distance, places)
        notes += notes_of(given, offset)
        part = Part(
            places, ages=age_shares(schedule, people, given, notes) if "age" in splits else None
        )
        for name, job in zip(names, jobs, strict=False):
            result = ready[name].pop(which, None) or estimate_period(
                given, name, offset, devices=devices
            )
            part.tables[name] = np.asarray(result.flows)
            if (opened := under_open_balance(given, name, offset)) is not None:
                doubtful[name] |= doubtful_corridors(part.tables[name], opened, places, which)
            if set(splits) - {"age"}:
                part.estimates[name] = dataclasses.replace(result, account=None)
            if result.account is not None:
                notes += account_notes(result.account, places)
            if replicates:
                bounds = arrays.flow_intervals(
                    jax.random.fold_in(jax.random.key(seed), given["year0"].item()),
                    **_arguments(given, name, offset),
                    devices=devices,
                    replicates=replicates,
                    error=error,
                    correlation=correlation,
                    level=level,
                    progress=lambda done, of, job=job: advance(job * of + done, total * of),
                )
                for end in ("lower", "upper"):
                    part.tables[f"{name}_{end}"] = np.asarray(getattr(bounds, end))
                if bounds.failed:
                    notes.append(failed_replicates(bounds.failed, name))
            else:
                advance(job + 1, total)
        return part

    parts: list[list[Part]] = [[] for _ in spans]
    notes: dict[str, list[str]] = {}
    about: dict[str, Any] = {"year1": ("year0", list(spans.values())), "converged": True}
    tables: dict[str, xr.Dataset] = {}
    for (start, end), one in itertools.product(spans.items(), sexes):
        which = f"{start}-{end}" + f" {one}" * (len(sexes) > 1)
        with in_part(which):
            tables[which] = period_stocks(table, demography, start, end, sex=one, merge=merge)
    ready: dict[str, dict[str, arrays.FlowEstimate]] = {name: {} for name in names}
    for name in names if is_wide() else ():
        method, balance = METHODS[name]
        pull = distance if method in FITTED else None
        ready[name] = estimate_together(
            tables, pull, method=method, balance=balance, devices=devices
        )
    for number, (which, given) in enumerate(tables.items()):
        with in_part(which):
            parts[number // len(sexes)].append(one_part(which, given, notes.setdefault(which, [])))
        about |= parts_of(given)
    doubts, marks = world_caveats(stocks, list(spans), merge or ())
    general = notes_of(stocks, demography, distance, population) + doubts
    general += [note for name in names for note in balance_check(name, doubtful[name])]
    ages = USUAL_AGES if people is None else labels_of(people, "age")
    if "age" in splits:
        about["age_width"] = ("age", np.diff(np.asarray(ages, float), append=np.inf))
        named = f"the {schedule} schedule" if isinstance(schedule, str) else "the schedule"
        general.append(
            f"The ages are a model's, not observed: they follow {named}"
            + (
                " alone. With no population by age to weight it, the old are too many."
                if people is None
                else ", weighted by each origin's population."
            )
        )
    if replicates:
        general.append(
            f"The intervals hold {level:.0%} of {replicates} replicates. They assume "
            f"log-normal errors of {error:.0%} in each foreign-born count, "
            f"correlated {correlation:g} between the dates."
        )
    leading: dict[str, Any] = {"year0": list(spans)}
    if sex and not isinstance(sex, str):
        leading["sex"] = sexes
    variables, labels = joined(parts, leading, splits, ages)
    # Any failure has raised by now. The status is a coordinate, as each variable is a method.
    general += dated(notes, "periods" if len(sexes) == 1 else "tables by period and sex")
    result = to_dataset(variables, about | labels, converged=None, notes=general)
    for holder in (result, *result.data_vars.values()):
        holder.attrs.update(marks)
    return result.assign_attrs(level=level) if replicates else result
