"""Transfer functions, which reconcile those who would leave with those who would be admitted."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_counts, is_traced, require
from .._errors import InputError
from .._numerics import divide


def _constant(name: str, value: Numbers, *shapes: int) -> Array:
    (array,) = as_floats(**{name: value})
    if array.ndim not in (0, *shapes):
        form = "[region]" if 1 in shapes else "[origin, destination]"
        raise InputError(f"`{name}` has shape {array.shape}, but must be a number or {form}.")
    return array if is_traced(array) else check_counts(name, array)


class Transfer(eqx.Module):
    """A migration transfer function T(E, A) (Buettner and Muenz 2018, Table C.1).

    E is the number who would leave at the origin's rates, A the number who would be admitted at the
    destination's, and F the reference flow. The six constructors give the table's functions. Each
    sets one weight of

    ```text
    T = emigration E + admission A + least min(E, A) + balance 2 E A / (u E + w A) + reference F
    ```

    so that all share one compiled program, and can be mixed or batched.
    """

    emigration: Any = 0.0
    admission: Any = 0.0
    least: Any = 0.0
    balance: Any = 0.0
    reference: Any = 0.0
    u: Any = 1.0
    w: Any = 1.0

    @classmethod
    def emigration_dominant(cls, k: Numbers = 1.0) -> "Transfer":
        """T = k[origin] E (C.42)."""
        return cls(emigration=_constant("k", k, 1).reshape(-1, 1))

    @classmethod
    def admission_dominant(cls, k: Numbers = 1.0) -> "Transfer":
        """T = k[destination] A (C.43)."""
        return cls(admission=_constant("k", k, 1).reshape(1, -1))

    @classmethod
    def minimum(cls, k: Numbers = 1.0) -> "Transfer":
        """T = k[origin, destination] min(E, A) (C.44)."""
        return cls(least=_constant("k", k, 2))

    @classmethod
    def harmonic(cls, k: Numbers = 1.0) -> "Transfer":
        """T = k[origin, destination] 2 E A / (E + A) (C.45)."""
        return cls(balance=_constant("k", k, 2))

    @classmethod
    def weighted_harmonic(cls, u: Numbers, w: Numbers, k: Numbers = 1.0) -> "Transfer":
        """T = k 2 E A / (u E + w A) (C.46), with each constant `[origin, destination]`."""
        first, second = _constant("u", u, 2), _constant("w", w, 2)
        if not is_traced(first, second):
            require(None, first + second, lambda x: x > 0, "`u` and `w` cannot both be zero")
        return cls(balance=_constant("k", k, 2), u=first, w=second)

    @classmethod
    def relative_attraction(cls, k: Numbers = 1.0) -> "Transfer":
        """T = F k[destination] / k[origin] (C.47, after Schoen 2006)."""
        attraction = _constant("k", k, 1).reshape(-1)
        if not is_traced(attraction):
            require(None, attraction, lambda x: x > 0, "`k` must be above zero", ["region"])
        return cls(reference=attraction / attraction[:, None])

    def __call__(self, emigrants: Any, admissions: Any, reference: Any = 1.0) -> Array:
        """The moves that result from E, A and F."""
        both = divide(2 * emigrants * admissions, self.u * emigrants + self.w * admissions)
        return (
            self.emigration * emigrants
            + self.admission * admissions
            + self.least * jnp.minimum(emigrants, admissions)
            + self.balance * both
            + self.reference * reference
        )


NAMED = {
    "cemr": Transfer(emigration=1.0),
    "cimr": Transfer(admission=1.0),
    "hmean": Transfer(balance=1.0),
    "cmig": Transfer(reference=1.0),
    "mzero": Transfer(),
    "minimum": Transfer(least=1.0),
}

SCENARIOS = tuple(NAMED)
"""The names that `project` takes as its `scenario`."""
