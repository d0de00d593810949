"""Reported flows fused with the stocks, on labelled tables."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ... import calibration
from ..._axes import PAIR, STOCK
from ..._batching import Progress
from ..._errors import InputError, JaxmigError, naming
from ..._notes import dated, to_check
from ...io import flows_frame
from .._core import Covariates, Labelled, Merges, Terms, labels_of, notes_of, parts_of, to_dataset
from .._flows._stocks import as_stocks, final_targets, period_stocks
from ._fusion_covariates import fusion_terms, refugee_rises
from ._fusion_reports import ENDS, Reports, as_frames, by_period, sex_of
from ._fusion_scores import held_out_scores

CELLS = ("year0", *PAIR)
_FEW = 5  # reporters


def _stocks(
    stocks: Labelled, demography: xr.Dataset, sex: str | None, merge: Merges, notes: list[str]
) -> tuple[xr.Dataset, dict[int, int]]:
    """Every period's input for `flows_from_stocks`, with NaN for places that it lacks."""
    table = as_stocks(stocks)
    periods = dict(itertools.pairwise(labels_of(table, "year")))
    if not periods:
        raise InputError("Flows need the stocks of two years, but there is only one.")
    parts: dict[str, xr.Dataset] = {}
    for start, end in periods.items():
        try:
            parts[f"{start}-{end}"] = period_stocks(
                table, demography, start, end, sex=sex, merge=merge
            )
        except JaxmigError as failure:
            raise type(failure)(f"{start}-{end}: {failure}") from None
    notes += dated({period: notes_of(part) for period, part in parts.items()})
    return xr.concat(
        [part.drop_vars("year1") for part in parts.values()], "year0", join="outer"
    ), periods


def _meaning(reports: Reports, harmonise: bool) -> list[str]:
    """What the estimates are, and how much of them rests on reports."""
    source, used = reports.sources[0], reports.coverage > 0
    who = f"each {source}" if source in ENDS else source
    who = f"a typical {source}" if harmonise and source in ENDS else who
    count = int(used[0].any((0, 2 if source == "origin" else 1)).sum())
    notes = [
        f"These are predictions of reported moves, as {who} would count them. They are not a "
        "demographic account: they add up neither to the change in stocks nor to net migration.",
        f"The reports cover {used.any(0).sum():,} corridor-periods. The rest are predicted from "
        "those, and places unlike the reporters may lie outside their intervals more often.",
    ]
    if count < _FEW and source in ENDS:
        notes.append(
            f"With only {count} reporting {source}{'s' * (count > 1)}, the estimates and intervals "
            "of the others cannot be checked well, and follow the habits of these."
        )
    if len(reports.sources) == 1 and source in ENDS:
        notes.append(
            "With reports from one end only, a reporter's factor cannot be told well from a true "
            "excess or lack of moves."
        )
    return notes


def fuse_flows(
    stocks: Labelled,
    demography: xr.Dataset,
    reports: Labelled | Sequence[Labelled],
    covariates: Covariates | None = None,
    terms: Terms | None = None,
    *,
    reporter: str | Sequence[str] = "destination",
    refugees: Labelled | None = None,
    merge: Merges | None = None,
    level: float = 0.9,
    harmonise: bool = False,
    validate: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Predict the reported flow of every corridor and period. This is `jaxmig fuse`.

    The model is that of `jaxmig.calibration.fuse_flows`. It predicts what each destination would
    report, or if none reports, each origin or a third party. That is not a demographic account.

    Args:
        stocks: With `demography` and `merge`, as in `period_stocks`.
        reports: One table or several, as from `io.read_reports`: flows by year, origin and
            destination, perhaps with a `reporter`. They may overlap, and have gaps or NaN. Reports
            of one sex are fused with that sex's stocks.
        covariates: By pair or by region, and perhaps by year, as in `fit_gravity`. `lat` and `lon`
            give `distance`. Among European countries `free_movement` is always there.
        terms: As in `fit_gravity`. By default every variable, with skewed sizes in logs.
        reporter: Who made the reports that name nobody: "destination", "origin", or the name of a
            third party. Give one for all tables, or one for each.
        refugees: Their numbers at the end of each year, by origin and country of asylum.
        level: The coverage of the intervals.
        harmonise: Take each reporter's factor out, as if all counted like the typical one.
        validate: Also score the predictions of held-out reports.
        progress: Called as `progress(done, total)`.

    Returns:
        By `year0`, origin and destination: `flows`, `lower`, `upper` and `pseudo_bayes`, which are
        NaN where a place is not part of a period; and by source too, `reported` and its
        `coverage`. By source and region, `factor` with `factor_lower` and `factor_upper`. By part
        and term, `coefficient`. With `validate`: `scores`, and the `held_out_flows`.
    """
    if not 0 < level < 1:
        raise InputError(f"The level is {level}, but must lie between 0 and 1, such as 0.9.")
    frames, merge = as_frames(reports), final_targets(merge or {})
    assumed = [reporter] * len(frames) if isinstance(reporter, str) else list(reporter)
    if len(assumed) != len(frames):
        raise InputError(f"`reporter` has {len(assumed)} names for {len(frames)} tables.")
    notes, sex = notes_of(stocks, demography, reports, covariates, refugees), sex_of(frames)
    given, periods = _stocks(stocks, demography, sex, merge, notes)
    if (own := parts_of(given).get("sex")) != sex:
        notes.append(to_check(f"The stocks are of the sex {own}. Check that the reports are too."))
    places = labels_of(given, "residence")
    present = given["births"].notnull().to_numpy()
    present = present[:, :, None] & present[:, None]
    found = by_period(frames, assumed, periods, places, merge, notes)
    found = Reports(
        found.sources, np.where(present, found.counts, np.nan), present * found.coverage
    )
    design = fusion_terms(covariates, terms, periods, places, notes)
    levels = list(dict.fromkeys([level, 0.8, 0.95]))
    labels: dict[str, Any] = {"year0": list(periods), **dict.fromkeys((*PAIR, "region"), places)}
    with naming(**dict.fromkeys((*STOCK, *PAIR), places), period=periods, term=design.names):
        fit = calibration.fuse_flows(
            *(given[name].fillna(0).to_numpy() for name in ("start", "end", "births", "deaths")),
            reported=found.counts,
            sides=[source if source in ENDS else "other" for source in found.sources],
            coverage=found.coverage,
            covariates=design.values,
            refugees=None
            if refugees is None
            else refugee_rises(refugees, periods, places, merge, notes),
            length=[end - start for start, end in periods.items()],
            levels=levels,
            harmonise=harmonise,
            validate=validate,
            progress=progress,
        )
    tables = {
        "flows": fit.flows,
        "lower": fit.lower[0],
        "upper": fit.upper[0],
        "pseudo_bayes": fit.standard,
    }
    variables: dict[str, Any] = {
        **{name: (CELLS, np.where(present, values, np.nan)) for name, values in tables.items()},
        "reported": (("source", *CELLS), found.counts),
        "coverage": (("source", *CELLS), found.coverage),
        "factor": (("source", "region"), fit.factors),
        "factor_lower": (("source", "region"), fit.factor_lower[0]),
        "factor_upper": (("source", "region"), fit.factor_upper[0]),
        "coefficient": (("part", "term"), fit.coefficients),
    }
    if validate and not fit.held_out:
        notes.append("There are too few reports to hold any out.")
    elif validate:
        variables["scores"] = held_out_scores(fit.held_out, fit.standard, found, levels)
        variables["held_out_flows"] = (
            ("held_out", *CELLS),
            [x.flows for x in fit.held_out.values()],
        )
    labels |= {
        "year1": ("year0", list(periods.values())),
        "source": found.sources,
        "part": list(fit.parts),
        "term": ["constant", *fit.own_terms, *design.names],
        **parts_of(given),
    }
    notes += _meaning(found, harmonise)
    return to_dataset(variables, labels, converged=fit.converged, notes=notes, level=level)


def fusion_tables(fusion: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The result of `fuse_flows` as rows: `flows`, `reporters` and, if it has them, `scores`.

    A reporter's factor is what it counts for each move that the typical one counts.
    """
    if not isinstance(fusion, xr.Dataset) or "factor" not in fusion:
        raise InputError("`fusion` must be the result of jaxmig.tables.fuse_flows.")
    names = {"factor": "factor", "factor_lower": "lower", "factor_upper": "upper"}
    factors = (
        fusion[list(names)].reset_coords(drop=True).rename(names).to_dataframe(["source", "region"])
    )
    factors = factors.dropna().reset_index()
    factors["counts"] = factors["source"].map({"destination": "arrivals", "origin": "departures"})
    factors["reporter"] = factors["region"].where(factors["counts"].notna(), factors["source"])
    factors = factors.fillna({"counts": "moves"}).drop_duplicates(["reporter", "counts"])
    frames = {
        "flows": flows_frame(fusion[["flows", "lower", "upper"]].rename(flows="flow")),
        "reporters": factors[["reporter", "counts", *names.values()]].reset_index(drop=True),
    }
    if "scores" in fusion:
        scores = fusion["scores"].reset_coords(drop=True).to_dataset("measure")
        frames["scores"] = (
            scores.to_dataframe(["held_out", "estimate"]).reset_index().astype({"count": int})
        )
    return frames
