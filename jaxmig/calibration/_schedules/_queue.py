"""Run many iterations of unequal length side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._batching import by_device, widest_chunk

_CPU_LANES = 16  # few enough to stay in the cache, and for LAPACK to keep to one thread


def select(which: Bool[Array, "member"], chosen: Any, other: Any) -> Any:
    """`jnp.where` along the leading axis of two trees."""
    return jax.tree.map(
        lambda a, b: jnp.where(which.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, other
    )


def work_through(
    wanted: Bool[Array, "member"],
    results: Any,
    begin: Callable[[Array], Any],
    step: Callable[[Array, Any], tuple[Any, Array, Any]],
    lanes: int,
) -> Any:
    """Iterate the `wanted` members, at most `lanes` at a time, and put their results in `results`.

    A vectorised loop waits for its slowest member. Here a lane takes the next member as soon as
    its own is done. `begin(member)` gives a state; `step(member, state)` gives the next, whether
    it is the last, and the result.
    """
    size = len(wanted)
    waiting = jnp.nonzero(wanted, size=size + 1, fill_value=size)[0]

    def unfinished(carry: Any) -> Array:
        taken, _, done, _, _ = carry
        return (waiting[taken] < size) | ~done.all()

    def turn(carry: Any) -> Any:
        taken, members, done, states, results = carry
        places = jnp.minimum(taken + jnp.cumsum(done), size + 1)
        members = jnp.where(done, waiting[places - 1], members)
        real = jnp.minimum(members, size - 1)  # an idle lane repeats the last member
        states, done, new = jax.vmap(step)(real, select(done, jax.vmap(begin)(real), states))
        results = jax.tree.map(lambda a, b: a.at[members].set(b, mode="drop"), results, new)
        return jnp.minimum(places[-1], size), members, done | (members == size), states, results

    def run(wide: bool) -> Any:
        most = widest_chunk(lambda m: step(m, begin(m)), waiting[:size]) if wide else _CPU_LANES
        members = jnp.zeros(min(lanes, most, size), waiting.dtype)
        first = (members[0], members, members == 0, jax.vmap(begin)(members), results)
        return jax.lax.while_loop(unfinished, turn, first)[-1]

    return by_device(run)
