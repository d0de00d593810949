"""Life histories in the layout of the R package Biograph (Willekens, complexity paper, 4)."""

import itertools
import string
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listed
from ._dates import decimal_years

_DEAD = "X"
# A path such as NA, NaN or None would be read back as a missing value.
_RESERVED = (_DEAD, "N", "n")


def _are_states(labels: Sequence[Any]) -> bool:
    """Whether the labels can stand in a path as they are."""
    letters = all(isinstance(x, str) and len(x) == 1 and x.isalpha() for x in labels)
    return letters and not set(labels) & set(_RESERVED)


def _letters(count: int) -> list[str]:
    """A character for each place: the alphabet, then accented letters, then ideographs."""
    others = map(chr, itertools.chain(range(0xC0, 0x250), range(0x4E00, 0xA000)))
    letters = itertools.chain(string.ascii_uppercase, string.ascii_lowercase, others)
    return list(itertools.islice((x for x in letters if x.isalpha() and x not in _RESERVED), count))


def _spelled(states: np.ndarray, names: Sequence[str], between: str) -> np.ndarray:
    """Each person's states, `[number, person]` and -1 past the last, as one text."""
    words = np.array(names, object)
    texts = words[states[0]]
    for row in states[1:]:
        who = np.flatnonzero(row >= 0)
        texts[who] += between + words[row[who]]
    return texts


def biograph(
    persons: pd.DataFrame,
    covariates: pd.DataFrame,
    places: np.ndarray,
    ages: np.ndarray,
    start: float,
    death: np.ndarray | None,
) -> pd.DataFrame:
    """The columns ID, born, start, end, the covariates, path and Tr1, Tr2 and so on.

    Args:
        persons: With `origin`, `end_age` and perhaps `born`.
        covariates: The columns to carry along.
        places: The destination of each move, `[number, person]`, and -1 where there is none. There
            is room for a death after each person's last move.
        ages: The age at each move, likewise, and NaN.
        start: The age at which observation starts.
        death: Each person's age at death or NaN, where there is mortality.
    """
    labels = persons["origin"].cat.categories.tolist()
    letters = labels if _are_states(labels) else _letters(len(labels))
    places, ages = places.astype(np.int32), ages.astype(float)
    names = [str(label) for label in labels]
    if death is not None:
        dead = np.flatnonzero(~np.isnan(death))
        after = (places >= 0).sum(0)[dead]
        places[after, dead], ages[after, dead] = len(labels), death[dead]
        letters, names = [*letters, _DEAD], [*names, "dead"]
    states = np.vstack([persons["origin"].cat.codes, places])

    born = decimal_years(persons["born"]) if "born" in persons else np.zeros(len(persons))
    first = {"born": born, "start": born + start, "end": born + persons["end_age"].to_numpy(float)}
    last = {} if _are_states(labels) else {"places": _spelled(states, names, ">")}
    last["path"] = _spelled(states, letters, "")
    last |= {f"Tr{number}": born + age for number, age in enumerate(ages, 1)}
    if taken := [name for name in ("ID", *first, *last) if name in covariates]:
        raise InputError(
            f"Biograph's layout needs the column {listed(taken)}. Rename the persons'."
        )
    parts = (pd.DataFrame(first, persons.index), covariates, pd.DataFrame(last, persons.index))
    frame = pd.concat(parts, axis=1).rename_axis("ID").reset_index()
    frame.attrs["states"] = dict(zip(letters, names, strict=True))
    frame.attrs["format.date"] = "year" if "born" in persons else "age"
    return frame
