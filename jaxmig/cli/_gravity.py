"""The command `jaxmig gravity`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError
from ._common import DeviceOption, check_plot, option, report, start_jax
from ._preferences import population_for
from ._reading import Reading, with_reading

if TYPE_CHECKING:
    import xarray as xr

# Other estimates of the same flows, and their intervals, explain nothing.
_FLOWS = re.compile(
    r"(flow|value|observed|fitted|mig_rate|(da|sd)_\w+)(_lower|_upper)?|lower|upper"
)


@with_reading
def gravity(
    flows: Annotated[
        Path,
        typer.Argument(
            metavar="FLOWS", help="Flows, such as the output of jaxmig flows.", show_default=False
        ),
    ],
    covariates: Annotated[
        list[Path] | None,
        option(
            "FILE",
            "Rows of orig, dest and variables, such as CEPII's table, or of country and variables; "
            "repeat it for more files. Default: the other columns of FLOWS.",
        ),
    ] = None,
    capitals: Annotated[
        Path | None, option("FILE", "Rows of country, lat, lon. Gives the variable distance.")
    ] = None,
    distance: Annotated[
        Path | None, option("FILE", "A long or square table. Gives the variable distance.")
    ] = None,
    population: Annotated[
        Path | None,
        option(
            "PATH",
            "Rows of label and value, a demography file or a WPP folder. Gives the variables "
            "origin_population and destination_population.",
            "--population",
            "--demography",
            "--wpp",
        ),
    ] = None,
    term: Annotated[
        list[str] | None,
        option(
            "TERM",
            'Such as contig, "log(distcap)", "log1p(stock)", "contig:colony" or "factor(bloc)"; '
            "repeat it. Default: every variable, with distances and populations in logs; of "
            "CEPII's, log(distcap), contig, comlang_off and colony.",
        ),
    ] = None,
    constraint: Annotated[
        str, option("NAME", "The totals to meet: both (the default), origin, destination or none.")
    ] = "both",
    exposure: Annotated[
        str | None, option("VARIABLE", "A known factor of the flows, such as origin_population.")
    ] = None,
    period: Annotated[
        list[int] | None,
        option("YEAR", "The period, by its start; repeat it for a panel. Default: the last."),
    ] = None,
    panel: Annotated[bool, typer.Option("--panel", help="Use every period.")] = False,
    pair_effects: Annotated[
        bool, typer.Option("--pair-effects", help="In a panel, add an effect for each corridor.")
    ] = False,
    shared_effects: Annotated[
        bool, typer.Option("--shared-effects", help="In a panel, keep each place's effects fixed.")
    ] = False,
    diagonal: Annotated[
        bool, typer.Option("--diagonal", help="Fit the moves within a place too.")
    ] = False,
    errors: Annotated[
        str, option("KIND", "robust (the default), or model for Poisson errors.")
    ] = "robust",
    cluster: Annotated[
        list[str] | None,
        option("BY", "origin, destination, pair or period; give two for two-way clusters."),
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write the table of estimates.")] = None,
    fitted: Annotated[Path | None, option("FILE", "Write the observed and fitted flows.")] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the fit and the estimates: png, svg or pdf.")
    ] = None,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Fit a Poisson gravity model to flows.

    \b
    Examples:
      jaxmig gravity flows_with_covariates.csv
      jaxmig gravity flows.csv --covariates cepii.csv --out estimates.csv --plot fit.png
      jaxmig gravity flows.csv --capitals capitals.csv --panel --cluster pair
    """
    if capitals and distance:
        raise InputError("Give --capitals or --distance, not both.")
    if panel and period:
        raise InputError("Give --panel or --period, not both.")
    check_plot(plot)
    start_jax(device, brief=True)
    from .. import io, tables

    table = _periods(io.read_flows(flows, **reading.main(flows)), period or [], panel)
    if (pair_effects or shared_effects) and "year0" not in table.dims:
        raise InputError("--pair-effects and --shared-effects need --panel, or two --period.")
    sources: list[Any] = [io.read_covariates(f, **reading.other(f)) for f in covariates or ()]
    if capitals:
        points = io.read_capitals(capitals, **reading.other(capitals))
        sources.append(tables.great_circle_distances(points).rename("distance"))
    if distance:
        sources.append(io.read_distances(distance, **reading.other(distance)).rename("distance"))
    if population:
        sources.append(_populations(population, table, reading))
    given = [str(name) for source in sources for name in _names(source)]
    if not covariates and (term or not sources):
        options = {k: v for k, v in reading.main(flows).items() if k != "column"}
        own = io.read_covariates(flows, **options).drop_vars(given, errors="ignore")
        if not term:
            own = own.drop_vars(
                [name for name in own if name == table.name or _FLOWS.fullmatch(str(name))]
            )
            if not len(own):
                raise InputError(
                    f"{flows} has only flows. Give --covariates, --capitals or --distance."
                )
        sources.append(own)
    io.check_outputs(out, fitted, inputs=reading.inputs)

    fit = tables.fit_gravity(
        table,
        sources,
        term or None,
        constraint=constraint,
        by_period=not shared_effects,
        pair_effects=pair_effects,
        exposure=exposure,
        diagonal=diagonal,
        errors=errors,
        clusters=cluster or None,
    )
    estimates = tables.coefficient_table(fit)
    with io.outputs(inputs=reading.inputs) as files:
        if out:
            files.table(out, estimates)
        if fitted:
            files.table(fitted, io.flows_frame(fit[["observed", "fitted"]], diagonal=diagonal))
        if plot:
            from ..plot import overview

            files.figure(plot, overview(fit))
    report(fit.attrs["notes"])
    if Path("-") not in (out, fitted):
        shown = estimates.drop(columns=["estimable", "errors"]).reset_index()
        print(shown.to_string(index=False, float_format="{:.6g}".format, na_rep="-"))
        print(
            f"\nCells: {int(fit['observations']):,}. Deviance: {float(fit['deviance']):,.1f}. "
            f"Errors: {fit.attrs['errors']}."
        )


def _names(source: Any) -> list[Any]:
    return list(source.data_vars) if hasattr(source, "data_vars") else [source.name]


def _periods(table: "xr.DataArray", periods: list[int], panel: bool) -> "xr.DataArray":
    from ..tables import align, select_period

    if (periods or panel) and "year0" not in table.dims:
        raise InputError("--period and --panel need flows with a column of years.")
    if len(set(periods)) > 1:
        return align("FLOWS", table, extra="ignore", year0=sorted(set(periods)))
    return table if panel else select_period(table, periods[0] if periods else None)


def _populations(path: Path, table: "xr.DataArray", reading: Reading) -> "xr.DataArray":
    """The populations at the start of each period."""
    import xarray as xr

    years = table["year0"].to_numpy().ravel().tolist() if "year0" in table.coords else [None]
    people = [population_for(table, path, year, reading) for year in years]
    if "year0" not in table.dims:
        return people[0].rename("population")
    people = [each.reset_coords(drop=True) for each in people]
    return xr.concat(people, table["year0"].reset_coords(drop=True), join="outer").rename(
        "population"
    )
