"""Work of every kind that can be sharded. `python sharded_work.py FILE` does it on all devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmig as jm
from jaxmig.cli._runtime import start_jax

rng = np.random.default_rng(0)
START, END = rng.uniform(1, 100, (2, 5, 5)) + 1000 * np.eye(5)
OFFSET = rng.uniform(0.1, 1, (5, 5))
PEOPLE, PREFERENCES = np.rint(START.sum(1)), START / START.sum(1, keepdims=True)
QUOTAS = rng.integers(50, 300, (7, 5)).astype(float)


def walk(key):
    return jm.simulate(key, PEOPLE, PREFERENCES, QUOTAS[0], throw=False).table


def projected(factor):
    ones = jnp.ones((5, 2, 8))
    rates = (0.9 * ones, 0.05 * ones[:, 0], factor * OFFSET)
    return jm.project(1e3 * ones, *rates, periods=2, throw=False).population.sum((1, 2, 3))


def squares(model, data):
    return jm.calibration.least_squares_loss(data, model)


def work(devices):
    """No batch here has a size that the devices divide."""

    def total(offset, start):
        options = {"method": "minimum", "balance": "open", "devices": devices, "throw": False}
        flows = jm.flows_from_stocks(start, END, offset=offset, **options).flows
        return jnp.sum(OFFSET * flows), flows

    key, shared = jax.random.key(1), {"devices": devices, "chunk_size": 2}
    (by_offset, by_stocks), flows = jax.jit(jax.grad(total, (0, 1), has_aux=True))(OFFSET, START)
    bounds = jm.flows.flow_intervals(key, START, END, balance="open", replicates=11, **shared)
    fit = jm.calibrate(jnp.zeros(()), squares, OFFSET.ravel(), bootstrap=7, key=key, **shared)
    results = {
        "birthplaces": flows,
        "gradient_by_offset": by_offset,
        "gradient_by_stocks": by_stocks,
        "perturbed_stocks": bounds.upper,
        "quota_scenarios": jm.quota.sweep(PEOPLE, PREFERENCES, QUOTAS, **shared).arrivals,
        "projections": jm.projection.ensemble(projected, jnp.arange(1.0, 6), **shared).quantiles,
        "replicates": jm.agents.replicate(walk, key, 7, **shared),
        "bootstrap": fit.samples,
    }
    return {name: np.asarray(values) for name, values in results.items()}


if __name__ == "__main__":
    start_jax(shard=True)
    np.savez(sys.argv[1], devices=jax.device_count(), **work("all"))
