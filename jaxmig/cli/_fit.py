"""The command `jaxmig fit`."""

from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from ._common import DeviceOption, check_plot, option, report, start_jax
from ._reading import Reading, with_reading


@with_reading
def fit(
    seed: Annotated[
        Path,
        typer.Argument(metavar="SEED", help="A labelled table, or rows of orig, dest and value."),
    ],
    rows: Annotated[Path, option("FILE", "The row (origin) totals: rows of label and value.")],
    cols: Annotated[Path, option("FILE", "The column (destination) totals, likewise.")],
    out: Annotated[Path, option("FILE", "Where to write the fitted table; - is stdout.")],
    upper: Annotated[Path | None, option("FILE", "Ceilings on cells, laid out like SEED.")] = None,
    at_most: Annotated[
        list[str] | None, option("rows|cols", "Treat these totals as upper bounds.")
    ] = None,
    rescale: Annotated[
        bool, typer.Option("--rescale", help="Scale the column totals to the sum of the rows.")
    ] = False,
    whole: Annotated[
        bool, typer.Option("--whole", help="Round to whole persons, keeping the totals.")
    ] = False,
    plot: Annotated[Path | None, option("FILE", "Draw a heat map: png, svg or pdf.")] = None,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Fit a table to row and column totals (IPF, RAS).

    \b
    Example:
      jaxmig fit last_census.csv --rows origins.csv --cols destinations.csv --out fitted.csv
    """
    bounds = at_most or []
    if set(bounds) - {"rows", "cols"}:
        raise InputError(f"--at-most takes rows or cols, not {', '.join(bounds)}.")
    check_plot(plot)
    from .. import io, tables

    io.check_outputs(out, plot, inputs=[seed, rows, cols, upper])
    start_jax(device, brief=True)
    table = io.read_table(seed, **reading.main(seed))
    totals = [
        io.read_vector(rows, side="origin", **reading.other(rows)),
        io.read_vector(cols, side="destination", **reading.other(cols)),
    ]
    ceilings = upper and io.read_table(upper, missing=float("inf"), **reading.other(upper))
    try:
        result = tables.ipf(
            table,
            totals,
            upper=ceilings,
            at_most=("rows" in bounds, "cols" in bounds),
            rescale=rescale,
        )
    except InputError as error:
        raise type(error)(_in_options(str(error))) from None
    fitted = tables.round_table(result["table"]) if whole else result["table"]
    with io.outputs(inputs=reading.inputs) as files:
        files.square(out, fitted)
        if plot:
            from .. import plot as pictures

            files.figure(plot, pictures.heat_map(fitted, ax=pictures.panels()[0]))
    report(map(_in_options, result.attrs["notes"]))


def _in_options(message: str) -> str:
    """A message of the library, in the words of this command."""
    words = {"`margins[0]`": "--rows", "`margins[1]`": "--cols", "ask to rescale": "add --rescale"}
    for theirs, ours in words.items():
        message = message.replace(theirs, ours)
    return message
