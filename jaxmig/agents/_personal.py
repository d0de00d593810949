"""What each person draws alone: the way through the stages, and the waits for later events.

A person's random numbers depend only on the seed, the ID and the purpose. So a scenario, a chunk
or a device changes none of them, and one purpose does not disturb another.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics import log
from ._decision import StagedDecision
from ._life_course import LifeCourse
from ._positions import pick
from ._quantiles import normal, uniform

# The purposes. Move k uses MOVES + k, and where a policy may redirect it, REDIRECTIONS + k.
_ATTITUDE, _WAITS, MOVES, DEATH, REDIRECTIONS = 0, 1, 2, 2**29, 2**30


class Stages(NamedTuple):
    """The exact ages at which each person reaches a stage, and `inf` for never."""

    attitude: Array
    planning: Array
    abandoned: Array
    departure: Array


class _Course(NamedTuple):
    """A person's draws for the decision, whether or not the person gets so far."""

    formed: Array  # an attitude
    plans: Array
    attitude_age: Array
    dream: Array  # years
    wait: Array  # years from planning to an opportunity


def personal_bits(seed: Array, person: Array, event: Array | int) -> tuple[Array, Array]:
    """Two random words that depend only on the seed, the person and the event.

    This is Threefry (Salmon and others 2011), as in `jax.random.fold_in`. JAX's own is a loop on
    the CPU, which XLA cannot fuse with what follows.
    """
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA))
    x, y = jnp.asarray(event).astype(jnp.uint32) + keys[0], person.astype(jnp.uint32) + keys[1]
    for step in range(1, 6):
        for turn in (13, 15, 26, 6) if step % 2 else (17, 29, 16, 24):
            x = x + y
            y = ((y << turn) | (y >> (32 - turn))) ^ x
        x, y = x + keys[step % 3], y + keys[(step + 1) % 3] + step
    return x, y


def exponential(bits: Array, dtype: jnp.dtype) -> Array:
    """A draw with a mean of 1."""
    # float32's logarithm has vector instructions on a CPU; the series keeps rare events right.
    u = uniform(bits, jnp.dtype(jnp.float32))
    return jnp.where(u < 1e-3, u * (1 + u / 2), -jnp.log(1 - u)).astype(dtype)


def _own_decision(model: LifeCourse, group: Array, origin: Array) -> StagedDecision:
    """Each person's parameters."""

    def look_up(values: Array) -> Array:
        if len(values) > 4:
            return pick(values, group)
        # Unlike a look-up, a few comparisons leave the loop over persons vectorised.
        own = values[0]
        for number in range(1, len(values)):
            own = jnp.where(group == number, values[number], own)
        return own

    own = jax.tree.map(look_up, model.decision)
    if model.policy is None:
        return own
    lift = pick(model.policy.lift.ravel(), model.stratum(group, origin))
    return eqx.tree_at(lambda x: x.departure_rate, own, own.departure_rate * lift)


def _course(seed: Array, person: Array, own: StagedDecision) -> _Course:
    dtype, leaving = own.attitude_age.dtype, own.planning_rate + own.abandon_rate
    choice, timing = personal_bits(seed, person, _ATTITUDE)
    dream, wait = (exponential(bits, dtype) for bits in personal_bits(seed, person, _WAITS))
    chance = uniform(choice, dtype)
    return _Course(
        chance < own.attitude_share,
        chance * leaving < own.attitude_share * own.planning_rate,
        own.attitude_age + own.attitude_sd * normal(timing).astype(dtype),
        dream / leaving,
        wait / own.departure_rate,
    )


def stages(seed: Array, model: LifeCourse, person: Array, group: Array, origin: Array) -> Stages:
    """Everyone's way through the decision, as if nobody died or left observation."""
    formed, plans, age, dream, wait = _course(seed, person, _own_decision(model, group, origin))
    age = jnp.maximum(age, model.ages[0])
    return Stages(
        jnp.where(formed, age, jnp.inf),
        jnp.where(plans, age + dream, jnp.inf),
        jnp.where(formed & ~plans, age + dream, jnp.inf),
        jnp.where(plans, age + dream + wait, jnp.inf),
    )


def log_density(
    seed: Array, model: LifeCourse, person: Array, group: Array, origin: Array
) -> Array:
    """Of each person's way through the stages, up to a constant."""
    own = _own_decision(model, group, origin)
    formed, plans, age, dream, wait = _course(seed, person, jax.lax.stop_gradient(own))
    dream, wait = (jnp.where(jnp.isfinite(x), x, 0) for x in (dream, wait))
    planner = log(own.planning_rate, 0.0) + log(own.departure_rate, 0.0) - own.departure_rate * wait
    dreamer = (
        log(own.attitude_share, 0.0)
        - jnp.log(own.attitude_sd)
        - ((age - own.attitude_age) / own.attitude_sd) ** 2 / 2
        - (own.planning_rate + own.abandon_rate) * dream
        + jnp.where(plans, planner, log(own.abandon_rate, 0.0))
    )
    return jnp.where(formed, dreamer, log(1 - own.attitude_share, 0.0))
