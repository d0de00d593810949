"""The command `jaxmig fuse`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError
from ._common import DeviceOption, option, progress_bar, report, start_jax
from ._reading import Reading, check_inputs, with_reading
from ._stocks import DemographyOption, MergeOption, WppOption, demography_path, parse_merges

if TYPE_CHECKING:
    import pandas as pd

_HELD_OUT = {
    "reporters": ("Whole reporters held out", "pseudo-Bayes, rescaled"),
    "pairs": ("Pairs of countries held out", "pseudo-Bayes by reporter"),
    "other_end": ("One end's figure, given the other's", "the other end, rescaled"),
}
_SHOWN = 60


@with_reading
def fuse(
    stocks: Annotated[
        Path,
        typer.Argument(metavar="STOCKS", help="The foreign-born, as for jaxmig flows."),
    ],
    reports: Annotated[
        list[Path],
        option(
            "FILE...",
            "Rows of year, orig, dest, flow and perhaps reporter; or a table of Eurostat's. Name "
            "one file or several.",
        ),
    ],
    out: Annotated[
        Path,
        option("FILE", "Where to write year0, orig, dest, flow, lower, upper, year1; - is stdout."),
    ],
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")] = None,
    demography: DemographyOption = None,
    wpp: WppOption = None,
    merge: MergeOption = None,
    reporter: Annotated[
        list[str] | None,
        option(
            "[FILE:]WHO",
            "Who made the reports that name nobody: destination (the default), origin, or a third "
            "party, as in --reporter meta.csv:Meta.",
        ),
    ] = None,
    covariates: Annotated[
        list[Path] | None,
        option(
            "FILE",
            "Variables by pair, such as CEPII's, or by country, such as incomes or the lat and lon "
            "of capitals. Repeat it for more files.",
        ),
    ] = None,
    term: Annotated[
        list[str] | None,
        option("TERM", "As for jaxmig gravity. Default: every variable, skewed sizes in logs."),
    ] = None,
    refugees: Annotated[
        Path | None, option("FILE", "Rows of year, orig, dest and refugees, such as the UNHCR's.")
    ] = None,
    level: Annotated[
        float, option("SHARE", "The probability that each interval covers (default 0.9).")
    ] = 0.9,
    harmonise: Annotated[
        bool, typer.Option("--harmonise", help="Count every flow as the typical reporter would.")
    ] = False,
    validate: Annotated[
        bool,
        typer.Option(
            "--validate", help="Hold some reports out, and print how well they are predicted."
        ),
    ] = False,
    factors: Annotated[
        Path | None, option("FILE", "Write each reporter's under- or overcount.")
    ] = None,
    scores: Annotated[Path | None, option("FILE", "Validate, and write the scores.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the fit: png, svg or pdf.")] = None,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Fuse reported flows with the stocks into one table with intervals.

    It predicts the moves that each destination would report. That is not a demographic account:
    for flows that add up to the change in the stocks, use jaxmig flows.

    \b
    Examples:
      jaxmig fuse stocks.xlsx --wpp data --reports eurostat.csv usa.csv --out fused.csv
      jaxmig fuse stocks.xlsx --wpp data --reports eurostat.csv --covariates cepii.csv \\
          --covariates incomes.csv --refugees unhcr.csv --validate --out fused.csv
    """
    people, reports = demography_path(demography, wpp), [*reports, *(more or ())]
    if not 0 < level < 1:
        raise InputError(f"--level takes a share between 0 and 1, such as 0.9, not {level:g}.")
    merges, assumed = parse_merges(merge), _reporters(reporter or [], reports)
    from .. import io, tables

    check_inputs(stocks, people, refugees, *reports, *(covariates or ()))
    start_jax(device)
    table = io.read_stocks(stocks, **reading.main(stocks))
    labels: dict[str, Any] = {"countries": False} if reading.keep_labels else {}
    with progress_bar("Fusing") as progress:
        result = tables.fuse_flows(
            table,
            io.read_demography(people, **reading.other(people)),
            [io.read_reports(file, **reading.other(file) | labels) for file in reports],
            [io.read_covariates(file, **reading.other(file) | labels) for file in covariates or ()],
            term or None,
            reporter=assumed,
            refugees=refugees and io.read_covariates(refugees, **reading.other(refugees) | labels),
            merge=merges,
            level=level,
            harmonise=harmonise,
            validate=validate or scores is not None,
            progress=progress,
        )
    frames = tables.fusion_tables(result)
    with io.outputs(inputs=reading.inputs) as files:
        for name, path in {"flows": out, "reporters": factors, "scores": scores}.items():
            if path and name in frames:
                files.table(path, frames[name])
        if plot:
            from ..plot import overview

            files.figure(plot, overview(result))
    report(result.attrs["notes"])
    screen = sys.stderr if Path("-") in (out, factors, scores) else sys.stdout
    print(*_factor_lines(frames["reporters"], level), sep="\n", file=screen)
    if "scores" in frames:
        print(*_score_lines(frames["scores"]), sep="\n", file=screen)


def _reporters(texts: list[str], files: list[Path]) -> list[str]:
    """Who is assumed for each file. An option that names a file wins."""
    assumed = ["destination"] * len(files)
    for text in sorted(texts, key=lambda text: ":" in text):
        name, _, who = text.rpartition(":")
        meant = [i for i, f in enumerate(files) if not name or name == f.name or Path(name) == f]
        if not meant or not who.strip():
            raise InputError(
                f"--reporter takes WHO, or FILE:WHO for a file of reports, not {text!r}."
            )
        for i in meant:
            assumed[i] = who.strip()
    return assumed


def _factor_lines(factors: "pd.DataFrame", level: float) -> Iterator[str]:
    yield f"Each reporter's factor, with its {level:.0%} interval. Below 1, it counts fewer moves"
    yield "than the typical reporter would."
    for row in factors.head(_SHOWN).to_dict("records"):
        line = "  {reporter!s:<10}{counts:<12}{factor:5.2f}  ({lower:.2f} to {upper:.2f})"
        yield line.format_map(row)
    if len(factors) > _SHOWN:
        yield f"  ... and {len(factors) - _SHOWN:,} more. --factors writes them all."


def _score_lines(scores: "pd.DataFrame") -> Iterator[str]:
    for scheme, part in scores.groupby("held_out", sort=False):
        (title, rival), rows = _HELD_OUT[str(scheme)], part.to_dict("records")
        yield f"\n{title} ({rows[0]['count']:,} reports)"
        yield f"{'mean absolute error':>44}  correlation  of logs  error saved (95% interval)"
        for name, row in zip(("fused", "pseudo-Bayes", rival), rows, strict=True):
            line = f"  {name:<26}{row['mean_absolute_error']:>16,.0f}{row['correlation']:>13.3f}"
            gain = "  {gain:.0%} ({gain_lower:.0%} to {gain_upper:.0%})".format_map(row)
            yield f"{line}{row['log_correlation']:>9.3f}{gain * (name != 'fused')}"
        shares = sorted(
            (float(str(k)[9:]), v) for k, v in rows[0].items() if str(k).startswith("coverage_")
        )
        yield "  Reports inside the intervals: " + ", ".join(
            f"{v:.1%} at {k:g}%" for k, v in shares
        )
