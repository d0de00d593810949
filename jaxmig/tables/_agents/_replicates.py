"""Replicates of a labelled simulation, within the memory that there is."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ... import agents
from ..._batching import CpuChunk
from ..._errors import InputError
from ..._memory import require_room

_MOST_CELLS = 2**29


def run_replicates(
    function: Callable[..., Any],
    key: jax.Array,
    replicates: int,
    *,
    kept: int,
    working: int,
    chunk_size: int | None = None,
    **options: Any,
) -> Any:
    """`agents.replicate` for runs that work on and keep tables of about so many cells."""
    if kept * replicates > _MOST_CELLS:
        raise InputError(
            f"{replicates:,} replicates would keep {kept * replicates:,} cells, and the most is "
            f"{_MOST_CELLS:,}. Ask for fewer, or keep only what you need with `agents.replicate`."
        )
    # The cells are held by JAX and by NumPy, and once more for their quantiles.
    require_room(f"{replicates:,} replicates", 3 * 8 * kept * replicates, "Ask for fewer.")
    chunk_size = CpuChunk(max(1, min(2**18 // working, 64))) if chunk_size is None else chunk_size
    drawn = agents.replicate(function, key, replicates, chunk_size=chunk_size, **options)
    return jax.tree.map(np.array, drawn)
