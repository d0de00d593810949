"""What a table is of, in words, from the labels that hold for all of it."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from .._axes import PERIOD, SAMPLE
from ._style import short

_Table = TypeVar("_Table", xr.DataArray, xr.Dataset)

# In the order in which they are said. Any other label is given with its name, as in "skill high".
_FORMS = {
    "schedule": "{}",
    "region": "{}",
    "origin": "from {}",
    "destination": "to {}",
    "residence": "living in {}",
    "year": "{}",
    "year0": "{}",
    "sex": "{}",
    "age": "{}",
    "birthplace": "born in {}",
    "type": "{} moves",
    "case": "{}",
}
# These describe another label, and do not narrow the table down.
_DESCRIPTIVE = {"year1", "age_width", "width", "name", "code", "is_country", "area", "subregion"}
_DESCRIPTIVE |= {"holder", "bloc", "kind", "dim_0", "dim_1"}
_SEXES = {"f": "female", "m": "male", "both": "both sexes"}


def _single(table: xr.DataArray | xr.Dataset) -> dict[str, Any]:
    return {str(name): on.to_numpy()[()] for name, on in table.coords.items() if not on.ndim}


def _text(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return np.datetime_as_string(label, "auto")
    return short(f"{label:.10g}" if isinstance(label, float) else label, 48)


def _ages(start: Any, width: Any) -> str:
    if width is None or isinstance(start, str) or not width > 0:
        return f"age group {_text(start)}"
    if width == np.inf:
        return f"ages {start:g} and over"
    return f"ages {start:g}-{start + width - 1:g}" if width > 1 else f"age {start:g}"


def subject(table: xr.DataArray | xr.Dataset) -> list[str]:
    """A phrase for each label that the whole table shares: ["2020-2024", "female"]."""
    labels = _single(table)
    words = {name: _text(x) for name, x in labels.items() if name not in _DESCRIPTIVE}
    if "year0" in words:
        start = words["year0"]
        dated = "year1" in labels and labels["year1"] == labels["year1"]
        words["year0"] = f"{start}-{_text(labels['year1'])}" if dated else f"period from {start}"
    if "age" in words:
        words["age"] = _ages(labels["age"], labels.get("age_width", labels.get("width")))
    if "sex" in words:
        words["sex"] = _SEXES.get(words["sex"].lower(), words["sex"])
    if "case" in words:
        words["case"] = words["case"].replace("_", "-")
    share = labels.get(SAMPLE, 1)
    words.pop(SAMPLE, None)
    said = [form.format(words.pop(name)) for name, form in _FORMS.items() if name in words]
    said += [f"{name.replace('_', ' ')} {label}" for name, label in words.items()]
    return said + [_sample(share)] * int(share != 1)


def _sample(share: float) -> str:
    if share > 1:
        return f"a sample {share:.3g} times the population"
    if share > 0.1:
        return f"a sample of {100 * share:.3g}%"
    return f"a sample of 1 in {1 / share:,.0f}"


def spanned(table: _Table) -> _Table:
    """A table of several periods, dated from the first one's start to the last one's end.

    Its dimension `year0` is then called `period`, and has no labels.
    """
    if "year0" not in table.dims:
        return table
    dates = {"year0": table["year0"].min().item()}
    if "year1" in table.coords:
        dates["year1"] = table["year1"].max().item()
    elif table.sizes["year0"] > 1:
        dates = {"periods": f"from {dates['year0']} to that from {table['year0'].max().item()}"}
    return table.drop_vars(PERIOD, errors="ignore").rename(year0="period").assign_coords(dates)


def bare(table: _Table) -> _Table:
    """The table without the labels of `subject`, for a panel under a heading that says them."""
    return table.drop_vars(list(_single(table)))


def heading(what: str, words: Iterable[str]) -> str:
    """A figure's heading: what it shows, and of whom."""
    return ", ".join(filter(None, [what, *words]))


def asking(question: str, words: Iterable[str]) -> str:
    """A heading that is a question, with what it is of on a line of its own."""
    below = heading("", words)
    return f"{question}\n{below[:1].upper()}{below[1:]}".strip()
