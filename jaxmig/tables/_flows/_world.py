"""Flows for every period of a stock table, by the methods of Abel and Cohen (2019)."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from ... import flows as arrays
from ..._axes import PAIR, STOCK
from ..._batching import Devices, Progress
from ..._checks import check_option
from ..._errors import InputError, JaxmigError, listed, naming, wording
from ...flows import FITTED
from .._core import Labelled, Merges, labels_of, notes_of
from ._distance import distance_offset
from ._estimate import account_notes
from ._stocks import as_stocks, period_stocks

METHODS = {
    "sd_drop_neg": ("difference", "open"),
    "sd_rev_neg": ("difference_return", "open"),
    "mig_rate": ("rates", "open"),
    "da_min_open": ("minimum", "open"),
    "da_min_closed": ("minimum", "closed"),
    "da_pb_closed": ("pseudo_bayes", "closed"),
}


def _periods(years: list[int], wanted: Sequence[int] | None) -> dict[int, int]:
    periods = dict(itertools.pairwise(years))
    if not periods:
        raise InputError(f"Flows need the stocks of two years, but there is only {listed(years)}.")
    for year in wanted or ():
        if year not in periods:
            raise InputError(
                f"No period of the stocks starts in {year}. Choose {listed(periods, 40)}."
            )
    return {start: end for start, end in periods.items() if not wanted or start in wanted}


def _dated(notes: dict[str, list[str]]) -> list[str]:
    """Each note once, after the periods that it holds for."""
    periods: dict[str, list[str]] = {}
    for period, note in ((p, note) for p, own in notes.items() for note in dict.fromkeys(own)):
        periods.setdefault(note, []).append(period)
    return [f"{', '.join(when)}: {note}" for note, when in periods.items()]


def estimate_flows(
    stocks: Labelled,
    demography: xr.Dataset,
    *,
    methods: str | Sequence[str] = "da_pb_closed",
    periods: Sequence[int] | None = None,
    sex: str | None = None,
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
        sex: "female" or "male". Default: both together.
        merge: Places to add into others, such as `{"TWN": "CHN"}`.
        distance: Distances by origin and destination. The `da_` methods then use `distance_offset`.
        replicates: If not 0, each method also gets `<method>_lower` and `<method>_upper`, from
            `jaxmig.flows.flow_intervals` with `error`, `correlation`, `level` and `seed`.
        devices: The devices that share the birthplaces and the replicates.
        progress: Called as `progress(done, total)`.

    Returns:
        One variable a method, in persons by year0, origin and destination; NaN where a place is not
        part of a period. The notes give everything dropped, merged or adjusted, with its size.
    """
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for name in names or [None]:
        check_option("method", name, list(METHODS))
    if distance is not None and not any(METHODS[name][0] in FITTED for name in names):
        raise InputError(
            f"Distances have no effect on {listed(names)}; only the da_ methods use them."
        )
    table = as_stocks(stocks)
    spans = _periods(labels_of(table, "year"), periods)
    jobs, total = itertools.count(), len(spans) * len(names)
    advance = progress or (lambda done, total: None)

    def one_period(given: xr.Dataset, notes: list[str]) -> xr.Dataset:
        places = labels_of(given, "residence")
        inputs = {name: given[name].to_numpy() for name in ("start", "end", "births", "deaths")}
        offset = None if distance is None else distance_offset(distance, places)
        notes += notes_of(given, offset)
        columns = {}
        for name, job in zip(names, jobs, strict=False):
            method, balance = METHODS[name]
            options: dict[str, Any] = {"method": method, "balance": balance, "devices": devices}
            if offset is not None and method in FITTED:
                options["offset"] = offset.to_numpy()
            with naming(**dict.fromkeys((*STOCK, *PAIR), places)):
                result = arrays.flows_from_stocks(**inputs, **options)
            columns[name] = result.flows
            if result.account is not None:
                notes += account_notes(result.account, places)
            if replicates:
                bounds = arrays.flow_intervals(
                    jax.random.fold_in(jax.random.key(seed), given["year0"].item()),
                    **inputs,
                    **options,
                    replicates=replicates,
                    error=error,
                    correlation=correlation,
                    level=level,
                    progress=lambda done, of, job=job: advance(job * of + done, total * of),
                )
                columns |= {f"{name}_lower": bounds.lower, f"{name}_upper": bounds.upper}
                if bounds.failed:
                    notes.append(
                        f"Left out {bounds.failed} replicates of {name} that have no solution."
                    )
            else:
                advance(job + 1, total)
        data = {name: (PAIR, np.asarray(values)) for name, values in columns.items()}
        return xr.Dataset(data, dict.fromkeys(PAIR, places))

    results, notes = [], {f"{start}-{end}": [] for start, end in spans.items()}
    for (start, end), (span, own) in zip(spans.items(), notes.items(), strict=True):
        try:
            given = period_stocks(table, demography, start, end, sex=sex, merge=merge)
            with wording({arrays.OPEN_BALANCE: "the method da_min_open"}):
                results.append(one_period(given, own).expand_dims(year0=[start]))
        except JaxmigError as failure:
            raise type(failure)(f"{span}: {failure}") from None
    general = notes_of(stocks, demography, distance)
    if replicates:
        general.append(
            f"The intervals hold {level:.0%} of {replicates} replicates. They assume "
            f"log-normal errors of {error:.0%} in each foreign-born count, "
            f"correlated {correlation:g} between the dates."
        )
    flows = xr.concat(results, "year0", join="outer").assign_coords(
        year1=("year0", list(spans.values()))
    )
    return flows.assign_attrs(notes=general + _dated(notes))
