"""Several periods and sexes in one call, for a device that wants wide batches."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from ... import flows as arrays
from .._core import Labelled, labels_of
from ._distance import distance_offset

INPUTS = ("start", "end", "births", "deaths")


def estimate_together(
    given: Mapping[str, xr.Dataset], distance: Labelled | None, **options: Any
) -> dict[str, arrays.FlowEstimate]:
    """The estimates of the parts `given`, with one call for all that have the same places.

    A part that fails is left out. Estimated alone, it raises with its cause.
    """
    groups: dict[tuple[Any, ...], list[str]] = {}
    for which, part in given.items():
        groups.setdefault(tuple(labels_of(part, "residence")), []).append(which)
    found = {}
    for places, members in groups.items():
        inputs = {name: np.stack([given[which][name] for which in members]) for name in INPUTS}
        if distance is not None:
            inputs["offset"] = distance_offset(distance, list(places)).to_numpy()
        batch = jax.device_get(arrays.flows_from_stocks(**inputs, **options, throw=False))
        for k in np.flatnonzero(batch.converged):
            found[members[k]] = jax.tree.map(lambda x, k=k: x[k], batch)
    return found
