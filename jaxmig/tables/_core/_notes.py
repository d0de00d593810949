"""Notes: what a result says of whatever was assumed, adjusted or left out on the way to it."""

from collections.abc import Sequence

import numpy as np


def notes_of(*objects: object) -> list[str]:
    """The notes that these objects, or lists of them, carry, each once."""
    notes = []
    for item in objects:
        several = isinstance(item, list | tuple)
        notes += notes_of(*item) if several else getattr(item, "attrs", {}).get("notes", ())
    return list(dict.fromkeys(notes))


def sized(labels: Sequence[object] | np.ndarray, sizes: np.ndarray) -> str:
    """Every label with its size, the largest first."""
    return ", ".join(
        f"{labels[i]} ({sizes[i]:,.0f})" for i in np.argsort(-np.abs(sizes), stable=True)
    )
