"""The command `jaxmig residual`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from .._errors import InputError, wording
from ._common import option, report, start_jax
from ._reading import Reading, check_choice, check_inputs, with_reading
from ._screen import show

if TYPE_CHECKING:
    import xarray as xr

_WORDS = {
    "`nation`": "--nation",
    "`death_rate` or `survival`": "--mortality FILE, --survival FILE or --survival census",
    "the method vital": "--method vital",
    "`births` and `deaths`": "--demography FILE (rows of country, year, population, births and "
    "deaths)",
    "`survival`": "--survival",
}
_METHODS = ("vital", "forward", "reverse", "average", "cohort", "time")
_ENDS = 5


@with_reading
def residual(
    wpp: Annotated[
        Path | None, option("DIR", "World Population Prospects, which has all that is needed.")
    ] = None,
    demography: Annotated[
        Path | None, option("FILE", "Rows of country, year, population, births and deaths.")
    ] = None,
    population: Annotated[
        list[Path] | None,
        option(
            "FILE", "Persons by year, age and perhaps region and sex. Repeat it for more files."
        ),
    ] = None,
    mortality: Annotated[
        list[Path] | None,
        option(
            "FILE",
            "Death rates (mx) by age, or deaths and exposures, for life-table survival ratios. "
            "Repeat it for a file of each sex.",
        ),
    ] = None,
    fertility: Annotated[
        Path | None, option("FILE", "Birth rates by the mother's age, if the births are not known.")
    ] = None,
    survival: Annotated[
        str | None,
        option(
            "FILE|census",
            "Survival ratios by the age at the end of the period; or census, for the ratios of all "
            "the regions together.",
        ),
    ] = None,
    nation: Annotated[
        str | None,
        option("REGION", "With --survival census: the one region that gives the ratios."),
    ] = None,
    method: Annotated[
        str | None,
        option(
            "NAME",
            "vital (from births and deaths); forward, reverse or average (survival ratios, by the "
            "age at the end); cohort or time (by the age at the move). Default: forward where "
            "there are ages, otherwise vital.",
        ),
    ] = None,
    year: Annotated[
        list[int] | None,
        option(
            "YEAR", "The year of a count; give two or more. Default: all but projections.", "--year"
        ),
    ] = None,
    out: Annotated[
        Path | None, option("FILE", "Write net migration by period, region, sex and age.")
    ] = None,
    totals: Annotated[
        Path | None, option("FILE", "Write each region's total, and its rate per 1,000 a year.")
    ] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the gains, losses and ages: png, svg or pdf.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Estimate net migration from the change in a population.

    \b
    Examples:
      jaxmig residual --wpp data --year 2015 --year 2020 --out net_by_age.csv
      jaxmig residual --demography demography.csv --totals net.csv
      jaxmig residual --population censuses.csv --survival census --method average
    """
    if not (wpp or demography or population):
        raise InputError("Give --wpp DIR, --demography FILE or --population FILE.")
    if wpp and (demography or population or mortality or fertility):
        raise InputError(
            "--wpp has the populations and the vital rates. Give it or your own files."
        )
    if mortality and survival:
        raise InputError("Give --mortality or --survival, not both.")
    check_choice("--method", method, _METHODS)
    if nation and survival != "census":
        raise InputError("--nation goes with census survival ratios: give --survival census.")
    if year and len(set(year)) < 2:
        raise InputError(f"Net migration needs the populations of two years, not {year[0]}.")
    survival_file = Path(survival) if survival and survival != "census" else None
    check_inputs(wpp, demography, *(population or ()), *(mortality or ()), fertility, survival_file)
    start_jax(None, brief=True)
    from .. import io, tables

    given: Any = {}
    if wpp:
        given = (io.read_demography if method == "vital" else io.read_wpp)(wpp, **reading.main(wpp))
    # The nation is the sum of its regions, and would be left out as their total.
    reading.keep_labels |= bool(nation and population)
    files = {
        "population": population,
        "death_rate": mortality,
        "fertility": fertility and [fertility],
    }
    own = {k: reading.by_age(x, k, main=k == "population") for k, x in files.items() if x}
    if demography and not wpp:
        options = (reading.other if population else reading.main)(demography)
        given = io.read_demography(demography, **options)
    if own:
        report(getattr(given, "attrs", {}).get("notes", ()))
        given = {**given, **own}
    ratios = reading.by_age([survival_file], "survival") if survival_file else survival
    with wording(_WORDS):
        result = tables.residual_migration(
            given, method=method, years=year or None, survival=ratios, nation=nation
        )
    with io.outputs(inputs=reading.inputs) as written:
        if out:
            written.table(
                out, io.tidy_frame(result["net_migration"]).dropna(subset="net_migration")
            )
        if totals:
            written.table(totals, io.tidy_frame(result[["total", "rate"]]))
        if plot:
            from ..plot import overview

            written.figure(plot, overview(result))
    report(result.attrs["notes"])
    if Path("-") not in (out, totals):
        _show(result)


def _show(result: "xr.Dataset") -> None:
    """The largest gains and losses of the last period."""
    import pandas as pd

    from ..io import tidy_frame

    last = result.isel(year0=[-1])
    frame = tidy_frame(last[["total", "rate"]]).drop(columns=["year0", "year1"])
    frame = frame.dropna(subset="total").sort_values("total", ascending=False).round({"total": 0})
    title = f"Net migration in {last['year0'].item()}-{last['year1'].item()}"
    title += f", by the {result.attrs['method']} method"
    if len(frame) > 2 * _ENDS:
        title += f": the largest gains and losses of {len(frame):,} regions"
        frame = pd.concat([frame.head(_ENDS), frame.tail(_ENDS)])
    show(title, frame, {"region": "region", "total": "persons", "rate": "per 1,000 a year"})
    if (periods := result.sizes["year0"]) > 1:
        print(f"\nThis is the last of {periods} periods. --out and --totals write them all.")
