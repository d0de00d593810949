"""The command `jaxmig indices`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._axes import SAMPLE
from .._errors import InputError, wording
from .._notes import to_check
from ._common import option, report, start_jax
from ._own_columns import by_place, own_column
from ._preferences import populations_for
from ._reading import Reading, check_inputs, with_reading
from ._screen import figure

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_COLUMNS = 3
_WORDS = {
    "`interval`": "--interval",
    "multiply them": "give --population-unit 1000 or --population-unit 1000000",
}
_ONE_YEAR = (
    "The gmr takes the migrants to be those of one year. If they are those of five, as in many "
    "censuses, it is five times too high: give --interval 5."
)
_NO_RATES = (
    "These indices are for all ages together. Those of age need rates: give a --population by age."
)
_MEANINGS = {
    "regions": "places in the table",
    "migrants": "moves between them",
    "crude_intensity": "migrants per 100 people",
    "courgeau_k": "the same, allowing for the number of places",
    "mean_distance": "of a move",
    "median_distance": "half of the moves are shorter",
    "distance_decay": "% change in a flow for 1% more distance",
    "connectivity": "share of the corridors in use",
    "inequality": "0 if all flows are equal, up to 1",
    "inequality_given_totals": "0 if the places' totals explain the flows",
    "gini": "1 if one corridor has everybody",
    "gini_out": "1 if each origin has one destination",
    "gini_in": "1 if each destination has one origin",
    "gini_share_out": "share of the Gini index within origins",
    "gini_share_in": "share of the Gini index within destinations",
    "variation": "standard deviation of the flows over their mean",
    "aggregate_variation": "the same within origins plus destinations",
    "effectiveness": "people shifted, net, per 100 moves",
    "aggregate_net_rate": "people shifted, net, per 100 people",
    "preference": "sum of flow / flow expected from population sizes",
    "velocity": "preference x crude_intensity / 100",
    "gmr": "moves in a life without deaths",
    "standardised_intensity": "migrants per 100 people of a standard population",
    "peak_age": "age at which the rate is highest",
    "peak_intensity": "migrants per 100 people at that age",
    "peak_breadth": "the same, summed within five years of it",
    "peak_share": "% of a life's moves at those ages",
    "rise": "steepest rise in a year of age, in % of the gmr",
    "rise_age": "age of that rise",
    "fall": "steepest fall in a year of age, in % of the gmr",
    "fall_age": "age of that fall",
    "asymmetry": "rise over fall",
}


@with_reading
def indices(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="Flows, such as the output of jaxmig flows.", show_default=False
        ),
    ],
    population: Annotated[
        Path | None,
        option(
            "PATH",
            "Rows of label and value, a demography file or a WPP folder, for the intensities. With "
            "--by age: rows of region, sex, age and population, or a WPP folder. Or the name of "
            "a column of FILE.",
            "--population",
            "--demography",
            "--wpp",
        ),
    ] = None,
    capitals: Annotated[
        Path | None, option("FILE", "Rows of country, lat, lon, for the distances.")
    ] = None,
    distance: Annotated[
        Path | None,
        option("FILE", "Distances by pair, in place of that. Or the name of a column of FILE."),
    ] = None,
    population_unit: Annotated[
        float, option("PERSONS", "What 1 stands for in the populations, such as 1000.")
    ] = 1,
    by: Annotated[
        list[str] | None,
        option("sex|age", "sex gives each sex its own indices; age adds the indices of age."),
    ] = None,
    ages: Annotated[
        bool,
        typer.Option(
            "--ages", help="FILE has age profiles, as for jaxmig schedule, and no corridors."
        ),
    ] = False,
    interval: Annotated[
        float | None,
        option(
            "YEARS",
            "With --ages or --by age: the years over which the migrants were counted, such as 5 "
            "for a census question on the home five years ago. The gmr is divided by it.",
        ),
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write a row for each period or profile.")] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the table and its main indices: png, svg or pdf.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Summarise flows by Bell's indices of intensity, distance, connectivity and age.

    \b
    Examples:
      jaxmig indices flows.csv --wpp data --distance data/dist_cepii.dta --out indices.csv
      jaxmig indices flows_with_covariates.csv --distance km --population orig_pop
      jaxmig indices migrants_by_age.csv --ages --interval 5
    """
    splits = list(dict.fromkeys(word.lower() for word in by or ()))
    if unknown := [word for word in splits if word not in ("sex", "age")]:
        raise InputError(f"--by takes sex or age, not {unknown[0]!r}.")
    if capitals and distance:
        raise InputError("Give --capitals or --distance, not both.")
    if ages and (population or capitals or distance or splits):
        raise InputError("With --ages, FILE has the migrants and the population. Give no others.")
    if interval is not None and not (ages or "age" in splits):
        raise InputError("--interval is for the indices of age. Give it with --ages or --by age.")
    if population_unit != 1 and not (population and 0 < population_unit < float("inf")):
        raise InputError("--population-unit takes a number above zero, and needs --population.")
    if interval is not None and not 0 < interval < float("inf"):
        raise InputError(f"--interval takes a number of years above zero, not {interval:g}.")
    check_inputs(file, capitals)
    start_jax(None, brief=True)
    from .. import io, tables

    if ages:
        table = io.read_ages(file, **reading.main(file))
        with wording(_WORDS):
            result = tables.age_indices(table, interval=1 if interval is None else interval)
        if interval is None:
            report([to_check(_ONE_YEAR)])
    else:
        table, lengths, people = _read_flows(file, splits, reading), None, None
        if capitals:
            points = io.read_capitals(capitals, **reading.other(capitals))
            lengths = tables.great_circle_distances(points)
        elif distance:
            lengths = _distances(table, file, distance, reading)
        if population:
            own = own_column("--population", population, table, file, reading)
            people = _at_risk(table, population, reading) if own is None else by_place(own)
            if population_unit != 1:
                people = (people * population_unit).assign_attrs(people.attrs)
        elif "age" in splits:
            report([to_check(_NO_RATES)])
        with wording(_WORDS):
            result = tables.migration_indices(table, people, lengths, interval=interval)
    frame = io.tidy_frame(result if result.dims else result.expand_dims(table=["all"]))
    with io.outputs(inputs=reading.inputs) as files:
        if out:
            files.table(out, frame)
        if plot:
            from ..plot import indices_overview

            files.figure(plot, indices_overview(result, table))
    report(result.attrs["notes"])
    if out != Path("-"):
        _show(frame)


def _read_flows(path: Path, splits: list[str], reading: Reading) -> "xr.DataArray":
    from .. import io

    options = reading.main(path)
    try:
        return io.read_flows(path, by=splits, **options)
    except InputError as error:
        try:
            profiles = io.read_ages(path, **options)
        except InputError:
            raise error from None
        if not {"population", "rate"} & set(profiles):
            raise
        raise InputError(f"{error} If it holds age profiles, add --ages.") from None


def _distances(table: "xr.DataArray", file: Path, given: Path, reading: Reading) -> "xr.DataArray":
    from .. import io

    own = own_column("--distance", given, table, file, reading)
    if own is None:
        return io.read_distances(given, **reading.other(given))
    return own.mean([dim for dim in ("sex", "age") if dim in own.dims])


def _at_risk(table: "xr.DataArray", path: Path, reading: Reading) -> Any:
    """The population with those of the years, sexes and ages that the flows have."""
    import xarray as xr

    from .. import io

    if "age" in table.coords:
        if path.is_dir():
            return io.read_wpp(path, **reading.other(path))
        return io.read_by_age(path, "population", **reading.other(path))
    if "sex" not in table.dims:
        return populations_for(table, path, reading)
    each = [populations_for(one, path, reading) for one in table.transpose("sex", ...)]
    if not all("sex" in people.coords for people in each):
        raise InputError(f"--by sex needs the population of each sex, which {path} does not have.")
    return xr.concat(each, "sex", join="outer")


def _show(frame: "pd.DataFrame") -> None:
    """A line for each index, with the last few periods or profiles side by side."""
    names = [name for name in _MEANINGS if name in frame]
    shown = frame.tail(_COLUMNS + ("sex" in frame))
    unshown = (*names, "year0", "year1", SAMPLE, *["table"] * (len(frame) == 1))
    labels = shown[[key for key in shown if key not in unshown]].astype(str)
    if "year0" in shown:
        end = "-" + shown["year1"].astype(str) if "year1" in shown else ""
        labels.insert(0, "period", shown["year0"].astype(str) + end)
    rows = [("", *labels[key], "") for key in labels]
    for name in names:
        figures = (figure(value) if value == value else "-" for value in shown[name])
        rows.append((name, *figures, _MEANINGS[name]))
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells, meaning in rows:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        print("  ".join([name.ljust(first), *padded, meaning]).rstrip())
    if len(shown) < len(frame):
        print(f"\nThese are the last {len(shown)} of {len(frame):,}. --out writes them all.")
