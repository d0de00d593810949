"""Posterior draws of Rogers-Castro schedules."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._batching import batch_map
from .._driver._parameters import Layout
from .._driver._posterior import summarised
from .._driver._sampler import Chains, sample
from ._curve import HEIGHT, IS_AGE, LOWER, NAMES, PRESENT, UPPER, published, slot_of
from ._result import PEAKS, ScheduleFit, peaks_of
from ._search import Profile, Setting, evaluate


def _log_prior(profile: Profile, present: Array, x: Array) -> Array:
    """Normal in each parameter that has a prior, and flat in the search's other coordinates."""
    terms = len(x)
    given = present & jnp.isfinite(profile.prior_variance)
    values = published(x, profile.level, profile.youngest)
    misses = jnp.where(given, values - profile.prior_mean, 0) ** 2 / profile.prior_variance
    # The Jacobian is triangular: a height is linear in its coordinate, a rate exponential.
    unit = jnp.where(np.arange(terms) == HEIGHT[:terms], 1, x)
    stretch = jnp.where(
        given & ~IS_AGE[:terms], published(unit, profile.level, profile.youngest), 1
    )
    return jnp.sum(jnp.log(stretch) - misses / 2)


@eqx.filter_jit
def _chains(
    setting: Setting, members: tuple[Any, ...], shape: tuple[int, int], warmup: int, devices: Any
) -> tuple[Chains, Array]:
    """The chains of the published parameters and the peaks, and those of the coordinates."""
    plain, terms = dataclasses.replace(setting, priors=False), setting.terms

    def one(member: tuple[Any, ...]) -> tuple[Chains, Array]:
        profile, best, size, dispersion, key = member
        present = jnp.asarray(PRESENT[:, :terms])[slot_of(size)]

        def loss(x: Array) -> Array:
            misfit = evaluate(plain, profile, present, x)[0] / dispersion
            return misfit - _log_prior(profile, present, x) if setting.priors else misfit

        lower, upper = (
            jnp.where(present, b[:terms].astype(best.x.dtype), best.x) for b in (LOWER, UPPER)
        )
        chains = sample(loss, best.x, lower, upper, key, shape, warmup)

        def values(x: Array) -> Array:
            return jnp.append(
                published(x, profile.level, profile.youngest), peaks_of(x, profile.level)
            )

        return chains._replace(x=jax.vmap(jax.vmap(values))(chains.x)), chains.x

    return batch_map(one, members, chunk_size=1, devices=devices)


def with_posterior(
    fit: ScheduleFit,
    setting: Setting,
    profiles: Profile,
    key: Array,
    shape: tuple[int, int],
    warmup: int,
    devices: Any,
    throw: bool,
) -> ScheduleFit:
    """`fit`, with draws for each schedule at its chosen size. `profiles` are its data, in a row."""
    batch = fit.deviance.shape
    own = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]),
        (fit._searched, fit.parameters, fit.dispersion),
    )
    keys = jax.vmap(lambda k: jax.random.fold_in(key, k))(np.arange(fit.deviance.size))
    found = _chains(setting, (profiles, *own, keys), shape, warmup, devices)
    chains, x = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)
    names = (*fit.names, *fit.peaks)
    columns = [(NAMES[: setting.terms] + PEAKS).index(name) for name in names]
    posterior = summarised(
        chains._replace(x=chains.x[..., columns]), Layout.of_scalars(names), throw
    )
    return dataclasses.replace(fit, posterior=posterior, _searched=fit._searched._replace(draws=x))
