"""The totals of `jaxmig fit`: the options that name them, and the table of how they were moved."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._errors import InputError, listed
from .._notes import to_check

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..io import Margin


class Totals(NamedTuple):
    """A file of totals, and what the options say of it."""

    path: Path
    side: str | None
    called: str
    at_most: bool
    unknown: bool
    strength: float | None


def _chosen(option: str, words: Sequence[str], names: list[tuple[str, ...]]) -> list[bool]:
    if strange := [word for word in words if not any(word in known for known in names)]:
        choices = " or ".join(known[0] for known in names)
        raise InputError(f"{option} takes {choices}, not {listed(strange)}.")
    return [any(word in known for word in words) for known in names]


def _strengths(texts: Sequence[str], names: list[tuple[str, ...]]) -> list[float | None]:
    found: list[float | None] = [None] * len(names)
    for text in sorted(texts, key=lambda text: "=" in text):  # one for a single margin wins
        name, _, number = text.rpartition("=")
        try:
            strength = float(number)
        except ValueError:
            strength = math.nan
        if not strength >= 0:
            raise InputError(
                f"--strength takes a number from 0, as in --strength {names[-1][0]}=10, not {text}."
            )
        chosen = _chosen("--strength", [name], names) if name else [True] * len(names)
        found = [strength if on else old for on, old in zip(chosen, found, strict=True)]
    return found


def name_totals(
    paths: Sequence[Path],
    by_side: bool,
    at_most: Sequence[str],
    unknown: Sequence[str],
    strength: Sequence[str],
) -> list[Totals]:
    """The files of --rows and --cols if `by_side`, and otherwise those of --margin."""
    names: list[tuple[str, ...]] = [(str(path), path.name) for path in paths]
    sides, called = [None] * len(paths), [str(path) for path in paths]
    if by_side:
        names = [(word, *own) for word, own in zip(("rows", "cols"), names, strict=True)]
        sides, called = ["origin", "destination"], ["--rows", "--cols"]
    options = _chosen("--at-most", at_most, names), _chosen("--unknown", unknown, names)
    return list(map(Totals, paths, sides, called, *options, _strengths(strength, names)))


def strength_of(given: Totals, margin: "Margin", notes: list[str]) -> Any:
    """Each total's strength, or None if all are exact. --strength comes before standard errors."""
    totals, errors = margin
    if given.strength is not None or errors is None:
        return given.strength
    if zeros := int(((errors > 0) & (totals == 0)).sum()):
        text = f"{given.called} has {zeros:,} totals of zero with a standard error. They stay zero."
        notes.append(to_check(f"{text} To free one, empty it and add --unknown."))
    return (totals / errors.where((errors > 0) & (totals > 0)) ** 2).fillna(math.inf)


def adjustments_frame(result: "xr.Dataset", totals: Sequence[Totals]) -> "pd.DataFrame":
    """A row for each total: its margin and labels, its target, its fitted sum and their gap."""
    import pandas as pd

    parts = []
    names = [str(name).removesuffix("_sum") for name in result if str(name).endswith("_sum")]
    for name, given in zip(names, totals, strict=True):
        pair = result[[f"{name}_sum", f"{name}_adjustment"]].reset_coords(drop=True)
        frame = pair.to_dataframe().set_axis(["fitted", "adjustment"], axis=1).reset_index()
        frame = frame.astype(dict.fromkeys(map(str, pair.dims), object))
        parts.append(frame.assign(margin=given.called.removeprefix("--")))
    frame = pd.concat(parts, ignore_index=True)
    frame["target"] = frame["fitted"] - frame["adjustment"]
    figures = ["target", "fitted", "adjustment"]
    return frame[["margin", *frame.columns.drop(["margin", *figures]), *figures]]
