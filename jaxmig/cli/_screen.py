"""Short tables and paragraphs for the terminal."""

import re
import shlex
import sys
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 100
_SHOWN = 10


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"


def command_line(words: Iterable[object]) -> str:
    """A command as it would be typed here. cmd.exe knows only double quotes."""
    texts = list(map(str, words))
    if sys.platform != "win32":
        return shlex.join(texts)
    plain = re.compile(r"[\w./\\:=+-]+")
    return " ".join(x if plain.fullmatch(x) else '"' + x.replace('"', '""') + '"' for x in texts)


def say(text: str) -> None:
    """Print a paragraph. A line break at its start sets it off from what came before."""
    gap = "\n" * text.startswith("\n")
    print(gap + textwrap.fill(text.strip(), WIDTH, break_on_hyphens=False))


def show(
    title: str, frame: "pd.DataFrame", headings: Mapping[Any, Any] | None = None, most: int = _SHOWN
) -> None:
    """Print the first rows of a table: all its columns, or those of `headings`, so renamed."""
    if headings is not None:
        frame = frame.filter(list(headings)).rename(columns=headings)
    if len(frame):
        more = f" (first {most} of {len(frame):,})" if len(frame) > most else ""
        # A heading of several words needs more than one space to stand apart.
        widths = {name: len(str(name)) + 1 for name in frame}
        frame = frame.head(most)
        # A column that counts thousands has whole numbers throughout.
        large = frame.select_dtypes(float).abs().ge(1000).any()
        whole = dict.fromkeys(large.index[large], "{:z,.0f}".format)
        rows = frame.to_string(index=False, formatters=whole, float_format=figure, col_space=widths)
        print(f"\n{title}{more}\n{rows}")
