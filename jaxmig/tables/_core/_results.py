"""The one way from a model's result to a Dataset."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

Dims = str | Sequence[str]


def fields(result: object, dims: Mapping[str, Dims]) -> dict[str, Any]:
    """The named fields of a result, each with its dimensions, as `to_dataset` takes them."""
    return {name: (on, getattr(result, name)) for name, on in dims.items()}


def to_dataset(
    variables: Mapping[str, Any],
    labels: Mapping[Any, Any],
    *,
    converged: Any,
    notes: Iterable[str],
    leading: Iterable[Any] = (),
    **attrs: Any,
) -> xr.Dataset:
    """A labelled result, with NumPy arrays that may be written to.

    Args:
        variables: Each a pair of dimensions and values, a number, or an xarray object.
        labels: The coordinates. Those of dimensions that no variable has are passed over.
        converged: The solver's status, in the form of a variable, which comes last. None is only
            for a closed form, which has no solver.
        notes: Kept in `attrs["notes"]`, each once.
        leading: Dimensions that come before those named in each pair.
        **attrs: Other attributes.
    """
    front = tuple(leading)

    def variable(value: Any) -> Any:
        if isinstance(value, xr.DataArray | xr.Variable):
            return value
        if not isinstance(value, tuple):
            return (), np.array(value)
        dims = (value[0],) if isinstance(value[0], str) else value[0]
        return (*front, *dims), np.require(value[1], requirements="W")

    status = {} if converged is None else {"converged": converged}
    result = xr.Dataset({name: variable(x) for name, x in {**variables, **status}.items()})

    def is_used(name: str, on: Any) -> bool:
        if isinstance(on, xr.DataArray | xr.Variable):
            return set(on.dims) <= set(result.dims)
        if isinstance(on, tuple):
            return on[0] in result.dims
        return name in result.dims or np.isscalar(on)

    result = result.assign_coords({name: on for name, on in labels.items() if is_used(name, on)})
    return result.assign_attrs(notes=list(dict.fromkeys(notes)), **attrs)
