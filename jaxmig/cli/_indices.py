"""The command `jaxmig indices`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError
from ._common import option, report, start_jax
from ._preferences import populations_for
from ._reading import Reading, with_reading
from ._screen import figure

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_COLUMNS = 3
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
    "preference": "flows over what the populations imply, summed",
    "velocity": "the same, times the migrants per person",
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
            "--by age: rows of region, sex, age and population, or a WPP folder.",
            "--population",
            "--demography",
            "--wpp",
        ),
    ] = None,
    capitals: Annotated[
        Path | None, option("FILE", "Rows of country, lat, lon, for the distances.")
    ] = None,
    distance: Annotated[Path | None, option("FILE", "Distances by pair, in place of that.")] = None,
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
    out: Annotated[Path | None, option("FILE", "Write a row for each period or profile.")] = None,
    *,
    reading: Reading,
) -> None:
    """Summarise flows by Bell's indices of intensity, distance, connectivity and age.

    \b
    Examples:
      jaxmig indices flows.csv --wpp data --distance data/dist_cepii.dta --out indices.csv
      jaxmig indices migrants_by_age.csv --ages
    """
    splits = list(dict.fromkeys(word.lower() for word in by or ()))
    if unknown := [word for word in splits if word not in ("sex", "age")]:
        raise InputError(f"--by takes sex or age, not {unknown[0]!r}.")
    if capitals and distance:
        raise InputError("Give --capitals or --distance, not both.")
    if ages and (population or capitals or distance or splits):
        raise InputError("With --ages, FILE has the migrants and the population. Give no others.")
    if "age" in splits and not population:
        raise InputError("--by age needs a --population by age.")
    start_jax(None, brief=True)
    from .. import io, tables

    io.check_outputs(out, inputs=[file, population, capitals, distance])
    if ages:
        result = tables.age_indices(io.read_ages(file, **reading.main(file)))
    else:
        table, lengths = io.read_flows(file, by=splits, **reading.main(file)), None
        if capitals:
            points = io.read_capitals(capitals, **reading.other(capitals))
            lengths = tables.great_circle_distances(points)
        elif distance:
            lengths = io.read_distances(distance, **reading.other(distance))
        people = _at_risk(table, population, reading) if population else None
        result = tables.migration_indices(table, people, lengths)
    frame = io.tidy_frame(result if result.dims else result.expand_dims(table=["all"]))
    with io.outputs(inputs=reading.inputs) as files:
        if out:
            files.table(out, frame)
    report(result.attrs["notes"])
    if out != Path("-"):
        _show(frame)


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
    labels = shown[[key for key in shown if key not in (*names, "year0", "year1")]].astype(str)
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
