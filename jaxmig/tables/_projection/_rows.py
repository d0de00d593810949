"""Tidy tables of a study's own, such as an intake's, on its steps, regions, sexes and ages."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import SEXES
from ..._errors import InputError, listed
from ...io import fold, parse_age, parse_sex, role_of
from .._core import Labelled
from ._demography import Vital


def as_rows(
    name: str, table: Labelled, columns: Mapping[str, Sequence[str]], value: str
) -> pd.DataFrame:
    """A table with the usual names for its columns. `columns` lists other words for each.

    An array or a series holds the column `value`. Any other column is an error.
    """
    if isinstance(table, xr.DataArray):
        table = table.to_series()
    if isinstance(table, xr.Dataset):
        table = table.to_dataframe().dropna(how="all").reset_index()
    if isinstance(table, pd.Series):
        table = table.dropna().rename(value).reset_index()
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError(
            f"{name} must be a table with rows, and the columns {listed(columns, 10)}."
        )
    table = table.reset_index() if any(table.index.names) else table
    usual = {word: column for column, words in columns.items() for word in (column, *words)}
    found = {}
    for heading in table.columns:
        word = fold(heading).replace(" ", "_")
        found[heading] = usual.get(word) or usual.get(role_of(heading) or "")
        if found[heading] is None or list(found.values()).count(found[heading]) > 1:
            raise InputError(
                f"{name} has a column {heading} that it cannot use. It may have "
                f"{listed(columns, 10)}, each once."
            )
    return table.rename(columns=found).reset_index(drop=True)


def numbers(name: str, rows: pd.DataFrame, column: str) -> np.ndarray:
    """A column of numbers that are not negative. "75%" is 0.75."""
    cells = rows[column]
    percent = cells.astype(str).str.endswith("%").to_numpy()
    cells = cells.astype(str).str.removesuffix("%") if percent.any() else cells
    values = np.asarray(pd.to_numeric(cells, errors="coerce"), float) / np.where(percent, 100, 1)
    wrong = ~((values >= 0) & (values < np.inf))
    if wrong.any():
        raise InputError(
            f"The {column} of {name} must be numbers that are not negative, but row "
            f"{wrong.argmax() + 1} has {rows[column].iloc[wrong.argmax()]}."
        )
    return values


def require_distinct(name: str, rows: pd.DataFrame, values: Sequence[str]) -> None:
    keys = rows.drop(columns=list(values), errors="ignore")
    twice = keys.duplicated() if keys.shape[1] else pd.Series(np.arange(len(rows)) > 0)
    if twice.any():
        raise InputError(f"{name} has two rows for {listed(keys[twice].iloc[0]) or 'everybody'}.")


def sexes_of(name: str, rows: pd.DataFrame) -> np.ndarray:
    """Each row's sex as `[row, sex]`, with a size of 1 if the table has none."""
    if "sex" not in rows:
        return np.ones((len(rows), 1))
    sexes = [parse_sex(label) for label in rows["sex"]]
    if set(sexes) == {"both"}:
        return np.ones((len(rows), 1))
    if wrong := [x for x, sex in zip(rows["sex"], sexes, strict=True) if sex not in SEXES]:
        raise InputError(
            f"The sexes of {name} must be female or male, not {listed(dict.fromkeys(wrong))}."
        )
    return (np.array(sexes)[:, None] == np.array(SEXES)).astype(float)


def ages_of(name: str, rows: pd.DataFrame, vital: Vital, weights: np.ndarray) -> np.ndarray:
    """The share of each row in each of the study's age groups, with a size of 1 without ages.

    A plain number is the start of one of the study's groups, or a single age if the table has any
    that start no group. A wider group is shared out by `weights`.
    """
    if "age" not in rows:
        return np.ones((len(rows), 1))
    labels = [f"{x:g}" if isinstance(x, int | float) else x for x in rows["age"].tolist()]
    spans: list[Any] = [parse_age(label) for label in labels]
    if None in spans:
        raise InputError(
            f'Cannot read the age {labels[spans.index(None)]} of {name}. Write it like 25, "25-29" '
            'or "65+".'
        )
    single = any(upper is None and lower % vital.step for lower, upper in spans)
    width, oldest = 1 if single else vital.step, vital.ages[-1]
    lower = np.minimum([lower for lower, _ in spans], oldest)
    upper = np.array([upper or lower + width for lower, upper in spans])
    inside = np.minimum(upper[:, None], vital.ages + vital.step) - np.maximum(
        lower[:, None], vital.ages
    )
    shares = inside.clip(0) * (weights + 1e-12)
    return shares / shares.sum(1, keepdims=True)


def in_force(rows: pd.DataFrame, name: str, place: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The share of each step in which a row holds, `[row, step]`.

    A row holds from the first step that starts in its `year0` or later, until the next `year0` of
    its place. With a `year1` it holds in its own years.
    """
    if "year0" not in rows:
        if "year1" in rows:
            raise InputError(f"{name} has a column year1, and so needs a year0 too.")
        return np.ones((len(rows), len(years) - 1))
    first = numbers(name, rows, "year0")
    if "year1" in rows:
        last = numbers(name, rows, "year1")
        if np.any(last <= first):
            raise InputError(f"Each year1 of {name} must be after its year0.")
        inside = np.minimum(last[:, None], years[1:]) - np.maximum(first[:, None], years[:-1])
        return inside.clip(0) / (years[1] - years[0])
    begun = np.where(first[:, None] <= years[:-1], first[:, None], -np.inf)
    latest = pd.DataFrame(begun).groupby(place).transform("max").to_numpy()
    return (np.isfinite(begun) & (begun == latest)).astype(float)
