"""The inputs that the commands on a table of flows share."""

from pathlib import Path
from typing import TYPE_CHECKING

from ._reading import Reading

if TYPE_CHECKING:
    import xarray as xr


def population_for(
    flows: "xr.DataArray", path: Path, year: int | None, reading: Reading
) -> "xr.DataArray":
    """The population of a year: that of one sex, if the flows are and the file has it."""
    from .. import io, tables

    sex = tables.parts_of(flows).get("sex")
    return io.read_population(path, year, sex=sex, **reading.other(path))


def populations_for(table: "xr.DataArray", path: Path, reading: Reading) -> "xr.DataArray":
    """The populations at the start of each period."""
    import xarray as xr

    years = table["year0"].to_numpy().ravel().tolist() if "year0" in table.coords else [None]
    people = [population_for(table, path, year, reading) for year in years]
    if "year0" not in table.dims:
        return people[0].rename("population")
    people = [each.drop_vars(set(each.coords) - {*each.dims, "sex"}) for each in people]
    return xr.concat(people, table["year0"].reset_coords(drop=True), join="outer").rename(
        "population"
    )


def read_preferences(
    table: "xr.DataArray",
    population: Path | None,
    period: int | None,
    year: int | None,
    reading: Reading,
    smoothing: float,
    drop_unmatched: bool,
) -> tuple["xr.DataArray", "xr.DataArray"]:
    """Read the populations that `tables.quota_inputs` needs, and call it."""
    from .. import tables

    table = tables.select_period(table, period, strict=True)
    start = int(table["year0"]) if "year0" in table.coords else year
    people = current = None
    if population is not None:
        people = population_for(table, population, start, reading)
        if year not in (None, start):
            current = population_for(table, population, year, reading)
    inputs = tables.quota_inputs(
        table,
        people,
        current=current,
        start=year,
        smoothing=smoothing,
        drop_unmatched=drop_unmatched,
    )
    return inputs["population"], inputs["preferences"]
