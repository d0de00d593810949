"""The command `jaxmig gravity`."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError, wording
from ._common import DeviceOption, option, report, start_jax
from ._notes import withdraw
from ._own_columns import is_variable, own_options, variable_names
from ._preferences import populations_for
from ._reading import Reading, with_reading

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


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
    family: Annotated[
        str,
        option(
            "NAME",
            "poisson (the default), or lognormal: least squares on the logarithms of the flows "
            "that are not zero.",
        ),
    ] = "poisson",
    min_flow: Annotated[
        float,
        option("PERSONS", "For lognormal: leave out flows of this size or less, such as 0.5."),
    ] = 0.0,
    constraint: Annotated[
        str,
        option(
            "NAME",
            "Which places get a fixed effect: both (the default), origin, destination or none. "
            "A Poisson fit then meets their totals.",
        ),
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
        str, option("KIND", "robust (the default), or model for Poisson or least-squares errors.")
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
    """Explain flows by distance and other covariates: a gravity model.

    \b
    Examples:
      jaxmig gravity flows_with_covariates.csv
      jaxmig gravity flows.csv --covariates cepii.csv --out estimates.csv --plot fit.png
      jaxmig gravity flows.csv --capitals capitals.csv --panel --cluster pair
      jaxmig gravity flows.csv --covariates cepii.csv --family lognormal --constraint none
    """
    if capitals and distance:
        raise InputError("Give --capitals or --distance, not both.")
    if panel and period:
        raise InputError("Give --panel or --period, not both.")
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
        sources.append(populations_for(table, population, reading))
    given = [str(name) for source in sources for name in _names(source)]
    if not covariates and (term or not sources):
        own = _own_covariates(table, flows, reading, named=bool(term), alone=not sources)
        sources.append(own.drop_vars(given, errors="ignore"))

    with wording({"`min_flow`": "--min-flow"}):
        fit = tables.fit_gravity(
            table,
            sources,
            term or None,
            family=family.lower().replace("-", ""),
            min_flow=min_flow,
            constraint=constraint,
            by_period=not shared_effects,
            pair_effects=pair_effects,
            exposure=exposure,
            diagonal=diagonal,
            errors=errors,
            clusters=cluster or None,
        )
    estimates = tables.coefficient_table(fit)
    _withdraw_unused(sources, " ".join([*fit.attrs["terms"], exposure or ""]))
    with io.outputs(inputs=reading.inputs) as files:
        if out:
            files.table(out, estimates)
        if fitted:
            files.table(fitted, io.flows_frame(fit[["observed", "fitted"]], diagonal=diagonal))
        if plot:
            from ..plot import overview

            files.figure(plot, overview(fit))
    report([*fit.attrs["notes"], *tables.caveats(table)])
    if Path("-") not in (out, fitted):
        print(_summary(fit, estimates))


def _own_covariates(
    table: "xr.DataArray", path: Path, reading: Reading, *, named: bool, alone: bool
) -> "xr.Dataset":
    """The other columns of the flows' file. Terms that are `named` may use any of them."""
    import xarray as xr

    from .. import io

    try:
        own = io.read_covariates(path, **own_options(path, reading))
    except InputError:
        if variable_names(table, path, reading):
            raise
        own = xr.Dataset()
    if not named:
        own = own.drop_vars([name for name in own if not is_variable(name, table)])
    if alone and not len(own):
        raise InputError(
            f"{path} has only flows, and no covariates to explain them. Give --covariates, "
            "--capitals or --distance."
        )
    return own


def _withdraw_unused(sources: list[Any], terms: str) -> None:
    """A variable's largest cell shows its direction, which matters only if the model uses it."""
    for source in sources:
        line = source.attrs.get("largest", "")
        for name in map(str, _names(source)):
            used = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", terms)
            if f": {name} is largest " in line and not used:
                withdraw(line)


def _meaning(term: str, estimate: float) -> str:
    """What an estimate says of the flow, with the other terms held fixed."""
    logged = re.fullmatch(r"log\(([^:*]+)\)", term)
    exponent = estimate * math.log(2) if logged else estimate
    if math.isnan(estimate):
        return "not estimable"
    factor = f"{math.exp(exponent):.3g}" if abs(exponent) < 20 else f"exp({exponent:.3g})"
    if 0 < abs(exponent) < 0.005:
        factor = f"1 {'+' if exponent > 0 else '-'} {abs(exponent):.2g}"
    return f"x {factor} " + (f"if {logged[1]} doubles" if logged else "for one unit more")


def _summary(fit: "xr.Dataset", estimates: "pd.DataFrame") -> str:
    """The model, its estimates and how well it fits."""
    from ..tables import parts_of

    logs = fit.attrs["family"] == "lognormal"
    effects = [end for end in ("origin", "destination", "pair") if f"{end}_effect" in fit]
    effects += ["period"] * ("year0" in fit.dims)
    years = ", ".join(map(str, fit["year0"].values.ravel())) if "year0" in fit.coords else ""
    parts = "".join(f", {dim} {level}" for dim, level in parts_of(fit).items())
    lines = [
        f"{'Log-normal' if logs else 'Poisson'} gravity model of {int(fit['observations']):,} flows"
        + (f" in the period{'s' * (',' in years)} from {years}" if years else "")
        + f"{parts}.",
        f"Fixed effects: {', '.join(effects) or 'none'}. Standard errors: {fit.attrs['errors']}.",
    ]
    if "misfit" in fit.attrs:
        lines.append(f"Do not use this fit as it is: {fit.attrs['misfit']}.")
    shown = estimates[["estimate", "standard_error", "lower", "upper"]].reset_index()
    shown.columns = ["term", "estimate", "std. error", "95% from", "to"]
    shown["the flow changes"] = [
        _meaning(term, estimate)
        for term, estimate in zip(shown["term"], shown["estimate"], strict=True)
    ]
    if len(shown):
        lines += ["", shown.to_string(index=False, float_format="{:.4g}".format, na_rep="-")]
    lines.append("")
    if "constant" in fit and not fit["constant"].ndim:
        lines.append(f"The constant is {float(fit['constant']):.4g}.")
    if not logs:
        return "\n".join([*lines, f"The deviance is {float(fit['deviance']):,.1f}."])
    within = f" ({float(fit['within_r_squared']):.3f} within the fixed effects)" * bool(effects)
    return "\n".join(
        [
            *lines,
            f"R-squared of the logarithms is {float(fit['r_squared']):.3f}{within}.",
            f"The fitted flows are medians. They add up to {float(fit['fitted'].sum()):,.0f}, and "
            f"the observed to {float(fit['observed'].sum()):,.0f}.",
            f"Duan's smearing factor, from a median to a mean, is {float(fit['smearing']):,.3g}.",
        ]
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
