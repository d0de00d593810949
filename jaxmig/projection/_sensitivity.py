"""Derivatives and elasticities of an outcome."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._batching import follows_device
from .._checks import as_floats
from .._numerics import divide


class Sensitivity(eqx.Module):
    """How an outcome y depends on parameters x.

    Attributes:
        value: The outcome.
        derivatives: dy/dx, with the structure of the parameters; the outcome's axes come first. For
            a quota it is the shadow price: what one more place adds to the outcome.
        elasticities: (x / y) dy/dx: the outcome's change in percent for 1% more. It is zero for
            an unlimited quota, and NaN where the outcome is zero.
    """

    value: Array
    derivatives: Any
    elasticities: Any


@eqx.filter_jit
def _sensitivity(outcome: Callable[[Any], Array], parameters: Any) -> Sensitivity:
    derivatives, value = jax.jacrev(lambda x: (outcome(x),) * 2, has_aux=True)(parameters)

    def elasticity(x: Array, derivative: Array) -> Array:
        y = value.reshape(value.shape + (1,) * x.ndim)
        return divide(jnp.where(jnp.isinf(x), 0, x) * derivative, y, jnp.nan)

    return Sensitivity(value, derivatives, jax.tree.map(elasticity, parameters, derivatives))


@follows_device
def sensitivity(outcome: Callable[[Any], Array], parameters: Any) -> Sensitivity:
    """Exact derivatives and elasticities with respect to all parameters, in one backward pass.

    Args:
        outcome: A function of `parameters` that calls `project` and returns a number or an array.
            It is compiled once, so pass the same function again rather than a new lambda.
        parameters: An array, or any tree of them: a dict with a quota path and a `RogersCastro`,
            for example.
    """
    return _sensitivity(outcome, jax.tree.map(lambda x: as_floats(parameters=x)[0], parameters))
