"""The command `jaxmig simulate`."""

import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError, wording
from . import _policy
from ._common import DeviceOption, ShardOption, check_plot, option, progress_bar, report, start_jax
from ._policy import DiversionOption, ExemptOption, ReturnsOption
from ._preferences import read_preferences
from ._reading import Reading, with_reading
from ._results import clear_old_results
from ._screen import show

if TYPE_CHECKING:
    import pandas as pd

# Without --size, a larger population is sampled where its persons must be listed.
_LISTED = 1_000_000
_WRITTEN = 2**20  # persons at a time


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


@with_reading
@wording(_policy.WORDS)
def simulate(
    flows: Annotated[
        Path | None,
        typer.Argument(
            metavar="FLOWS", help="Such as the output of jaxmig flows.", show_default=False
        ),
    ] = None,
    population: Annotated[
        Path | None,
        option("PATH", "As for jaxmig quota.", "--population", "--demography", "--wpp"),
    ] = None,
    example: Annotated[
        bool, _flag("--example", "Use Willekens's six regions, or with --histories his cohort.")
    ] = False,
    histories: Annotated[
        bool, _flag("--histories", "Simulate life histories, not the walk.")
    ] = False,
    seed: Annotated[int, option("N", "The same seed gives the same draws. Default: 0.")] = 0,
    replicates: Annotated[int, option("N", "Draws, for means and intervals. Default: 1.")] = 1,
    level: Annotated[float, option("SHARE", "What the intervals hold. Default: 0.95.")] = 0.95,
    size: Annotated[
        int | None,
        option(
            "N",
            "Simulate a sample, with quotas scaled to it. Default: everyone, but at most "
            f"{_LISTED:,} for --persons and --histories.",
        ),
    ] = None,
    period: Annotated[
        int | None, option("YEAR", "Start of the period of FLOWS. Default: the last.")
    ] = None,
    year: Annotated[int | None, option("YEAR", "Start from this year's population.")] = None,
    width: Annotated[
        int | None, option("YEARS", "The length of a period of FLOWS. Default: as it says, or 5.")
    ] = None,
    smoothing: Annotated[float, option("PERSONS", "Add this to every flow.")] = 0.0,
    drop_unmatched: Annotated[
        bool, _flag("--drop-unmatched", "Leave out regions without population.")
    ] = False,
    quotas: Annotated[
        Path | None, option("FILE", "Walk: dest,quota or orig,dest,quota rows.")
    ] = None,
    quota_period: Annotated[
        int | None, option("YEAR", "Walk: this period's arrivals as quotas.")
    ] = None,
    blocs: Annotated[
        Path | None, option("FILE", "Walk: country,bloc rows, for free movement.")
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
        option("FILE", "Histories: dest,utility rows, perhaps with orig and the group, to add."),
    ] = None,
    ages: Annotated[
        str | None, option("FROM-TO", "Histories: the ages followed. Default: 15-50.")
    ] = None,
    born: Annotated[
        str | None, option("DATE", "Histories: year or date of birth, for dates.")
    ] = None,
    end_date: Annotated[str | None, option("DATE", "Histories: when observation ends.")] = None,
    out: Annotated[
        Path | None, option("DIR", "Write the tables of means and intervals here.")
    ] = None,
    persons: Annotated[
        Path | None, option("FILE", "Write the first replicate, a row a person: CSV or Parquet.")
    ] = None,
    episodes: Annotated[
        Path | None, option("FILE", "Histories: write it with a row a stay.")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the result: png, svg or pdf.")] = None,
    chunk_size: Annotated[int | None, option("N", "Replicates in memory at once.")] = None,
    shard: ShardOption = False,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Simulate persons: the walk under quotas, or life histories.

    \b
    Examples:
      jaxmig simulate --example --size 1000000 --replicates 200 --persons persons.parquet
      jaxmig simulate flows.csv --population demography.csv --quota-period 2005 --out results
      jaxmig simulate --example --histories --born 1997 --episodes episodes.csv
    """
    if example == (flows is not None):
        raise InputError("Give either a file of flows or --example.")
    _refuse(
        example,
        "does not go with --example",
        population=population,
        period=period,
        year=year,
        quota_period=quota_period,
        smoothing=smoothing or None,
        stocks=stocks,
    )
    _refuse(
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
    )
    _refuse(
        not histories,
        "needs --histories",
        staged=staged,
        decision=decision,
        policies=policies,
        ages=ages,
        born=born,
        end_date=end_date,
        episodes=episodes,
    )
    _refuse(quotas is not None, "does not go with --quotas", quota_period=quota_period)
    _refuse(population is None, "needs --population", year=year)
    _refuse(born is None, "needs --born", end_date=end_date)
    rules = _policy.lottery_rules(rounds, must_move, diversion)
    span = re.fullmatch(r"([0-9]{1,3})-([0-9]{1,3})", ages or "15-50")
    if span is None or int(span[1]) >= int(span[2]):
        raise InputError(f"--ages takes two whole ages, such as 15-50, not {ages!r}.")
    if not 0 < level < 1 or (width is not None and width < 1):
        raise InputError("--level must be between 0 and 1, and --width at least 1.")
    check_plot(plot)
    start_jax(device, shard)
    from .. import datasets, io, tables

    groups = io.read_groups(blocs, **reading.other(blocs)) if blocs else None
    limits = io.read_quotas(quotas, **reading.other(quotas)) if quotas else None
    natives = _policy.return_rules(exempt_returns, returns, reading)
    preferences = utilities = stages = None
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
        stages = datasets.four_countries()
        people, utilities = stages["population"], stages["utilities"]
    else:
        six = datasets.six_regions()
        people, preferences, year = 1e6 * six["population"], six["preferences"], 2015
        width = width or 5
        limits = 1e6 * six["quota"] if limits is None else limits
    if size is None and (persons or histories) and people.sum() > _LISTED:
        size = _LISTED

    options: dict[str, Any] = {"size": size, "replicates": replicates, "width": width}
    options |= {"chunk_size": chunk_size, "devices": "all" if shard else None}
    if histories:
        if decision:
            stages = io.read_frame(decision, **reading.other(decision))
        elif staged:
            stages = datasets.four_countries()
        if policies:
            utilities = io.read_frame(policies, **reading.other(policies))
        verb = tables.simulate_histories
        arguments: tuple[Any, Any] = (utilities, stages)
        options |= {"preferences": preferences, "born": born, "end_date": end_date}
        options["ages"] = range(int(span[1]), int(span[2]) + 1)
    else:
        if limits is None:
            report(["Nobody is turned away without --quotas or --quota-period."])
        verb = tables.simulate if persons else tables.simulate_counts
        arguments = (preferences, limits)
        options |= rules | natives
        options |= {"blocs": groups, "periods": periods, "start": year, "diaspora": diaspora}
        if stocks:
            options["stocks"] = io.read_stocks(stocks, **reading.other(stocks))
    io.check_outputs(persons, episodes, inputs=reading.inputs)
    with progress_bar("Simulating") as progress:
        result = verb(seed, people, *arguments, progress=progress, **options)

    frames = tables.simulation_tables(result, level=level)
    with io.outputs(inputs=reading.inputs) as files:
        for name, frame in frames.items() if out else ():
            files.table(Path(out or ".") / f"{name}.csv", frame)
        for path, form in ((persons, tables.person_table), (episodes, tables.episodes)):
            if path:
                parts = (slice(i, i + _WRITTEN) for i in range(0, result.sizes["person"], _WRITTEN))
                files.chunks(path, map(partial(form, result), parts))
        if plot:
            from ..plot import overview

            files.figure(plot, overview(result, level=level))
        cleared = clear_old_results(files, out, "simulate")
    report(result.attrs["notes"])
    report(cleared)
    if "-" not in (str(persons), str(episodes)):
        _summarise(frames)


def _refuse(condition: bool, reason: str, **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None and value is not False]
    if condition and given:
        raise InputError(f"--{given[0].replace('_', '-')} {reason}.")


def _summarise(frames: dict[str, "pd.DataFrame"]) -> None:
    if "totals" in frames:
        show("In all", frames["totals"])
        regions = frames["regions"].filter(regex="(?<!_lower)(?<!_upper)$")
        refusals = regions["turned_away"] + regions.get("refused_later", 0)
        regions = regions.assign(turned_away=refusals)[refusals > 0]
        regions = regions.drop(
            columns=["departures", "population", "refused_later"], errors="ignore"
        )
        show("Turned away, in all rounds", regions.sort_values("turned_away", ascending=False))
    flows = frames["flows"].filter(regex="^(?!rejected_)")
    show("Largest flows", flows.sort_values("flow", ascending=False, kind="stable"))
    if "paths" in frames and "age_1" in frames["paths"]:
        paths = frames["paths"].dropna(subset="age_1").drop(columns="cumulative")
        paths = paths.nlargest(10, "persons").dropna(axis=1, how="all")
        show("Most frequent paths of those who move", paths)
