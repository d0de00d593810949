"""The No-U-Turn sampler (Hoffman and Gelman 2014) in a box, started from a known optimum."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._errors import InputError
from ..._numerics import divide, matmul
from ._covariance import eigh_in_turn
from ._descent import finite_bounds
from ._implicit import Vector

_DENSE = 100  # parameters, up to which the sampler learns their correlations
_ACCEPTANCE = 0.9


class Chains(NamedTuple):
    """By `[chain, draw]`, under the names that ArviZ knows."""

    x: Array
    lp: Array
    diverging: Array
    energy: Array
    n_steps: Array


def check_sampling(draws: int, chains: int, warmup: int | None, key: Array | None) -> int:
    """The steps of the warm-up, once the options are known to be usable."""
    if draws < 8 or chains < 1 or (warmup is not None and warmup < 20):
        raise InputError(
            "A posterior needs at least 8 `draws`, 20 of `warmup` and one of `chains`."
        )
    if key is None:
        raise InputError("Posterior `draws` need a `key`, such as jax.random.key(0).")
    if find_spec("numpyro") is None:
        raise InputError('Posteriors need NumPyro. Install the extra: "jaxmig[posterior]".')
    return max(draws, 300) if warmup is None else warmup


class _Box(NamedTuple):
    """The map from all real numbers onto a box. A fixed coordinate gets a standard normal."""

    lower: Array
    upper: Array

    def inside(self, u: Array) -> tuple[Array, Array]:
        """The point, and the logarithm of each coordinate's stretch."""
        below, above, low, high = finite_bounds(*self)
        one = below ^ above
        gap = jnp.exp(jnp.where(one, u, 0))
        x = jnp.where(one, jnp.where(below, low + gap, high - gap), u)
        x = jnp.where(below & above, low + (high - low) * jax.nn.sigmoid(u), x)
        width = jnp.where(high > low, high - low, 1)
        between = jnp.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        stretch = jnp.where(below & above, between, jnp.where(one, u, 0))
        return x, jnp.where(self.lower == self.upper, -(u**2) / 2, stretch)

    def outside(self, x: Array) -> Array:
        """The reverse of `inside`."""
        below, above, low, high = finite_bounds(*self)
        u = jnp.where(below, jnp.log(x - low), 0) - jnp.where(above, jnp.log(high - x), 0)
        u = jnp.where(below, u, jnp.where(above, -u, x))
        return jnp.where(self.lower == self.upper, 0, u)


def _frame(loss: Callable[[Array], Array], best: Vector, box: _Box) -> tuple[Array, Array]:
    """A centre, and a matrix (or its diagonal) that makes the posterior about a standard normal."""
    moving, dense = box.lower < box.upper, len(best) <= _DENSE
    slope = jax.grad(loss)
    if dense:
        hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(best)
        hessian = jnp.where(moving[:, None] & moving, jnp.nan_to_num(hessian), 0)
        diagonal = jnp.diagonal(hessian)
    else:
        gradient, along = jax.linearize(slope, best)
        hessian = diagonal = jax.lax.map(
            lambda k: along(jnp.zeros_like(best).at[k].set(1))[k], jnp.arange(len(best))
        )
    # An optimum on a bound moves inside, about as far as the loss takes to rise by one.
    step = divide(1.0, jnp.abs(gradient) + jnp.sqrt(jnp.abs(diagonal)), jnp.inf)
    step = jnp.fmin(step, jnp.minimum((box.upper - box.lower) / 4, jnp.maximum(jnp.abs(best), 1)))
    centre = box.outside(jnp.clip(best, box.lower + step, box.upper - step))
    stretch = jnp.where(moving, jnp.exp(box.inside(centre)[1]), 0)
    bounded = jnp.isfinite(box.lower) | jnp.isfinite(box.upper)
    least = jnp.where(bounded, 1, 1 / jnp.maximum(best**2, 1))
    scale = jax.lax.rsqrt(jnp.abs(jnp.where(moving, diagonal, 0)) * stretch**2 + least)
    if not dense:
        return centre, scale
    # A coordinate that falls as its value rises turns the sign of its correlations.
    stretch *= jnp.where(jnp.isfinite(box.upper) & ~jnp.isfinite(box.lower), -1, 1)
    precision = hessian * stretch[:, None] * stretch + jnp.diag(least)
    curvatures, directions = eigh_in_turn(precision * scale[:, None] * scale)
    floor = jnp.finfo(best.dtype).eps ** 0.5
    return centre, scale[:, None] * directions * jax.lax.rsqrt(jnp.abs(curvatures) + floor)


def sample(
    loss: Callable[[Array], Array],
    best: Vector,
    lower: Vector,
    upper: Vector,
    key: Array,
    shape: tuple[int, int],
    warmup: int,
) -> Chains:
    """Draws `[chain, draw]` of the density `exp(−loss(x))` in the box, whose mode is near `best`.

    Counts make a posterior very narrow, and a chain from afar then freezes before it arrives. So
    the chains start around the mode, twice as widely as its curvature suggests.
    """
    from numpyro.infer.hmc import hmc

    box, dense = _Box(lower, upper), len(best) <= _DENSE
    loss = jax.jit(loss)
    centre, root = _frame(loss, best, box)

    def point(z: Array) -> tuple[Array, Array]:
        return box.inside(centre + (matmul(root, z) if dense else root * z))

    @jax.jit
    def potential(z: Array) -> Array:
        x, stretch = point(z)
        value = loss(x) - stretch.sum()
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def chain(key: Array) -> Chains:
        begin, advance = hmc(potential, algo="NUTS")
        place, walk = jax.random.split(key)
        starts = 0.25 ** jnp.arange(8, dtype=best.dtype)[:, None]
        starts *= 2 * jax.random.normal(place, best.shape, best.dtype)
        # Where the curvature understates the loss's rise, the start comes closer.
        values = jax.lax.map(potential, starts)
        start = starts[jnp.argmax(values <= values.min() + 10 * len(best))]
        options: dict[str, Any] = {"dense_mass": dense, "target_accept_prob": _ACCEPTANCE}

        def step(state: Any, _: None) -> tuple[Any, Chains]:
            state = advance(state)
            facts = -state.potential_energy, state.diverging, state.energy, state.num_steps
            return state, Chains(point(state.z)[0], *facts)

        first = begin(start, warmup, step_size=0.5, rng_key=walk, **options)
        _, found = jax.lax.scan(step, first, length=warmup + shape[1])
        return jax.tree.map(lambda leaf: leaf[warmup:], found)

    # One chain at a time, so that none waits for the longest trajectory of another.
    return jax.lax.map(chain, jax.random.split(key, shape[0]))
