"""The inputs that `jaxmig quota` and `jaxmig simulate` share."""

from pathlib import Path
from typing import TYPE_CHECKING

from ._reading import Reading

if TYPE_CHECKING:
    import xarray as xr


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
    from .. import io, tables
    from ..tables._core._periods import select_period

    table = select_period(table, period, strict=True)
    start = int(table["year0"]) if "year0" in table.coords else year
    people = current = None
    if population is not None:
        people = io.read_population(population, start, **reading.other(population))
        if year not in (None, start):
            current = io.read_population(population, year, **reading.other(population))
    inputs = tables.quota_inputs(
        table, people, current=current, smoothing=smoothing, drop_unmatched=drop_unmatched
    )
    return inputs["population"], inputs["preferences"]
