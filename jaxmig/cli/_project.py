"""The command `jaxmig project`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._axes import SPLITS
from .._errors import InputError, wording
from ._common import DeviceOption, ShardOption, option, progress_bar, report, start_jax
from ._policy import WORDS, DiversionOption, ReturnsOption, lottery_rules, return_rules
from ._project_screen import show_results
from ._reading import Reading, check_choice, check_inputs, with_reading
from ._results import write_results
from ._stocks import MergeOption, parse_merges

if TYPE_CHECKING:
    from ..tables import Results

_WORDS = WORDS | {"baseline=": "--baseline ", "schedule": "--schedule", "regions": "--of"}
_WORDS |= {f"`{x}`": f"--{x}" for x in ("start", "stocks", "intake", "abroad", "trajectories")}
_SCENARIOS = ("cemr", "cimr", "hmean", "cmig", "mzero", "minimum")
_OUTCOMES = ("population", "working_age", "support_ratio", "foreign_born", "foreign_born_share")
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
            'A quota, as in "USA -25%", "EU =1200000 a year", "AFG,IRN>USA closed" or "USA closed '
            'to born AFG,IRN"; an intake, as in "CAN admits 500000 a year" or "DEU admits +20%"; '
            'or "DEU tfr 1.6 by 2040" or "DEU e0 +2 by 2050". Each may end in "from 2030", '
            '"to 2045" or both. Repeat it for changes that are made together.',
        ),
    ] = None,
    target: Annotated[
        list[str] | None,
        option(
            "GOAL",
            'Find the admissions that meet a goal, such as "JPN working_age constant", "ITA '
            'support_ratio >= 2", "GBR net = 100000 a year", "CAN foreign_born_share <= 25%" or '
            '"DEU population >= 85000000 in 2060". Repeat it for several. A quota limits them.',
        ),
    ] = None,
    intake: Annotated[
        list[Path] | None,
        option(
            "FILE",
            "Who is admitted: rows of dest, weight and any of birthplace, sex, age and year0. The "
            "policy.csv of a target sets how many instead. Repeat it for both.",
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
    out: Annotated[
        Path | None,
        option(
            "DIR", "Write the full tables to this folder, or the main ones to a workbook (.xlsx)."
        ),
    ] = None,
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
        list[Path] | None,
        option(
            "FILE",
            "In place of --wpp: rows of region, sex, age and population. Repeat it, and the next "
            "two, for a file of each sex.",
        ),
    ] = None,
    mortality: Annotated[
        list[Path] | None, option("FILE", _RATES.format("deaths in a person-year", "region, sex"))
    ] = None,
    fertility: Annotated[
        list[Path] | None, option("FILE", _RATES.format("births in a woman-year", "region"))
    ] = None,
    abroad: Annotated[
        Path | None,
        option(
            "FILE",
            "For regions that are not the whole world: rows of region, immigrants, either "
            "emigrants or emigration_rate, and any of year0, year1, sex and age.",
        ),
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
        option(
            "REGION",
            "A region or bloc to show and draw, and that of --sensitivity. Repeat it for several.",
        ),
    ] = None,
    replicates: Annotated[
        int | None, option("N", "Also give quantiles of N runs with random errors.")
    ] = None,
    trajectories: Annotated[
        list[Path] | None,
        option(
            "FILE",
            "For --replicates: trajectories of fertility or life expectancy, as bayesTFR and "
            "bayesLife export them. Repeat it for both.",
        ),
    ] = None,
    spread: Annotated[
        float,
        option(
            "X",
            "For --replicates: the size of the random changes. Under the baseline last it is their "
            "yearly standard deviation. Default: 0.05, which gives the others their fitted size.",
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
    """Project populations, try a policy, or find the one that meets a goal.

    \b
    Examples:
      jaxmig project --wpp data --stocks stocks.xlsx --start 2025 --end 2060 \\
          --what-if "USA -25% from 2030" --out results --plot what_if.png
      jaxmig project --wpp data --stocks stocks.xlsx --start 2025 --end 2060 \\
          --target "JPN working_age constant" --out japan
      jaxmig project --wpp data --flows flows.csv --start 2020 --end 2100 \\
          --scenario hmean --out results
      jaxmig project --wpp data --flows flows.csv --level area \\
          --sensitivity support_ratio --of Europe --plot europe.png
    """
    if [bool(x) for x in (population, mortality, fertility)] != [not wpp] * 3:
        raise InputError("Give either --wpp, or all of --population, --mortality and --fertility.")
    if stocks and flows:
        raise InputError("Give --stocks or --flows, not both.")
    moves = flows or stocks or abroad
    scenarios = list(
        dict.fromkeys(scenario or ["cemr" if stocks else "hmean" if moves else "mzero"])
    )
    studied = sensitivity or replicates is not None or what_if or target or intake
    for name, choices, values in (
        ("--scenario", _SCENARIOS, scenarios),
        ("--baseline", ("history", "wpp", "last"), [baseline]),
        ("--rule", ("lottery", "entropy"), [rule]),
        ("--sensitivity", _OUTCOMES, [sensitivity]),
    ):
        for value in values:
            check_choice(name, value, choices)
    merges, lottery = parse_merges(merge), lottery_rules(None, False, diversion)
    from .. import tables

    tables.check_wording(what_if, target, start, end)
    needs_moves = tables.needs_migration(what_if) or target or intake or quotas or baseline
    needs_moves = needs_moves or scenarios != ["mzero"] or (replicates and not trajectories)
    if (needs_moves or sensitivity) and not moves:
        raise InputError("Give --flows or --stocks, or --abroad. Without them nobody migrates.")
    if studied and len(scenarios) > 1:
        raise InputError("--sensitivity, --replicates and a policy take one --scenario.")
    if by_age and not out:
        raise InputError("--by-age needs --out.")
    if trajectories and replicates is None:
        raise InputError("--trajectories needs --replicates.")
    check_inputs(wpp, stocks, flows, quotas, blocs, abroad, emigration, admission, *(intake or ()))
    start_jax(device, shard)
    from .. import io

    def read(reader: Any, path: Path | None, **how: Any) -> Any:
        return reader(path, **how, **reading.other(path)) if path else None

    as_written: dict[str, Any] = {"countries": False, "keep": SPLITS}
    table = io.read_flows(flows, **as_written | reading.main(flows)) if flows else None
    options: Any = {
        "stocks": io.read_stocks(stocks, **reading.main(stocks)) if stocks else None,
        "merge": merges,
        "baseline": baseline,
        "what_if": what_if,
        "target": target,
        "intake": [read(io.read_frame, path) for path in intake or ()],
        "abroad": read(io.read_frame, abroad),
        "trajectories": [read(io.read_trajectories, path) for path in trajectories or ()],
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
        parts = {name: reading.by_age(paths or (), name) for name, paths in own.items()}
        demography = tables.own_demography(**parts)
    chosen = scenarios if len(scenarios) > 1 else scenarios[0]
    asked = tables.Asked(
        chosen, sensitivity, of, replicates, spread, seed, "all" if shard else None
    )
    with wording(_WORDS):
        results = tables.whole_study(demography, table, options, asked, progress_bar)
        report(results.notes)
        frames = results.frames()
        if out:
            from ._briefing import tables_for_briefing

            past = {"stocks": options["stocks"], "flows": table, "ensemble": results.ensemble}
            frames |= tables_for_briefing(results.projection, demography, **past)
        _write(results, frames, out, by_age, plot, of, reading)
    show_results(results, frames, asked, diversion)


def _write(
    results: "Results",
    frames: dict[str, Any],
    out: Path | None,
    by_age: bool,
    plot: Path | None,
    of: list[str] | None,
    reading: Reading,
) -> None:
    from .. import io, tables

    with io.outputs(inputs=reading.inputs) as files:
        if out and by_age:
            files.chunks(
                out / "flows_by_age.csv.gz", tables.flows_by_age_frames(results.projection)
            )
        if plot:
            from ..plot import overview

            files.figure(plot, overview(results.projection, regions=of, ensemble=results.ensemble))
        write_results(files, out, frames)
