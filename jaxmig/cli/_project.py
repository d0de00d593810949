"""The command `jaxmig project`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .._axes import SPLITS
from .._errors import InputError, wording
from ._common import DeviceOption, ShardOption, check_plot, option, progress_bar, report, start_jax
from ._policy import WORDS, DiversionOption, ReturnsOption, lottery_rules, return_rules
from ._project_screen import show_population, show_sensitivities, show_what_if
from ._reading import Reading, with_reading
from ._results import clear_old_results
from ._stocks import MergeOption, parse_merges

_WORDS = WORDS | {"baseline=": "--baseline ", "schedule": "--schedule", "`start`": "--start"}
_RATES = "With --population: rows of age and {}, and perhaps {} and year0."
_PATH = "Rows of any of year0, orig and dest, and a factor on the {} rates from that year on."


@with_reading
def project(
    wpp: Annotated[
        Path | None,
        option("DIR", "A folder of the UN's World Population Prospects, as from jaxmig fetch."),
    ] = None,
    stocks: Annotated[
        Path | None,
        option("FILE", "The foreign-born of several years, to project by birthplace."),
    ] = None,
    merge: MergeOption = None,
    flows: Annotated[
        Path | None,
        option("FILE", "In place of --stocks: flows between regions, as from jaxmig flows."),
    ] = None,
    start: Annotated[
        int | None,
        option(
            "YEAR",
            "The first year. Default: that of the UN's last estimate, or the nearest year that is "
            "a whole number of steps before --end.",
        ),
    ] = None,
    end: Annotated[
        int | None, option("YEAR", "The last year. Default: the end of the UN's rates.")
    ] = None,
    baseline: Annotated[
        str | None,
        option(
            "NAME",
            "What migration does without any policy: "
            "history (rates fitted to the past; the default with --stocks), wpp (the UN's net "
            "migration) or last (the last period's rates; the default with --flows).",
        ),
    ] = None,
    what_if: Annotated[
        list[str] | None,
        option(
            "CHANGE",
            'Such as "USA -25% from 2030", "EU =8000000" or "MEX>USA closed". Repeat it for '
            "changes that are made together.",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        option(
            "NAME",
            "What stays the same as populations change: "
            "cemr (emigration rates), cimr (immigration rates), hmean (their harmonic "
            "mean), minimum (the smaller of the two), cmig (the numbers of moves) or mzero (nobody "
            "moves). Repeat it to compare. Default: "
            "hmean with --flows, cemr with --stocks.",
        ),
    ] = None,
    out: Annotated[Path | None, option("DIR", "Write the full tables to this folder.")] = None,
    step: Annotated[
        int | None,
        option("YEARS", "The years in a step: 5 or 1. Default: the width of the age groups."),
    ] = None,
    period: Annotated[
        int | None,
        option(
            "YEAR",
            "The period of --flows to use, by its first year. Default: the last up to --start.",
        ),
    ] = None,
    period_length: Annotated[
        int | None,
        option(
            "YEARS",
            "The number of years over which the flows and quotas are counted. Default: as the "
            "file of flows says, or 5.",
        ),
    ] = None,
    level: Annotated[
        str | None, option("NAME", "Add countries up by area (the six regions) or subregion.")
    ] = None,
    drop_unmatched: Annotated[
        bool, typer.Option("--drop-unmatched", help="Leave out regions that WPP lacks.")
    ] = False,
    schedule: Annotated[
        str | None,
        option("NAME", "Ages of migrants: standard, or a UN model such as western_standard."),
    ] = None,
    emigration: Annotated[Path | None, option("FILE", _PATH.format("emigration"))] = None,
    admission: Annotated[Path | None, option("FILE", _PATH.format("admission"))] = None,
    quotas: Annotated[
        Path | None,
        option("FILE", "Rows of dest and quota, and optionally orig, and the year0 it starts."),
    ] = None,
    blocs: Annotated[
        Path | None, option("FILE", "Rows of country,bloc. Moves inside a bloc use no quota.")
    ] = None,
    rule: Annotated[
        str, option("NAME", "How quotas give out places: lottery (the default) or entropy.")
    ] = "lottery",
    diversion: DiversionOption = None,
    exempt_returns: Annotated[
        bool | None,
        typer.Option(
            "--exempt-returns/--count-returns",
            help="Whether natives may return without a place. Default: exempt with --stocks, with "
            "flows by birthplace or type of move, and with --returns.",
            show_default=False,
        ),
    ] = None,
    returns: ReturnsOption = None,
    population: Annotated[
        Path | None, option("FILE", "In place of --wpp: rows of region, sex, age and population.")
    ] = None,
    mortality: Annotated[
        Path | None, option("FILE", _RATES.format("deaths in a person-year", "region, sex"))
    ] = None,
    fertility: Annotated[
        Path | None, option("FILE", _RATES.format("births in a woman-year", "region"))
    ] = None,
    by_age: Annotated[
        bool, typer.Option("--by-age", help="Also write each corridor by sex and age (large).")
    ] = False,
    sensitivity: Annotated[
        str | None,
        option(
            "OUTCOME",
            "Find how an outcome in the last year responds to every rate and quota. It may be "
            "population, working_age (15 to 64), support_ratio (those for each person of 65 or "
            "more), foreign_born or foreign_born_share.",
        ),
    ] = None,
    of: Annotated[
        list[str] | None,
        option("REGION", "The region of --sensitivity and --plot. Repeat it for several."),
    ] = None,
    replicates: Annotated[
        int | None, option("N", "Also give quantiles of N runs with random errors.")
    ] = None,
    spread: Annotated[
        float,
        option(
            "X",
            "For --replicates, unless the baseline is history: the standard deviation of a year's "
            "random change in the log rates. Default: 0.05.",
        ),
    ] = 0.05,
    seed: Annotated[int, option("N", "The replicates' random seed. Default: 0.")] = 0,
    shard: ShardOption = False,
    plot: Annotated[
        Path | None, option("FILE", "Draw the projection, or the what-if: png, svg or pdf.")
    ] = None,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Project populations by sex and age, with migration between them.

    \b
    Examples:
      jaxmig project --wpp data --stocks stocks.xlsx --start 2025 --end 2060 \\
          --what-if "USA -25% from 2030" --out results --plot what_if.png
      jaxmig project --wpp data --flows flows.csv --start 2020 --end 2100 \\
          --scenario hmean --out results
      jaxmig project --wpp data --flows flows.csv --level area \\
          --sensitivity support_ratio --of Europe --plot europe.png
    """
    if [bool(x) for x in (population, mortality, fertility)] != [not wpp] * 3:
        raise InputError("Give either --wpp, or all of --population, --mortality and --fertility.")
    if stocks and flows:
        raise InputError("Give --stocks or --flows, not both.")
    scenarios = list(
        dict.fromkeys(scenario or ["hmean" if flows else "cemr" if stocks else "mzero"])
    )
    moving = scenarios != ["mzero"] or sensitivity or replicates or quotas or what_if or baseline
    if moving and not (flows or stocks):
        raise InputError("Give --flows or --stocks. Without them there is only --scenario mzero.")
    if len(scenarios) > 1 and (sensitivity or replicates is not None or what_if):
        raise InputError("--sensitivity, --replicates and --what-if take one --scenario.")
    if of and not (sensitivity or plot):
        raise InputError("--of goes with --sensitivity or --plot.")
    merges, lottery = parse_merges(merge), lottery_rules(None, False, diversion)
    if by_age and not out:
        raise InputError("--by-age needs --out.")
    if out and out.exists() and not out.is_dir():
        raise InputError(f"--out takes a folder, and {out} is a file.")
    check_plot(plot)
    start_jax(device, shard)
    from .. import io, tables

    def read(reader: Any, path: Path | None, **how: Any) -> Any:
        return reader(path, **how, **reading.other(path)) if path else None

    as_written: dict[str, Any] = {"countries": False, "keep": SPLITS}
    table = io.read_flows(flows, **as_written | reading.main(flows)) if flows else None
    options: dict[str, Any] = {
        "scenario": scenarios if len(scenarios) > 1 else scenarios[0],
        "stocks": io.read_stocks(stocks, **reading.main(stocks)) if stocks else None,
        "merge": merges,
        "baseline": baseline,
        "what_if": what_if,
        "start": start,
        "end": end,
        "step": step,
        "period": period,
        "period_length": period_length,
        "level": level,
        "drop_unmatched": drop_unmatched,
        "schedule": schedule,
        "emigration": read(io.read_frame, emigration),
        "admission": read(io.read_frame, admission),
        "quota": read(io.read_quotas, quotas, over_time=True),
        "blocs": read(io.read_groups, blocs),
        "rule": rule,
        "diversion": lottery["diversion"],
        **return_rules(exempt_returns, returns, reading),
    }
    if wpp:
        demography = read(io.read_wpp, wpp, step=step)
    else:
        own = {"population": population, "death_rate": mortality, "fertility": fertility}
        parts = {name: read(io.read_by_age, path, name=name) for name, path in own.items()}
        demography = tables.own_demography(**parts)
    with wording(_WORDS):
        results = [tables.project(demography, table, **options)]
        if sensitivity:
            found = tables.projection_sensitivity(demography, table, sensitivity, of=of, **options)
            results.append(found)
        if replicates is not None:
            draws = {"replicates": replicates, "spread": spread, "seed": seed}
            with progress_bar("Replicates") as progress:
                options |= draws | {"devices": "all" if shard else None, "progress": progress}
                results.append(tables.projection_ensemble(demography, table, **options))

    ensemble = None if replicates is None else results[-1]
    frames = {k: x for result in results for k, x in tables.projection_tables(result).items()}
    with io.outputs(inputs=reading.inputs) as files:
        if out:
            for name, frame in frames.items():
                files.table(out / f"{name}.csv", frame)
            if by_age:
                files.chunks(out / "flows_by_age.csv.gz", tables.flows_by_age_frames(results[0]))
        if plot:
            from ..plot import overview

            with wording({"regions": "--of"}):
                files.figure(plot, overview(results[0], regions=of, ensemble=ensemble))
        cleared = clear_old_results(files, out, "project")
    report(note for result in results for note in result.attrs["notes"])
    report(cleared)
    show_population(results[0], ensemble)
    if what_if:
        show_what_if(results[0], frames, diversion)
    if sensitivity:
        whose = " and ".join(of or ["all regions"])
        year, case = results[0]["year"].item(-1), " after the change" * bool(what_if)
        outcome = f"{sensitivity} of {whose} in {year}{case}"
        show_sensitivities(outcome, results[1]["value"].item(), frames["sensitivities"])
