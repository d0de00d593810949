"""The command `jaxmig fit`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError, listed, wording
from ._common import DeviceOption, option, report, start_jax
from ._fit_totals import Totals, adjustments_frame, name_totals, strength_of
from ._reading import Reading, with_reading


def _check_totals(given: dict[str, Any]) -> None:
    """Refuse options that do not make up one kind of fit."""
    common = ("--lower", "--upper", "--at-most", "--rescale", "--whole")
    common += ("--strength", "--errors", "--unknown", "--adjustments")
    kinds = {
        "--rows": ("--cols", "--long", *common),
        "--margin": common,
        "--net": ("--total", "--adjust"),
    }
    used = [name for name, value in given.items() if value is not None and value is not False]
    kind = next((name for name in kinds if name in used), None)
    if kind is None or (kind == "--rows" and "--cols" not in used):
        raise typer.BadParameter("Give the totals: --rows with --cols, or --margin, or --net.")
    if foreign := [name for name in used if name not in (kind, *kinds[kind])]:
        raise InputError(f"{listed(foreign)} cannot be used with {kind}.")


def _read_cells(path: Path, by_name: bool, listed: bool, missing: float, options: Any) -> Any:
    from .. import io

    if by_name:
        return io.read_cells(path, missing=missing, **options)
    return io.read_seed(path, listed=listed, missing=missing, **options)


def _floor(text: str | None) -> float | Path | None:
    """--lower, which is a number or a file."""
    if text is None:
        return None
    if Path(text).is_file():
        return Path(text)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--lower takes a number or a file, and there is no {text}.") from None


def _read_totals(
    totals: list[Totals], errors: str | None, reading: Reading, notes: list[str]
) -> tuple[list[Any], list[Any] | None]:
    """The margins, and their strengths unless all are exact."""
    from .. import io

    margins = [
        io.read_margin(
            x.path, side=x.side, errors=errors, unknown=x.unknown, **reading.other(x.path)
        )
        for x in totals
    ]
    if errors and all(margin.errors is None for margin in margins):
        raise InputError(f"No file of totals has the column {errors} that --errors names.")
    strengths = [strength_of(*pair, notes) for pair in zip(totals, margins, strict=True)]
    soft = any(strength is not None for strength in strengths)
    return [margin.totals for margin in margins], strengths if soft else None


def _long_frame(seed: Any, fitted: Any, whole: bool) -> Any:
    """The seed's rows with their fitted values."""
    from scipy.sparse import coo_array

    from ..scaling import round_table

    values = fitted.to_numpy()
    if whole:
        values = round_table(coo_array((values, tuple(seed.index.codes)))).data.astype(int)
    return seed.index.to_frame(index=False).assign(**{seed.name: values}, **seed.attrs["parts"])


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
    lower: Annotated[
        str | None, option("FILE|N", "Floors on cells, laid out like SEED, or one for all of them.")
    ] = None,
    strength: Annotated[
        list[str] | None,
        option(
            "[rows=|cols=|FILE=]N",
            "Let totals be missed: 1 weighs them like the seed, 100 is firm and inf exact.",
        ),
    ] = None,
    errors: Annotated[
        str | None,
        option("COLUMN", "The totals' standard errors, if not headed se or standard_error."),
    ] = None,
    unknown: Annotated[
        list[str] | None,
        option("rows|cols|FILE", "These totals are unknown where empty or absent."),
    ] = None,
    adjustments: Annotated[
        Path | None, option("FILE", "Write how far each soft or unknown total was moved.")
    ] = None,
    long: Annotated[
        bool,
        typer.Option(
            "--long",
            help="Write the seed's rows, and not a square table. It is always so beyond 10,000 "
            "places.",
        ),
    ] = False,
    reading: Reading,
) -> None:
    """Fit a table to its totals (IPF, RAS), or to net migration.

    \b
    Examples:
      jaxmig fit last_census.csv --rows origins.csv --cols destinations.csv --out fitted.csv
      jaxmig fit by_age.csv --margin corridors.csv --margin origin_age.csv --out fitted.csv
      jaxmig fit last_census.csv --rows origins.csv --cols survey.csv --strength cols=10 --out f.csv
      jaxmig fit last_census.csv --net net.csv --out fitted.csv
    """
    _check_totals(
        {"--rows": rows, "--cols": cols, "--margin": margin or None, "--net": net}
        | {"--upper": upper, "--at-most": at_most or None, "--rescale": rescale, "--whole": whole}
        | {"--total": total, "--adjust": adjust, "--lower": lower, "--long": long}
        | {"--strength": strength or None, "--errors": errors, "--unknown": unknown or None}
        | {"--adjustments": adjustments}
    )
    paths = margin or [path for path in (rows, cols) if path]
    totals = name_totals(paths, bool(rows), at_most or [], unknown or [], strength or [])
    floors = _floor(lower)
    import pandas as pd

    from .. import io, tables

    start_jax(device)
    words = {f"`margins[{i}]`": given.called for i, given in enumerate(totals)}
    words |= {f"`{name}`": f"--{name}" for name in ("lower", "upper", "rescale", "strength")}
    words |= {"ask to rescale": "add --rescale", "ask to adjust them": "add --adjust"}
    words |= {"give them a `strength`": "let them be missed with --strength"}
    notes: list[str] = []
    table = _read_cells(seed, bool(margin), long, math.nan if margin else 0, reading.main(seed))
    sparse = isinstance(table, pd.Series)
    if sparse and (plot or net):
        raise InputError(
            "--plot and --net need a square table: no --long, and up to 10,000 places."
        )
    with wording(words):
        if net:
            nets = io.read_vector(net, **reading.other(net))
            result = tables.fit_net(table, nets, total=total, adjust=adjust)
        else:
            margins, strengths = _read_totals(totals, errors, reading, notes)
            if adjustments and strengths is None and not unknown:
                raise InputError("--adjustments needs --strength, --unknown or standard errors.")
            if isinstance(floors, Path):
                floors = _read_cells(floors, bool(margin), sparse, 0, reading.other(floors))
            result = tables.ipf(
                table.fillna(0).assign_attrs(table.attrs) if margin else table,
                margins,
                lower=floors,
                upper=upper
                and _read_cells(upper, bool(margin), sparse, math.inf, reading.other(upper)),
                strength=strengths,
                unknown=[given.unknown for given in totals],
                by_name=bool(margin),
                sparse=sparse,
                at_most=[given.at_most for given in totals],
                rescale=rescale,
            )
    fitted = result["table"]
    if whole and not sparse:
        kept = [x.dims for name, x in result.items() if str(name).endswith("_multiplier")]
        fitted = tables.round_table(fitted, [list(map(str, dims)) for dims in kept])
    with io.outputs(inputs=reading.inputs) as files:
        if sparse:
            files.table(out, _long_frame(table, fitted, whole))
        elif margin:
            files.table(out, io.cells_frame(fitted, like=table))
        else:
            files.square(out, fitted)
            if not net and fitted.size > max(10**6, 20 * int((fitted != 0).sum())):
                notes.append(
                    "Nearly every cell is empty. --long writes only the seed's rows, sooner."
                )
        if adjustments:
            files.table(adjustments, adjustments_frame(result, totals))
        if plot:
            from .. import plot as pictures

            shown = tables.by_corridor(fitted) if margin else fitted
            title = "Fitted table" + ", with its parts added up" * (shown.size < fitted.size)
            files.figure(plot, pictures.heat_map(shown, title=title, ax=pictures.panels()[0]))
    report([*result.attrs["notes"], *notes])
