"""The command `jaxmig schedule`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._errors import InputError
from ._common import DeviceOption, ShardOption, option, report, start_jax
from ._reading import Reading, check_choice, with_reading
from ._screen import say

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SHOWN, _DRAWN = 4, 12
# A skewed peak can have mu3 = 134 and a3 = 2e-19, which tell a reader nothing.
_READABLE = {"a3": "retirement_height", "mu3": "retirement_age"}
_MEANINGS = {
    "a1": "level of the childhood curve",
    "alpha1": "its rate of descent",
    "a2": "level of the labour-force curve",
    "alpha2": "its rate of descent",
    "mu2": "its position, in years of age",
    "lambda2": "its rate of ascent",
    "c": "constant at all ages",
    "a3": "height of the retirement peak",
    "alpha3": "rate of descent from the retirement peak",
    "mu3": "age at the retirement peak",
    "lambda3": "rate of ascent to the retirement peak",
    "a4": "level of the old-age curve",
    "lambda4": "rate of ascent in old age",
}


@with_reading
def schedule(
    ages: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="Rows of age with migrants and population, a rate, or migrants alone; or a "
            "Eurostat TSV. Any other columns tell schedules apart.",
        ),
    ],
    parameters: Annotated[
        str,
        option(
            "N",
            "7 (the default); 9 with an old-age slope; 11 with a retirement peak; 13 with both. "
            "With auto, or a list such as 7,11, the criterion chooses.",
        ),
    ] = "7",
    criterion: Annotated[
        str, option("NAME", "What chooses among several --parameters: bic (the default) or aic.")
    ] = "bic",
    loss: Annotated[
        str, option("NAME", "What the fit minimises: poisson (the default) or least_squares.")
    ] = "poisson",
    prior: Annotated[
        list[str] | None,
        option("NAME=MEAN,SD", "A normal prior, such as mu2=20,2. Repeatable."),
    ] = None,
    min_age: Annotated[float | None, option("AGE", "First age to fit.")] = None,
    max_age: Annotated[float | None, option("AGE", "Last age to fit.")] = None,
    exact_ages: Annotated[
        bool, typer.Option("--exact-ages", help="The values are at exact ages, not of age groups.")
    ] = False,
    level: Annotated[
        float, option("P", "The coverage of the band around the curve. Default: 0.95.")
    ] = 0.95,
    posterior: Annotated[
        bool,
        typer.Option(
            "--posterior", help="Sample the posterior too, by NUTS. It needs jaxmig[posterior]."
        ),
    ] = False,
    draws: Annotated[int, option("N", "The draws of each chain. Default: 1000.")] = 1000,
    chains: Annotated[int, option("N", "The number of chains. Default: 4.")] = 4,
    seed: Annotated[int, option("N", "The chains' random seed. Default: 0.")] = 0,
    save_draws: Annotated[
        Path | None, option("FILE", "Write the draws as NetCDF (.nc), which ArviZ opens.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write the estimates; - for stdout.")] = None,
    fitted: Annotated[Path | None, option("FILE", "Write the rates and their band by age.")] = None,
    summary: Annotated[
        Path | None, option("FILE", "Write each schedule's size and deviance.")
    ] = None,
    save: Annotated[Path | None, option("FILE", "Write the parameters as JSON.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the fit: png, svg or pdf.")] = None,
    device: DeviceOption = None,
    shard: ShardOption = False,
    *,
    reading: Reading,
) -> None:
    """Fit Rogers-Castro schedules to migration by age.

    \b
    Examples:
      jaxmig schedule ages.csv --parameters auto --out estimates.csv --plot fit.png
      jaxmig schedule migr_emi2.tsv --where geo=AT --where year=2015 --prior mu2=20,2
      jaxmig schedule ages.csv --posterior --save-draws draws.nc
    """
    sizes = [size.strip() for size in parameters.split(",")]
    if sizes != ["auto"] and not set(sizes) <= {"7", "9", "11", "13"}:
        raise InputError(f"--parameters takes 7, 9, 11, 13, a list or auto, not {parameters!r}.")
    priors = dict(map(_prior, prior or ()))
    for name in priors:
        check_choice("--prior", name, list(_MEANINGS))
    check_choice("--criterion", criterion, ("bic", "aic"))
    check_choice("--loss", loss, ("poisson", "least_squares"))
    if not 0 < level < 1:
        raise InputError(f"--level takes a share between 0 and 1, such as 0.95, not {level:g}.")
    if min_age is not None and max_age is not None and min_age > max_age:
        raise InputError("--min-age must not be above --max-age.")
    if not posterior and (draws, chains, seed, save_draws) != (1000, 4, 0, None):
        raise InputError("--draws, --chains, --seed and --save-draws need --posterior.")
    if draws < 8 or chains < 1:
        raise InputError("--draws must be at least 8, and --chains at least 1.")
    if save_draws and save_draws.suffix != ".nc":
        raise InputError(f"--save-draws writes NetCDF, so its name must end in .nc: {save_draws}.")
    if save_draws and not (find_spec("h5netcdf") and find_spec("h5py")):
        raise InputError('--save-draws needs h5netcdf. Install the extra: "jaxmig[posterior]".')
    start_jax(device, shard)
    from .. import calibration, io, tables

    data = io.read_ages(ages, **reading.main(ages))
    fit = tables.fit_schedule(
        data,
        parameters="auto" if sizes == ["auto"] else [int(size) for size in sizes],
        min_age=min_age,
        max_age=max_age,
        exact_ages=exact_ages,
        level=level,
        criterion=criterion,
        loss=loss,
        priors=priors,
        draws=draws * posterior,
        chains=chains,
        key=seed,
        devices="all" if shard else None,
    )
    frames = tables.schedule_tables(fit)
    paths = {"estimates": out, "fitted": fitted, "summary": summary}
    with io.outputs(inputs=reading.inputs) as files:
        for name, path in paths.items():
            if path:
                files.table(path, frames[name])
        if save:
            values = {name: fit[name].squeeze().to_numpy() for name in fit["term"].values.tolist()}
            calibration.save_parameters(files.path(save), values)
        if save_draws:
            tables.posterior_draws(fit).to_netcdf(files.path(save_draws), engine="h5netcdf")
        if plot:
            from ..plot import overview

            files.figure(
                plot, overview(fit.isel(schedule=fit["converged"].values.nonzero()[0][:_DRAWN]))
            )
    report(fit.attrs["notes"])
    if plot and fit["converged"].sum() > _DRAWN:
        report([f"The plot shows the first {_DRAWN} schedules. Choose others with --where."])
    if Path("-") not in paths.values():
        _show(fit, frames, level)


def _prior(text: str) -> tuple[str, tuple[float, float]]:
    name, _, numbers = text.partition("=")
    try:
        mean, deviation = map(float, numbers.split(","))
    except ValueError as error:
        raise InputError(f"--prior takes NAME=MEAN,SD, such as mu2=20,2, not {text!r}.") from error
    return name.strip(), (mean, deviation)


def _show(fit: "xr.Dataset", frames: dict[str, "pd.DataFrame"], level: float) -> None:
    summary, estimates = frames["summary"], frames["estimates"]
    done = summary[summary["converged"]]
    for row in done.head(_SHOWN).to_dict("records"):
        name = row["schedule"]
        whose = f" for {name}" * (len(summary) > 1 or name != "all")
        say(
            f"Rogers-Castro schedule{whose}, with {row['parameters']} parameters and its peak at "
            f"age {row['peak_age']:.1f}."
        )
        say(
            f"The deviance is {row['deviance']:,.6g}, and the dispersion is "
            f"{row['dispersion']:,.4g}."
        )
        print(f"  {'term':<18}{'estimate':>13}{'standard error':>16}  meaning")
        for term in estimates[estimates["schedule"] == name].to_dict("records"):
            shown, value, error = term["term"], term["estimate"], term["standard_error"]
            if shown in _READABLE:
                shown, one = _READABLE[shown], fit.sel(schedule=name)
                value, error = one[shown].item(), one[f"{shown}_error"].item()
            text = f"{error:.3g}" if error == error else "at a limit"
            text = text if term["identified"] else "not identified"
            print(f"  {shown:<18}{value:>13.5g}{text:>16}  {_MEANINGS[term['term']]}")
        if "posterior" in frames:
            _show_posterior(frames["posterior"][frames["posterior"]["schedule"] == name], level)
    if len(done) > _SHOWN:
        print(f"... and {len(done) - _SHOWN:,} more. --out and --summary write them all.")


def _show_posterior(posterior: "pd.DataFrame", level: float) -> None:
    interval = f"{100 * level:g}% interval"
    print(f"  {'posterior':<18}{'mean':>13}{interval:>24}{'R-hat':>8}{'effective draws':>17}")
    for row in posterior[~posterior["term"].isin(list(_READABLE))].to_dict("records"):
        interval = f"{row['posterior_lower']:.4g} to {row['posterior_upper']:.4g}"
        print(
            f"  {row['term']:<18}{row['posterior_mean']:>13.5g}{interval:>24}{row['r_hat']:>8.3f}"
            f"{min(row['ess_bulk'], row['ess_tail']):>17,.0f}"
        )
