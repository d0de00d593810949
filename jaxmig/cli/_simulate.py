"""The command `jaxmig simulate`."""

import contextlib
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError, wording
from .._notes import to_check
from . import _policy
from ._common import DeviceOption, ShardOption, option, progress_bar, report, start_jax
from ._policy import DiversionOption, ExemptOption, ReturnsOption
from ._preferences import read_preferences
from ._reading import Reading, with_reading
from ._results import write_results
from ._simulate_checks import check_dates, check_numbers, refuse
from ._simulate_screen import summarise

if TYPE_CHECKING:
    import pandas as pd

# Without --size, a larger population is sampled where its persons must be listed.
_LISTED = 1_000_000
_WRITTEN = 2**20  # persons at a time


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


@with_reading
@wording(_policy.WORDS | {"`born`": "--born", "`size`": "--size"})
def simulate(
    flows: Annotated[
        Path | None,
        typer.Argument(
            metavar="FLOWS", help="Such as the output of jaxmig flows.", show_default=False
        ),
    ] = None,
    population: Annotated[
        Path | None,
        option(
            "PATH",
            "Each place's population: a file, or the folder of the UN's World Population "
            "Prospects (WPP).",
            "--population",
            "--demography",
            "--wpp",
        ),
    ] = None,
    example: Annotated[
        bool, _flag("--example", "Use Willekens's six regions, or with --histories his cohort.")
    ] = False,
    histories: Annotated[
        bool, _flag("--histories", "Simulate life histories rather than the walk.")
    ] = False,
    seed: Annotated[int, option("N", "The same seed gives the same draws. Default: 0.")] = 0,
    replicates: Annotated[
        int, option("N", "Repeat the simulation, to give means and intervals. Default: 1.")
    ] = 1,
    level: Annotated[
        float, option("SHARE", "The share of the replicates that an interval holds. Default: 0.95.")
    ] = 0.95,
    size: Annotated[
        int | None,
        option(
            "N",
            "Simulate a sample of N persons, with quotas scaled to it. Counts are then of the "
            "sample. Default: everyone, but at most "
            f"{_LISTED:,} for --persons and --histories.",
        ),
    ] = None,
    period: Annotated[
        int | None,
        option("YEAR", "Use the period of FLOWS that starts in this year. Default: the last."),
    ] = None,
    year: Annotated[int | None, option("YEAR", "Start from this year's population.")] = None,
    width: Annotated[
        int | None, option("YEARS", "The length of a period of FLOWS. Default: as it says, or 5.")
    ] = None,
    smoothing: Annotated[
        float, option("PERSONS", "Add this to every flow, so that no corridor is empty.")
    ] = 0.0,
    drop_unmatched: Annotated[
        bool, _flag("--drop-unmatched", "Leave out regions without population.")
    ] = False,
    quotas: Annotated[
        Path | None,
        option(
            "FILE",
            "Walk: rows of dest,quota or orig,dest,quota, perhaps with the year that each begins.",
        ),
    ] = None,
    quota_period: Annotated[
        int | None,
        option("YEAR", "Walk: take the arrivals of the period from this year as quotas."),
    ] = None,
    blocs: Annotated[
        Path | None,
        option("FILE", "Walk: rows of country,bloc. Moves within a bloc need no place."),
    ] = None,
    rounds: Annotated[
        str | None, option("N", "Walk: rounds of applications (default 1), or all.")
    ] = None,
    must_move: Annotated[
        bool, _flag("--must-move", "Walk: the rejected apply abroad again.")
    ] = False,
    diversion: DiversionOption = None,
    exempt_returns: ExemptOption = None,
    returns: ReturnsOption = None,
    periods: Annotated[int | None, option("N", "Walk: go on for this many periods.")] = None,
    diaspora: Annotated[
        float | None,
        option("UTILITY", "Walk: a place gains this times the share of compatriots living there."),
    ] = None,
    stocks: Annotated[
        Path | None, option("FILE", "Walk: migrant stocks, which give birthplaces.")
    ] = None,
    births_and_deaths: Annotated[
        bool,
        _flag("--births-and-deaths", "Walk: take these from --wpp. Children are born as natives."),
    ] = False,
    staged: Annotated[
        bool,
        _flag("--staged", "Histories: leave by Willekens's staged decision, not at FLOWS' rates."),
    ] = False,
    decision: Annotated[
        Path | None,
        option(
            "FILE",
            "Histories: your own staged decision. A row a group: name, share, attitude_share, "
            "attitude_age, attitude_sd, planning_rate, abandon_rate, departure_rate.",
        ),
    ] = None,
    policies: Annotated[
        Path | None,
        option(
            "FILE",
            "Histories: a policy that changes where emigrants go, but not how many leave. Rows of "
            "dest,utility, perhaps with orig and the group, to add to the attraction of places.",
        ),
    ] = None,
    opportunities: Annotated[
        Path | None,
        option(
            "FILE",
            "Histories: a policy that also makes more people leave, and sooner. Rows of "
            "dest,factor, perhaps with orig and the group; 2 doubles the opportunities that a "
            "destination offers.",
        ),
    ] = None,
    compare: Annotated[
        bool,
        _flag(
            "--compare",
            "Histories: also run without --policies and --opportunities, on the same draws, and "
            "report the difference.",
        ),
    ] = False,
    mortality: Annotated[
        str | None,
        option(
            "wpp|RATE|PATH",
            "Histories: let persons die. Give wpp for the UN's death rates in the folder of --wpp, "
            "one yearly rate such as 0.002, or rows of age,rate, perhaps with region, sex and "
            "year. Default: nobody dies.",
        ),
    ] = None,
    ages: Annotated[
        str | None, option("FROM-TO", "Histories: the ages followed. Default: 15-50.")
    ] = None,
    born: Annotated[
        str | None,
        option(
            "DATE",
            "Histories: the year or date of birth. It dates the events, and chooses the years of "
            "the death rates.",
        ),
    ] = None,
    end_date: Annotated[
        str | None, option("DATE", "Histories: the date on which observation ends.")
    ] = None,
    out: Annotated[
        Path | None, option("DIR", "Write the tables of means and intervals here.")
    ] = None,
    persons: Annotated[
        Path | None,
        option("FILE", "Write the first replicate with a row for each person, as CSV or Parquet."),
    ] = None,
    episodes: Annotated[
        Path | None, option("FILE", "Histories: write it with a row for each stay in a place.")
    ] = None,
    biograph: Annotated[
        Path | None, option("FILE", "Histories: write it in the layout of the R package Biograph.")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the result: png, svg or pdf.")] = None,
    chunk_size: Annotated[
        int | None, option("N", "Keep at most this many replicates in memory at once.")
    ] = None,
    shard: ShardOption = False,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Simulate persons: the walk under quotas, or life histories.

    In the walk, each person chooses a place, and a lottery fills each quota. Life histories
    (--histories) follow a cohort as it ages, and give the time of every move.

    \b
    Examples:
      jaxmig simulate --example --size 1000000 --replicates 200 --persons persons.parquet
      jaxmig simulate flows.csv --wpp data --quota-period 2005 --out results
      jaxmig simulate --example --histories --born 1997 --episodes episodes.csv
      jaxmig simulate flows.csv --wpp data --histories --mortality wpp --biograph lives.csv
    """
    if example == (flows is not None):
        raise InputError("Give either a file of flows or --example.")
    refuse(
        example,
        "does not go with --example",
        population=population,
        period=period,
        year=year,
        quota_period=quota_period,
        smoothing=smoothing or None,
        stocks=stocks,
    )
    refuse(
        histories,
        "belongs to the walk, not to --histories",
        quotas=quotas,
        quota_period=quota_period,
        blocs=blocs,
        rounds=rounds,
        must_move=must_move,
        diversion=diversion,
        exempt_returns=exempt_returns,
        count_returns=exempt_returns is False,
        returns=returns,
        periods=periods,
        diaspora=diaspora,
        stocks=stocks,
        births_and_deaths=births_and_deaths,
    )
    refuse(
        not histories,
        "needs --histories",
        staged=staged,
        decision=decision,
        policies=policies,
        opportunities=opportunities,
        compare=compare,
        mortality=mortality,
        ages=ages,
        born=born,
        end_date=end_date,
        episodes=episodes,
        biograph=biograph,
    )
    refuse(quotas is not None, "does not go with --quotas", quota_period=quota_period)
    refuse(population is None, "needs --population", year=year, births_and_deaths=births_and_deaths)
    refuse(births_and_deaths, "does not go with --births-and-deaths", persons=persons)
    refuse(born is None, "needs --born", end_date=end_date)
    refuse(not (policies or opportunities), "needs --policies or --opportunities", compare=compare)
    rules = _policy.lottery_rules(rounds, must_move, diversion)
    span = re.fullmatch(r"([0-9]{1,3})-([0-9]{1,3})", ages or "15-50")
    if span is None or int(span[1]) >= int(span[2]):
        raise InputError(f"--ages takes two whole ages, such as 15-50, not {ages!r}.")
    if not 0 < level < 1 or (width is not None and width < 1):
        raise InputError("--level must be between 0 and 1, and --width at least 1.")
    check_numbers(
        seed, diaspora, replicates=replicates, size=size, periods=periods, chunk_size=chunk_size
    )
    start_jax(device, shard)
    from .. import datasets, io, tables

    check_dates(born, end_date)
    # The small files come first, so that a fault in one is found before the flows are read.
    options: dict[str, Any] = {}
    if mortality is not None:
        options["mortality"] = _read_mortality(mortality, population, reading)
    policy: dict[str, Any] = {}
    if policies:
        policy["utilities"] = io.read_frame(policies, **reading.other(policies))
    if opportunities:
        policy["opportunities"] = _read_opportunities(opportunities, reading)
    stages = io.read_frame(decision, **reading.other(decision)) if decision else None
    groups = io.read_groups(blocs, **reading.other(blocs)) if blocs else None
    limits = _read_quotas(quotas, reading) if quotas else None
    natives = _policy.return_rules(exempt_returns, returns, reading)
    preferences = utilities = None
    if flows is not None:
        table = io.read_flows(
            flows, keep=() if histories else _policy.TELL_RETURNS, **reading.main(flows)
        )
        people, preferences = read_preferences(
            table, population, period, year, reading, smoothing, drop_unmatched
        )
        if quota_period is not None:
            limits = tables.arrivals_as_quotas(
                table, quota_period, blocs=groups, regions=preferences["origin"], **natives
            )
    elif histories:
        paper = datasets.four_countries()
        people, utilities, staged = paper["population"], paper["utilities"], True
    else:
        six = datasets.six_regions()
        people, preferences, year = 1e6 * six["population"], six["preferences"], 2015
        width = width or 5
        limits = 1e6 * six["quota"] if limits is None else limits
    if size is None and (persons or histories) and people.sum() > _LISTED:
        size = _LISTED

    options |= {"preferences": preferences, "size": size, "width": width}
    options |= {"replicates": replicates, "chunk_size": chunk_size}
    options["devices"] = "all" if shard else None
    if histories:
        if staged and stages is None:
            stages = datasets.four_countries()
        if policies and example:
            report([to_check("With --example, --policies replaces the paper's utilities.")])
        verb = tables.simulate_histories
        options |= {"utilities": utilities, "decision": stages, "born": born, "end_date": end_date}
        options["ages"] = range(int(span[1]), int(span[2]) + 1)
    else:
        if limits is None:
            report([to_check("Nobody is turned away without --quotas or --quota-period.")])
        verb = tables.simulate if persons else tables.simulate_counts
        options |= {"quota": limits} | rules | natives
        options |= {"blocs": groups, "periods": periods, "start": year, "diaspora": diaspora}
        if births_and_deaths and population:
            options["demography"] = io.read_demography(population, **reading.other(population))
        if stocks:
            options["stocks"] = io.read_stocks(stocks, **reading.other(stocks))
    with progress_bar("Simulating") as progress:
        result = verb(seed, people, progress=progress, **(options | policy))
    baseline = None
    if compare:
        with progress_bar("Simulating without the policy") as progress:
            baseline = verb(seed, people, progress=progress, **options)

    frames = tables.simulation_tables(result, level=level, baseline=baseline)
    lists = (
        (persons, tables.person_table),
        (episodes, tables.episodes),
        (biograph, partial(tables.person_table, layout="biograph")),
    )
    with io.outputs(inputs=reading.inputs) as files:
        for path, form in lists:
            if path:
                parts = (slice(i, i + _WRITTEN) for i in range(0, result.sizes["person"], _WRITTEN))
                files.chunks(path, map(partial(form, result), parts))
        if plot:
            from ..plot import overview

            drawn = result.assign_coords(case="with the policy") if policy else result
            files.figure(plot, overview(drawn, level=level))
        write_results(files, out, frames)
    report(result.attrs["notes"])
    if all(str(path) != "-" for path, _ in lists):
        summarise(result, frames, level)


def _read_quotas(path: Path, reading: Reading) -> Any:
    """Quotas by year, if the file has several. Those of one year hold throughout."""
    from .. import io

    limits = io.read_quotas(path, over_time=True, **reading.other(path))
    if limits.sizes.get("year0") == 1:
        return limits.squeeze("year0", drop=True).fillna(float("inf"))
    return limits


def _read_mortality(text: str, population: Path | None, reading: Reading) -> Any:
    """What --mortality names: a rate, the WPP folder of --wpp, another such folder, or a file."""
    from .. import io

    with contextlib.suppress(ValueError):
        return float(text)
    path = Path(text).expanduser()
    if text == "wpp" and population is not None and population.expanduser().is_dir():
        path = population.expanduser()
    elif text == "wpp" and not path.exists():
        raise InputError("--mortality wpp needs the folder of the UN's files: add --wpp data.")
    if not path.is_dir():
        return io.read_by_age(path, "death_rate", **reading.other(path))
    wpp = io.read_wpp(path, **reading.other(path))
    if "death_rate" not in wpp:
        raise InputError(f"{path} has no death rates. {io.wpp_advice(['death_rate'])}")
    return wpp


def _read_opportunities(path: Path, reading: Reading) -> "pd.DataFrame":
    from .. import io

    factors = io.read_frame(path, **reading.other(path))
    if "utility" in factors:
        raise InputError(
            f"{path} has utilities, which are for --policies. --opportunities takes rows of "
            "dest,factor, where a factor of 1 changes nothing."
        )
    return factors
