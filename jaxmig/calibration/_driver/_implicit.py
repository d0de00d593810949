"""The derivative of a fit: one rule, applied at the optimum, whatever search found it."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from ..._errors import InputError
from ..._numerics import keeping_rule, matmul
from ._covariance import invert

T = TypeVar("T")

Vector = Float[Array, " term"]
_DENSE = 500  # parameters, up to which the rule builds the Hessian


def _detached(tree: T) -> T:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def constant(search: Callable[[], T]) -> T:
    """The result of `search`, which no derivative enters, not even through a closure."""
    return _detached(eqx.filter_closure_convert(search))()


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def refusing(x: Array, loss: Array, message: str) -> Array:
    """`x`. A derivative by anything that `loss` depends on raises the `message`."""
    return x


@refusing.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise InputError(message)


@eqx.filter_custom_jvp
def at_optimum(
    evaluate: Callable[[Array], tuple[Array, T]], x: Array, found: T, lower: Array, upper: Array
) -> tuple[Array, T]:
    """Return the minimum `x` and what was `found` there, with their derivatives.

    `evaluate(x)` gives the loss's gradient g, and `found` anew. It must be a tree, such as an
    `eqx.Partial`, whose leaves are all the data. A parameter that presses against a bound moves
    with the bound. The others keep g at zero, so by the implicit function theorem `H dx = −dg`.
    Along a direction that the data do not determine, nothing moves.
    """
    return x, found


def _pressed(
    gradient: Callable[[Array], Array], x: Vector, lower: Vector, upper: Vector
) -> tuple[Bool[Array, " term"], Bool[Array, " term"]]:
    """Which parameters press against each bound. A first-order search stops just short of it."""
    reach = jnp.finfo(x.dtype).eps ** 0.35 * jnp.maximum(jnp.abs(x), 1)
    low = (x - lower <= reach) & (x - lower <= upper - x)
    high = (upper - x <= reach) & ~low
    slope = gradient(jnp.where(low, lower, jnp.where(high, upper, x)))
    low &= (x <= lower) | ((slope > 0) & (slope < jnp.inf))
    return low, high & ((x >= upper) | ((slope < 0) & (slope > -jnp.inf)))


def _solve(bend: Callable[[Array], Array], free: Bool[Array, " term"], push: Vector) -> Vector:
    """`H⁻¹ push` among the free parameters, where `bend` multiplies by H."""
    size = len(free)
    if size <= _DENSE:
        inverse, _ = invert(jax.vmap(bend)(jnp.eye(size, dtype=push.dtype)), free)
        return matmul(inverse, jnp.where(free, push, 0))

    def product(v: Array) -> Array:
        return jnp.where(free, bend(jnp.where(free, v, 0)), v)

    def solve(product: Callable[[Array], Array], b: Array) -> Array:
        goal = float(jnp.finfo(b.dtype).eps) ** 0.7
        v, _ = cg(product, b, tol=goal, maxiter=20 * size)
        missed = jnp.linalg.norm(product(v) - b) > goal**0.5 * jnp.linalg.norm(b)
        return jnp.where(missed, jnp.nan, v)

    return jax.lax.custom_linear_solve(product, jnp.where(free, push, 0), solve, symmetric=True)


@at_optimum.def_jvp
def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    evaluate, best, found, lower, upper = primals
    x = keeping_rule(lambda best: at_optimum(evaluate, best, found, lower, upper)[0], best)
    data, rest = eqx.partition(evaluate, eqx.is_inexact_array)
    change, lowered, raised = jax.tree.map(
        lambda value, moved: (
            jnp.zeros_like(value) if moved is None and value is not None else moved
        ),
        (data, lower, upper),
        (tangents[0], *tangents[3:]),
        is_leaf=lambda leaf: leaf is None,
    )
    low, high = constant(lambda: _pressed(lambda x: evaluate(x)[0], best, lower, upper))
    (_, found), linear = jax.linearize(lambda x, data: eqx.combine(data, rest)(x), x, data)
    carried = jnp.where(low, lowered, jnp.where(high, raised, 0))
    still = jax.tree.map(jnp.zeros_like, data)
    move = carried - _solve(lambda v: linear(v, still)[0], ~low & ~high, linear(carried, change)[0])
    return (x, found), (move, linear(move, change)[1])
