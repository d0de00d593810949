"""The command `jaxmig quota`."""

from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError, wording
from .._notes import to_check
from . import _policy
from ._common import DeviceOption, option, report, start_jax
from ._policy import DiversionOption, ExemptOption, ReturnsOption
from ._preferences import read_preferences
from ._quota_screen import rule_of, summarise
from ._reading import Reading, check_choice, with_reading
from ._results import write_results


@with_reading
@wording(_policy.WORDS)
def quota(
    flows: Annotated[
        Path | None,
        typer.Argument(
            metavar="FLOWS",
            help="The flows that reveal the preferences, such as the output of jaxmig flows.",
            show_default=False,
        ),
    ] = None,
    population: Annotated[
        Path | None,
        option(
            "PATH",
            "Rows of label and value, a demography file or a WPP folder. Not needed if FLOWS has "
            "the stayers on its diagonal.",
            "--population",
            "--demography",
            "--wpp",
        ),
    ] = None,
    quotas: Annotated[
        Path | None,
        option(
            "FILE",
            "Rows of dest,quota or of orig,dest,quota, for one period of FLOWS. What is left out "
            "is unlimited. A bloc's name gives its members one shared quota.",
        ),
    ] = None,
    quota_period: Annotated[
        int | None, option("YEAR", "Take as quotas the arrivals of the period from this year.")
    ] = None,
    blocs: Annotated[
        Path | None, option("FILE", "Rows of country,bloc. Moves inside a bloc use no quota.")
    ] = None,
    what_if: Annotated[
        list[str] | None,
        option(
            "CHANGE",
            'Such as "USA -10%", "USA +50000", "USA =1000000", "USA closed", "USA unlimited", '
            '"all -5%" or "MEX>USA -10%". Repeat it to make several changes together.',
        ),
    ] = None,
    rule: Annotated[
        str,
        option(
            "NAME",
            "How places are given out: lottery (the default; every applicant has the same chance) "
            "or entropy (the table nearest to what people prefer).",
        ),
    ] = "lottery",
    rounds: Annotated[
        str, option("N", "The lottery's rounds (default 1), or all: until nothing changes.")
    ] = "1",
    must_move: Annotated[
        bool,
        typer.Option(
            "--must-move",
            help="With --rounds, the rejected apply abroad again and do not choose home.",
        ),
    ] = False,
    diversion: DiversionOption = None,
    exempt_returns: ExemptOption = None,
    returns: ReturnsOption = None,
    period: Annotated[
        int | None, option("YEAR", "The period of FLOWS to use, by its start. Default: the last.")
    ] = None,
    year: Annotated[
        int | None, option("YEAR", "Allocate this year's population. Default: that of --period.")
    ] = None,
    smoothing: Annotated[
        float, option("PERSONS", "Add this to every flow, so that no move is ruled out.")
    ] = 0.0,
    drop_unmatched: Annotated[
        bool, typer.Option("--drop-unmatched", help="Leave out regions that have no population.")
    ] = False,
    example: Annotated[
        bool, typer.Option("--example", help="Use the six world regions of Willekens (2022).")
    ] = False,
    out: Annotated[Path | None, option("DIR", "Write the full tables to this folder.")] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the shadow prices and the what-if: png, svg or pdf.")
    ] = None,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Who is admitted under quotas, and which quota binds hardest.

    People prefer to move as they did in one period of FLOWS, and quotas count persons over a period
    of that length. A quota's shadow price is 0 if it has room for all, and the higher the harder it
    binds.

    \b
    Examples:
      jaxmig quota --example --rule entropy --what-if "USCan -10%"
      jaxmig quota flows.csv --wpp data --quotas quotas.csv \\
          --diversion 0.3 --what-if "USA -10%" --out results
    """
    if example == (flows is not None):
        raise InputError("Give either a file of flows or --example.")
    if example and (population or period or year or quota_period or smoothing):
        raise InputError("--example has its own population and preferences, for one period.")
    if quotas and quota_period:
        raise InputError("Give --quotas or --quota-period, not both.")
    if year and not population:
        raise InputError("--year needs --population.")
    if rule == "entropy" and (rounds != "1" or must_move or diversion is not None):
        raise InputError("--rounds, --must-move and --diversion belong to --rule lottery.")
    options = _policy.lottery_rules(rounds, must_move, diversion)
    check_choice("--rule", rule, ("lottery", "entropy"))
    from .. import tables

    tables.check_wording(what_if)
    start_jax(device, brief=True)
    from .. import datasets, io

    groups = io.read_groups(blocs, **reading.other(blocs)) if blocs else None
    limits = io.read_quotas(quotas, **reading.other(quotas)) if quotas else None
    natives = _policy.return_rules(exempt_returns, returns, reading)
    table = None
    if flows is None:
        six = datasets.six_regions()
        people, preferences = six["population"], six["preferences"]
        if returns is None and exempt_returns is None:
            natives["exempt_returns"] = False  # as in the paper, so there is nothing to check
        limits = six["quota"] if limits is None else limits
    else:
        table = io.read_flows(flows, keep=_policy.TELL_RETURNS, **reading.main(flows))
        people, preferences = read_preferences(
            table, population, period, year, reading, smoothing, drop_unmatched
        )
        if quota_period is not None:
            regions = preferences["origin"]
            limits = tables.arrivals_as_quotas(
                table, quota_period, blocs=groups, regions=regions, **natives
            )
    if limits is not None and "year0" in limits.dims:
        raise InputError(
            f"{quotas} has quotas for several years. Choose one, as in --where "
            f"{quotas}:year={limits['year0'].item(-1)}."
        )
    if limits is None and not what_if:
        report([to_check("Nobody is turned away without --quotas, --quota-period or --what-if.")])

    options |= natives | {"rule": rule, "blocs": groups}
    if what_if:
        result = tables.what_if(people, preferences, limits, what_if, **options)
    else:
        result = tables.allocate(people, preferences, limits, **options)
    frames = tables.quota_tables(result)
    unit = "millions of persons" if example else "persons"
    report(result.attrs["notes"])
    if table is not None and "year0" in result.coords:
        limited = result["quota"].isel(scenario=-1, missing_dims="ignore") < float("inf")
        limited = limited.any("origin") if "origin" in limited.dims else limited
        named = result["destination"].to_numpy()[limited.to_numpy()].tolist()
        report(tables.caveats(table, named, [int(result["year0"])]))
    with io.outputs(inputs=reading.inputs) as files:
        if plot:
            from ..plot import overview

            files.figure(plot, overview(result.assign_attrs(units=unit)))
        write_results(files, out, frames)
    summarise(result, frames, rule_of(options), unit, what_if)
