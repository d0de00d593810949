"""The command `jaxmig fit`."""

from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError, listed, wording
from ._common import DeviceOption, check_plot, option, report, start_jax
from ._reading import Reading, with_reading


def _check_totals(given: dict[str, object]) -> None:
    """Refuse options that do not make up one kind of fit."""
    kinds = {
        "--rows": ("--cols", "--upper", "--at-most", "--rescale", "--whole"),
        "--margin": ("--upper", "--at-most", "--rescale", "--whole"),
        "--net": ("--total", "--adjust"),
    }
    used = [name for name, value in given.items() if value is not None and value is not False]
    kind = next((name for name in kinds if name in used), None)
    if kind is None or (kind == "--rows" and "--cols" not in used):
        raise typer.BadParameter("Give the totals: --rows with --cols, or --margin, or --net.")
    if foreign := [name for name in used if name not in (kind, *kinds[kind])]:
        raise InputError(f"{listed(foreign)} cannot be used with {kind}.")


def _bounds(at_most: list[str], names: list[tuple[str, ...]]) -> list[bool]:
    """Which margins, each known by some names, are only upper bounds."""
    if unknown := [word for word in at_most if not any(word in known for known in names)]:
        choices = " or ".join(known[0] for known in names)
        raise InputError(f"--at-most takes {choices}, not {listed(unknown)}.")
    return [any(word in known for word in at_most) for known in names]


@with_reading
def fit(
    seed: Annotated[
        Path,
        typer.Argument(
            metavar="SEED",
            help="The table whose pattern is kept: a square one with labels, or rows of labels "
            "and a value.",
        ),
    ],
    *,
    rows: Annotated[
        Path | None, option("FILE", "The row (origin) totals: rows of label and value.")
    ] = None,
    cols: Annotated[
        Path | None, option("FILE", "The column (destination) totals, likewise.")
    ] = None,
    out: Annotated[Path, option("FILE", "Where to write the fitted table; - is stdout.")],
    upper: Annotated[Path | None, option("FILE", "Ceilings on cells, laid out like SEED.")] = None,
    at_most: Annotated[
        list[str] | None, option("rows|cols|FILE", "Treat these totals as upper bounds.")
    ] = None,
    rescale: Annotated[
        bool, typer.Option("--rescale", help="Scale the later totals to the sum of the first.")
    ] = False,
    whole: Annotated[
        bool, typer.Option("--whole", help="Round to whole persons, keeping the totals.")
    ] = False,
    plot: Annotated[Path | None, option("FILE", "Draw a heat map: png, svg or pdf.")] = None,
    device: DeviceOption = None,
    margin: Annotated[
        list[Path] | None,
        option("FILE", "Totals by some of the columns of a long SEED, matched by name. Repeat it."),
    ] = None,
    net: Annotated[
        Path | None, option("FILE", "Each place's arrivals less departures, in place of totals.")
    ] = None,
    total: Annotated[float | None, option("N", "With --net, the sum of the whole table.")] = None,
    adjust: Annotated[
        bool, typer.Option("--adjust", help="With --net, make the nets sum to zero.")
    ] = False,
    reading: Reading,
) -> None:
    """Fit a table to its totals (IPF, RAS), or to net migration.

    \b
    Examples:
      jaxmig fit last_census.csv --rows origins.csv --cols destinations.csv --out fitted.csv
      jaxmig fit by_age.csv --margin corridors.csv --margin origin_age.csv --out fitted.csv
      jaxmig fit last_census.csv --net net.csv --out fitted.csv
    """
    _check_totals(
        {"--rows": rows, "--cols": cols, "--margin": margin or None, "--net": net}
        | {"--upper": upper, "--at-most": at_most or None, "--rescale": rescale, "--whole": whole}
        | {"--total": total, "--adjust": adjust}
    )
    names = [(str(path), path.name) for path in margin] if margin else [("rows",), ("cols",)]
    bounds = _bounds(at_most or [], names)
    check_plot(plot)
    from .. import io, tables

    io.check_outputs(out, plot, inputs=[seed, rows, cols, upper, net, *(margin or ())])
    start_jax(device, brief=True)
    called = [known[0] if margin else f"--{known[0]}" for known in names]
    words = {f"`margins[{i}]`": name for i, name in enumerate(called)}
    words |= {"ask to rescale": "add --rescale", "ask to adjust them": "add --adjust"}
    read = io.read_cells if margin else io.read_table
    table = read(seed, **reading.main(seed))
    totals = [io.read_cells(path, **reading.other(path)) for path in margin or ()]
    if rows and cols:
        totals.append(io.read_vector(rows, side="origin", **reading.other(rows)))
        totals.append(io.read_vector(cols, side="destination", **reading.other(cols)))
    ceilings = upper and read(upper, missing=float("inf"), **reading.other(upper))
    with wording(words):
        if net:
            nets = io.read_vector(net, **reading.other(net))
            result = tables.fit_net(table, nets, total=total, adjust=adjust)
        else:
            cells = table.fillna(0).assign_attrs(table.attrs) if margin else table
            result = tables.ipf(
                cells, totals, upper=ceilings, by_name=bool(margin), at_most=bounds, rescale=rescale
            )
    fitted = result["table"]
    if whole:
        kept = [x.dims for name, x in result.items() if str(name).endswith("_multiplier")]
        fitted = tables.round_table(fitted, [list(map(str, dims)) for dims in kept])
    with io.outputs(inputs=reading.inputs) as files:
        if margin:
            files.table(out, io.cells_frame(fitted, like=table))
        else:
            files.square(out, fitted)
        if plot:
            from .. import plot as pictures

            shown = tables.by_corridor(fitted) if margin else fitted
            title = "Fitted table" + ", with its parts added up" * (shown.size < fitted.size)
            files.figure(plot, pictures.heat_map(shown, title=title, ax=pictures.panels()[0]))
    report(result.attrs["notes"])
