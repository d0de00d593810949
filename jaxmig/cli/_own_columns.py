"""The columns that a file of flows has beside the flows, such as distances and populations."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._axes import PAIR, SAMPLE
from .._errors import InputError, listed
from ._reading import Reading

if TYPE_CHECKING:
    import xarray as xr

# Other estimates of the same flows, and their intervals, explain nothing.
_FLOWS = re.compile(
    r"(flow|value|observed|fitted|mig_rate|(da|sd)_\w+)(_lower|_upper)?|lower|upper"
)
_LABELS = re.compile(rf"year[01]?|period|age(_width)?|{SAMPLE}", re.IGNORECASE)


def is_variable(name: object, flows: "xr.DataArray") -> bool:
    """Whether a column of numbers holds something other than the flows and their labels."""
    return name != flows.name and not (_FLOWS.fullmatch(str(name)) or _LABELS.fullmatch(str(name)))


def own_options(path: Path, reading: Reading) -> dict[str, Any]:
    """The main file's reading options, without the choice of its column of flows."""
    return {key: value for key, value in reading.main(path).items() if key != "column"}


def variable_names(flows: "xr.DataArray", path: Path, reading: Reading) -> list[str]:
    """The headings of the file's other columns of numbers."""
    from .. import io

    numbers = io.read_frame(path, **own_options(path, reading)).select_dtypes("number")
    return [str(name) for name in numbers if is_variable(name, flows)]


def own_column(
    option: str, given: Path, flows: "xr.DataArray", path: Path, reading: Reading
) -> "xr.DataArray | None":
    """The column of the flows' file that an option names, or None where it names a file."""
    from .. import io

    if given.expanduser().exists():
        chosen = {"column", "sheet"} & set(reading.other(given))
        if chosen or not given.expanduser().samefile(path.expanduser()):
            return None
        problem = f"{option} names the file of the flows."
    elif str(given) in (names := variable_names(flows, path, reading)):
        options = own_options(path, reading)
        return io.read_covariates(path, column=str(given), **options)[str(given)].drop_attrs()
    elif names and not given.suffix and len(given.parts) == 1:
        problem = f"{option} {given} is neither a file nor a column of {path}."
    else:
        return None
    if not (names := variable_names(flows, path, reading)):
        raise InputError(f"{problem} It has only flows, so give another file.")
    likely = next((name for name in names if option[2:5] in name.lower()), "NAME")
    raise InputError(
        f"{problem} Give the name of a column, as in {option} {likely}. It has {listed(names, 20)}."
    )


def by_place(column: "xr.DataArray") -> "xr.DataArray":
    """A column that repeats a figure of each origin, or of each destination, by region."""
    # Where each origin has one destination, the figures fit either side, and the heading decides.
    of_destination = re.search(r"dest|^to_|_(d|to|j)$", str(column.name), re.IGNORECASE)
    for side, other in (PAIR[::-1], PAIR) if of_destination else (PAIR, PAIR[::-1]):
        highest = column.fillna(-float("inf")).max(other)
        if not (column < highest).any():
            found = highest.where(column.notnull().any(other)).rename({side: "region"})
            return found.rename(year0="year") if "year0" in found.dims else found
    raise InputError(
        f"The column {column.name} differs from corridor to corridor, so it is the population of "
        "neither the origin nor the destination."
    )
