"""Dates of birth, and the calendar dates of ages."""

import datetime
from typing import Any

import jax
import numpy as np

from ..._errors import InputError
from ._population import People

Date = str | datetime.date | np.datetime64

DAYS = 365.2425


def as_dates(name: str, value: Any) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind in "biuf":
            raise ValueError
        dates = np.asarray(value, "datetime64[D]")
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a date such as 1997-02-16.") from error
    if np.isnat(dates).any():
        raise InputError(f"`{name}` has a missing date.")
    return dates


def _given(born: Any, people: People) -> int | np.ndarray | None:
    """A year of birth, or dates from `born` or else from the person table."""
    if born is None:
        persons = people.persons
        return (
            None if persons is None or "born" not in persons else as_dates("born", persons["born"])
        )
    if not (isinstance(born, int | np.integer) or (isinstance(born, str) and born.isdecimal())):
        return as_dates("born", born)
    if not 1 <= int(born) <= 9000:
        raise InputError(f"`born` is {born}; give a year such as 1997, or a date.")
    return int(born)


def birth_dates(key: jax.Array, born: Any, people: People) -> np.ndarray | None:
    """Each person's date of birth, if any is known. Those of a year are spread over it."""
    given, size = _given(born, people), int(people.counts.sum())
    if given is None:
        return None
    if not isinstance(given, int):
        if given.shape not in ((), (1,), (size,)):
            raise InputError(f"`born` has {given.size:,} dates for {size:,} persons.")
        return np.broadcast_to(given, size)
    first, last = (np.datetime64(f"{given + k:04}-01-01") for k in (0, 1))
    days = jax.random.randint(key, (size,), 0, int((last - first).astype(int)), np.int32)
    return first + np.asarray(days)


def birth_years(born: Any, people: People) -> np.ndarray | None:
    """The dates of birth as decimal years, without any draw. A year stands for its middle."""
    given = _given(born, people)
    if given is None:
        return None
    return np.asarray(given + 0.5) if isinstance(given, int) else decimal_years(given)


def decimal_years(dates: Any) -> np.ndarray:
    """Each date as its year plus the share of that year which has passed."""
    days = np.asarray(dates, "datetime64[D]")
    years = days.astype("datetime64[Y]")
    first, last = years.astype(days.dtype), (years + np.timedelta64(1, "Y")).astype(days.dtype)
    return 1970 + years.astype(int) + (days - first) / (last - first)


def dated(born: Any, age: Any) -> np.ndarray:
    """The day on which each person reaches an exact age."""
    days = np.floor(np.asarray(age, float) * DAYS + 1e-6).astype("timedelta64[D]")
    return (np.asarray(born, "datetime64[D]") + days).astype("datetime64[s]")
