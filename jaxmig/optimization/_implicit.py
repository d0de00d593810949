"""The derivative of an optimum, from the conditions that it meets and not from the search."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics import keeping_rule, matmul
from ._problem import traces


class Data(eqx.Module):
    """All that an optimum depends on. `function` gives the objective and then the constraints."""

    function: Callable[[Array], Array]
    target: Float[Array, " constraint"]
    lower: Float[Array, " variable"]
    upper: Float[Array, " variable"]


class Found(eqx.Module):
    """Where a search ended; see `Point`."""

    x: Float[Array, " variable"]
    multipliers: Float[Array, " constraint"]
    values: Float[Array, " value"]
    binding: Bool[Array, " constraint"]
    pinned: Int[Array, " variable"]
    unit: Float[Array, " variable"]
    constraint_unit: Float[Array, " constraint"]
    relative_miss: Float[Array, " constraint"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


@eqx.filter_custom_jvp
def undifferentiated(arguments: Any, *, search: Callable[[Any], Found]) -> Found:
    """`search(arguments)`, which under `grad` gets plain values and passes no derivative on."""
    return search(arguments)


@undifferentiated.def_jvp
def _no_change(primals: tuple[Any], tangents: Any, *, search: Any) -> tuple[Found, Any]:
    found = undifferentiated(*primals, search=search)
    return found, jax.tree.map(lambda _: None, found)


@eqx.filter_custom_jvp
def at_optimum(data: Data, found: Found) -> tuple[Array, Array, Array]:
    """The solution, the multipliers and the function's values there, with their derivatives.

    With z = (x, λ), the conditions F(z, data) = 0 go on holding, so `∂F/∂z dz = −∂F/∂data`. The
    same constraints and bounds stay binding. Nothing moves in a direction that they leave open.
    """
    return found.x, found.multipliers, found.values


def _conditions(z: Array, data: Data, found: Found, reverse: bool) -> tuple[Array, Array]:
    """F, with `z` and F in the units that make its Jacobian well scaled; and the values."""
    x, price = z[: len(found.x)] * found.unit, z[len(found.x) :]
    weights = jnp.append(1, -jnp.where(found.binding, price / found.constraint_unit, 0))
    if reverse:
        values, back = jax.vjp(data.function, x)
        (slope,) = back(weights)
    else:
        values, slope = data.function(x), matmul(weights, jax.jacfwd(data.function)(x))
    bound = jnp.where(found.pinned < 0, data.lower, jnp.where(found.pinned > 0, data.upper, 0))
    variables = jnp.where(found.pinned == 0, slope * found.unit, (x - bound) / found.unit)
    gap = jnp.where(found.binding, data.target, 0) - values[1:]
    return jnp.append(
        variables, jnp.where(found.binding, gap / found.constraint_unit, price)
    ), values


@at_optimum.def_jvp
def _rule(primals: tuple[Data, Found], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    data, found = primals
    x, multipliers, values = keeping_rule(
        lambda _: at_optimum(data, found), (found.x, found.multipliers, found.values)
    )
    solution = x, multipliers, values
    return solution, _moves(data, found, x, multipliers, tangents[0])


@eqx.filter_jit
def _moves(
    data: Data, found: Found, x: Array, multipliers: Array, changed: Data
) -> tuple[Array, ...]:
    """The changes of the solution, the multipliers and the values, for a change of the data."""
    reverse = traces(jax.grad(lambda x: data.function(x).sum()), found.x)
    z = jnp.append(x / found.unit, multipliers * found.constraint_unit)
    by_z, values_by_z = jax.jacfwd(_conditions)(z, data, found, reverse)
    _, (push, direct) = eqx.filter_jvp(
        lambda data: _conditions(z, data, found, reverse), (data,), (changed,)
    )
    # What a pinned variable does is known. Left in the system, it would spoil the scaling.
    free = jnp.append(found.pinned == 0, jnp.ones_like(found.binding))
    push = jnp.zeros_like(z) if push is None else push
    carried = jnp.where(free, 0, -push)
    inverse = jnp.linalg.pinv(jnp.where(free[:, None] & free, by_z, 0), hermitian=True)
    move = carried - matmul(inverse, jnp.where(free, push + matmul(by_z, carried), 0))
    change = matmul(values_by_z, move) + (0 if direct is None else direct)
    moves = move[: len(x)] * found.unit, move[len(x) :] / found.constraint_unit, change
    # A failed search has no derivative, in either mode.
    moved = sum(jnp.sum(tangent) for tangent in jax.tree.leaves(changed))
    undefined = (jnp.where(found.status == 0, 0, jnp.nan) * moved).astype(x.dtype)
    return tuple(move + undefined for move in moves)
