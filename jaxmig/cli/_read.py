"""The command `jaxmig read`."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError, listed, wording
from ._common import option, report
from ._reading import Reading, check_choice, numbers_of, with_reading
from ._screen import WIDTH, figure

if TYPE_CHECKING:
    import pandas as pd

    from ..io import Tidy

_KINDS = ("flows", "stocks", "population", "mortality", "fertility", "ages", "survival", "reports")
_PARTS = ("year", "orig", "dest", "region", "sex", "age", "birthplace", "type")
_LABELS, _YEARS, _ROWS, _CELL = 6, 12, 14, 18
_SETTLING = """\
These options state its layout, by the numbers above:
  --as KIND          flows, stocks, population, mortality, fertility or ages
  --header-row 3-4   the rows of headings; 0 if there are none
  --labels 1-2       the columns of labels; the others hold the figures
  --column age=2     the role of a column: origin, destination, region, year, sex or age
  --row sex=3        the role of a row of headings; year,sex=3 where each joins two
  --drop LABEL       a label to leave out, such as a total
  --rename OLD=NEW   a label to change, as in Kvinnor=female
  --missing MARK     a sign for a missing figure
  --last-row N       the table's last row, where something else follows it"""


@with_reading
def read(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Any table. A population or rates may be in several files, as one for each sex.",
            show_default=False,
        ),
    ],
    kind: Annotated[
        str | None,
        option(
            "KIND",
            "flows, stocks, population, mortality, fertility, ages (migrants by age), survival or "
            "reports. Default: what its words suggest.",
            "--as",
        ),
    ] = None,
    out: Annotated[
        Path | None, option("FILE", "Write the tidy table, which every command takes.")
    ] = None,
    by: Annotated[
        list[str] | None, option("COLUMN", "Keep flows apart by this column too.")
    ] = None,
    labels: Annotated[
        str | None, option("N-M", "The columns of labels, as in 1-2 or 1,3. The rest hold figures.")
    ] = None,
    row: Annotated[
        list[str] | None,
        option(
            "ROLE=N",
            "The role of a row of headings, as in destination=3, or year,sex=3 where each heading "
            "joins two.",
        ),
    ] = None,
    drop: Annotated[
        list[str] | None,
        option("[COLUMN:]LABEL", "Leave out the rows or columns with this label."),
    ] = None,
    rename: Annotated[
        list[str] | None,
        option("[COLUMN:]OLD=NEW", "Change a label, as in Kvinnor=female or sex:1=male."),
    ] = None,
    missing: Annotated[
        list[str] | None, option("MARK", "A sign for a missing figure, such as <5 or -99.")
    ] = None,
    last_row: Annotated[int | None, option("N", "The last row of the table.")] = None,
    scale: Annotated[
        float | None, option("FACTOR", "Multiply the figures: 1000 where they are in thousands.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Show how a file is understood, and convert it to a tidy table.

    \b
    Examples:
      jaxmig read moves.xlsx --as flows
      jaxmig read fltper_5x1.txt mltper_5x1.txt --as mortality --out rates.csv
      jaxmig read flytt.csv --as flows --header-row 3-4 --labels 1 --column origin=1 \\
          --row destination=3 --row sex=4 --rename Kvinnor=female --out flows.csv
    """
    check_choice("--as", kind, _KINDS)
    if by and kind != "flows":
        raise InputError("--by goes with --as flows.")
    layout = {
        "label_columns": labels and numbers_of("--labels", labels),
        "row_roles": _row_roles(row or []),
        "drop": drop,
        "rename": dict(_pair("--rename", "OLD=NEW", text) for text in rename or ()),
        "missing_marks": missing,
    }
    layout = {name: value for name, value in layout.items() if value}
    layout |= {k: x for k, x in {"last_row": last_row, "scale": scale}.items() if x is not None}
    from .. import io

    given: list[Any] = [(file, reading.main(file) | layout) for file in files]
    try:
        with wording({io.POINTER: ""}):
            tidy = io.read_tidy(given, kind, by or ())
    except InputError as error:
        path, options = next((x for x in given if str(error).startswith(str(x[0]))), given[0])
        with contextlib.suppress(InputError):
            plain: Any = {k: x for k, x in options.items() if k not in layout}
            print(*_grid_lines(io.top_of(path, plain, _ROWS)), sep="\n", file=sys.stderr)
        raise
    with io.outputs(inputs=files) as written:
        if out:
            written.table(out, tidy.frame)
    report(tidy.notes)
    screen = sys.stderr if out == Path("-") else sys.stdout
    print(*_summary(tidy, files, is_guess=kind is None), sep="\n", file=screen)


def _pair(name: str, form: str, text: str) -> tuple[str, str]:
    key, equals, value = text.rpartition("=")
    if not (key and equals and value):
        raise InputError(f"{name} takes {form}, not {text!r}.")
    return key, value


def _row_roles(texts: list[str]) -> dict[str, int]:
    found = {}
    for roles, number in (_pair("--row", "ROLE=N", text) for text in texts):
        for role in (role.strip() for role in roles.split(",")):
            check_choice("--row", role, ("origin", "destination", "region", "year", "sex", "age"))
            if not number.isdecimal() or int(number) < 1:
                raise InputError(f"--row takes the number of a row, from 1, not {number!r}.")
            found["label" if role == "region" else role] = int(number)
    return found


def _grid_lines(top: "pd.DataFrame") -> Iterator[str]:
    """The first cells under their column numbers, as many as fit the screen."""
    cells = top.map(lambda text: text if len(text) <= _CELL else f"{text[: _CELL - 2]}..")
    lines = [["", *map(str, cells.columns)], *([str(n), *own] for n, own in cells.iterrows())]
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    fitting = sum(sum(widths[: i + 1]) <= WIDTH + 2 for i in range(len(widths)))
    yield "The top of {} ({:,} rows, {:,} columns):\n".format(
        top.attrs["source"], *top.attrs["shape"]
    )
    for line in lines:
        yield "".join(map(str.ljust, line[:fitting], widths)).rstrip()
    yield f"\n{_SETTLING}\n"


def _named(frame: "pd.DataFrame", dim: str) -> "pd.Series":
    """A dimension's labels as people write them: 2015-2020, 0-4 and 85+."""
    if dim == "year" and "year1" in frame:
        return frame["year"].astype(str) + "-" + frame["year1"].astype(str)
    if dim != "age" or "age_width" not in frame:
        return frame[dim].astype(str)
    starts, widths = frame["age"], frame["age_width"]
    ends = "-" + (starts + widths - 1).map("{:g}".format)
    return starts.map("{:g}".format) + ends.where(widths > 1, "").mask(widths == float("inf"), "+")


def _summary(tidy: "Tidy", files: list[Path], *, is_guess: bool) -> Iterator[str]:
    frame = tidy.frame
    guess = " If it is something else, give --as." * is_guess
    yield f"Read {listed(files)} as {tidy.kind}: {len(frame):,} figures ({tidy.measure}).{guess}\n"
    named = {dim: _named(frame, dim) for dim in tidy.dims}
    width = max(map(len, tidy.dims), default=0)
    for dim, labels in named.items():
        names = labels.iloc[frame[dim].drop_duplicates().sort_values().index].tolist()
        shown = names if len(names) <= _LABELS else [*names[: _LABELS - 1], "...", names[-1]]
        yield f"  {dim:<{width}}  {len(names):>5,}  {listed(shown)}"
    values = frame["value"]
    if "orig" in frame and (stayers := frame["orig"] == frame["dest"]).any():
        who = "natives" if tidy.kind == "stocks" else "stayers, or moves within a place"
        yield f"\nThe diagonal has {values[stayers].sum():,.0f} {who}, which the totals leave out."
        values = values[~stayers]
    # A file may give both sexes beside each of them.
    if "sex" in frame and "both" in set(frame["sex"]):
        series = [frame[dim] for dim in tidy.dims if dim != "sex"] or [frame["sex"] == ""]
        is_both = frame["sex"] == "both"
        values = values[(is_both == is_both.groupby(series).transform("any"))[values.index]]
    # Reporters, or definitions of age, may each count the same people.
    others = [dim for dim in tidy.dims if dim not in _PARTS and frame[dim].nunique() > 1]
    over = f", over every {listed(others)} together" * bool(others)
    if tidy.are_counts and "year" in named:
        totals = values.groupby(named["year"]).sum()
        yield f"\nTotals by year{over}" + f" (the last {_YEARS})" * (len(totals) > _YEARS)
        yield from (f"  {year:<9}  {total:>15,.0f}" for year, total in totals.tail(_YEARS).items())
    elif tidy.are_counts:
        yield f"\nThe total is {values.sum():,.0f}{over}."
    if len(values):
        at: Any = values.idxmax()
        cell = ", ".join(f"{dim} {labels[at]}" for dim, labels in named.items())
        yield f"\nThe largest cell is {figure(values[at])}: {cell}."
