"""Intakes: admissions that are set, above or below the number who would apply, and their mix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import divide, off_diagonal
from ..quota import Limits

Table = Float[Array, "origin destination"]
Recruits = Float[Array, "sex age origin destination"]

_ROUNDS = 4
# A lottery takes a quota that is met exactly as slack. This makes sure that the intake then acts.
_NEARLY = 1 - 1e-9
_UNUSED = 1e-6  # the weight of a corridor without moves, for each move of its origin


class Intake(NamedTuple):
    """One step's admissions by destination, which are `inf` where they are not set.

    Those who move freely inside a bloc count towards them, unless `outside_only` is 1. No intake
    changes the number of such moves.
    """

    places: Array
    outside_only: Array | float

    @property
    def is_set(self) -> Bool[Array, " destination"]:
        return jnp.isfinite(self.places)

    def from_outside(self, admissions: Table, limited: Array) -> Float[Array, " destination"]:
        """The places that are left for the `limited` moves."""
        free = jnp.where(limited, 0, admissions).sum(0)
        left = jnp.where(self.is_set, self.places, 0) - (1 - self.outside_only) * free
        return jnp.where(left < 0, 0, left)


def intake_of(now: dict[str, Array]) -> Intake | None:
    return Intake(now["admissions"], now.get("outside_only", 0.0)) if "admissions" in now else None


def limited_moves(size: int, options: dict[str, Any]) -> Bool[Array, "origin destination"]:
    """The corridors that need a place: all but those inside a bloc."""
    return Limits.build(jnp.zeros(size), options.get("blocs")).limited


def meet(
    intake: Intake, admissions: Table, quota: Array, options: dict[str, Any]
) -> tuple[Table, Array, dict[str, Any]]:
    """A factor on the would-be `admissions`, and the quotas and options that give the intake.

    Too few applications are raised in proportion. Too many meet a quota, so that the excess is
    refused and diverted as under any other. A corridor that has a quota of its own keeps it.
    """
    adjustable = limited_moves(len(admissions), options)
    wanted = intake.from_outside(admissions, adjustable)
    if quota.ndim == 2:
        capped = adjustable & jnp.isfinite(quota)
        wanted -= jnp.where(capped, jnp.minimum(admissions, quota), 0).sum(0)
        wanted, adjustable = jnp.where(wanted < 0, 0, wanted), adjustable & ~capped
    ratio = divide(wanted, jnp.where(adjustable, admissions, 0).sum(0), 1.0)
    adjustable &= intake.is_set
    if quota.ndim == 2:
        quota = jnp.where(adjustable, admissions * ratio, quota)
    else:
        quota = jnp.where(intake.is_set, wanted, quota)
    if "pools" in options:
        options = options | {"pools": jnp.where(intake.is_set, -1, options["pools"])}
    return jnp.where(adjustable & (ratio > _NEARLY), ratio, 1), quota, options


def with_every_origin(moves: Array) -> Array:
    """Weights like `moves`, `[..., origin, destination]`, that leave no corridor quite empty."""
    return off_diagonal(moves + _UNUSED * (moves.sum(-1, keepdims=True) + 1))


def fill(owed: Array, seed: Array, room: Array) -> Array:
    """Moves like `seed` that add up to `owed`, as far as the `room` of their origins allows.

    `seed` is `[..., origin, destination]`, and `room` lacks its last axis. `owed` has a size of 1
    on each axis that is left free. Where an origin is exhausted, the others make up for it.
    """
    free = tuple(axis for axis, size in enumerate(owed.shape[:-1]) if size == 1)

    def add(moves: Array, _: None) -> tuple[Array, None]:
        left = room - moves.sum(-1)
        weights = seed * (left > (1 - _NEARLY) * room)[..., None]
        lacking = owed - moves.sum(free, keepdims=True)
        more = weights * divide(lacking, weights.sum(free, keepdims=True))
        asked = more.sum(-1)
        too_many = (asked > left) & (asked > 0)
        granted = jnp.where(too_many, left / jnp.where(too_many, asked, 1), 1)
        return moves + more * granted[..., None], None

    return jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(seed), length=_ROUNDS)[0]  # pyright: ignore[reportPrivateImportUsage]


def has_mix(mix: Array) -> Bool[Array, " destination"]:
    return mix.sum((0, 1, 2)) > 0


def recruit(owed: Array, mix: Array, seed: Recruits, room: Array) -> Recruits:
    """Each destination's `owed` admissions with its `mix`, by their age at the move.

    What `mix` leaves open follows `seed`. `room` is the moves that each cohort can still make.
    """
    younger = jnp.concatenate([room[:, :1] / 2, room[:, :-1]], axis=1)
    return fill(owed * divide(mix, mix.sum((0, 1, 2))), seed, jnp.minimum(room, younger))


def by_cohort(recruits: Array) -> Array:
    """Moves `[sex, age, ...]` by age at the start. Half of each age come from the one below."""
    later = jnp.concatenate([recruits[:, 1:], jnp.zeros_like(recruits[:, :1])], axis=1)
    return (recruits.at[:, 0].multiply(2) + later) / 2
