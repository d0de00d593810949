"""The notes that labelled objects carry. `jaxmig._notes` says how to write one."""

from collections.abc import Sequence

import numpy as np


def notes_of(*objects: object) -> list[str]:
    """The notes that these objects, or lists of them, carry, each once."""
    notes = []
    for item in objects:
        several = isinstance(item, list | tuple)
        notes += notes_of(*item) if several else getattr(item, "attrs", {}).get("notes", ())
    return list(dict.fromkeys(notes))


def sizes_of(labels: Sequence[object] | np.ndarray, sizes: np.ndarray) -> dict[object, float]:
    """Each label's size, as a figure of a note."""
    return dict(zip(labels, sizes.tolist(), strict=True))


def sized(labels: Sequence[object] | np.ndarray, sizes: np.ndarray) -> str:
    """Every label with its size, the largest first."""
    return ", ".join(
        f"{labels[i]} ({sizes[i]:,.0f})" for i in np.argsort(-np.abs(sizes), stable=True)
    )
