"""The check that every measure makes of its table."""

from jaxtyping import Array

from .._axes import PAIR
from .._checks import Numbers, as_floats, check_counts, is_traced
from .._errors import InputError


def as_table(table: Numbers, name: str = "table", *, square: bool = False) -> Array:
    """Traced values go unchecked, so that a measure adds no host callback to a program."""
    (array,) = as_floats(**{name: table})
    if array.ndim < 2 or (square and array.shape[-1] != array.shape[-2]):
        same = ", with the same regions on both" * square
        raise InputError(
            f"`{name}` has shape {array.shape}, but must be [origin, destination]{same}."
        )
    return array if is_traced(array) else check_counts(name, array, PAIR)
