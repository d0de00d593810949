"""Every hot path and its gradient lowers for CUDA, with no host callback and no TF32 product."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmig as jm

QUIET = {"throw": False}
PEOPLE, AGES = np.array([900.0, 700, 500], np.float32), np.arange(60.0, dtype=np.float32)


def shares(x):
    return jm.choice.nested_logit(x, nests=np.array([0, 0, 1]), dissimilarity=0.5, **QUIET)


def projected(x, **options):
    ones = jnp.ones((3, 2, 8))
    return jm.project(1e3 * ones, 0.9 * ones, 0.05 * ones[:, 0], x, periods=2, **options, **QUIET)


def squares(model, data):
    return jm.calibration.least_squares_loss(data, model * jnp.ones_like(data))


def key():
    return jax.random.key(0)


DIFFERENTIABLE = {
    "ipf": lambda x: jm.ipf(x, [x[0], x[0]], **QUIET).table,
    "bounded": lambda x: jm.ipf(x, x[:2], upper=x, at_most=(False, True), **QUIET).table,
    "sinkhorn": lambda x: jm.sinkhorn(x, x[0], x[0], **QUIET).table,
    "flows": lambda x: jm.flows_from_stocks(x, x.T, x[0], x[1], offset=x, **QUIET).flows,
    "lottery": lambda x: jm.allocate(PEOPLE, shares(x), x[0], rounds=None, **QUIET).table,
    "entropy": lambda x: jm.allocate(PEOPLE, shares(x), x[0], rule="entropy", **QUIET).table,
    "probabilities": lambda x: jm.transition_probabilities(x, 5, **QUIET),
    "rates": lambda x: jm.transition_rates(x, 5, **QUIET),
    "project": lambda x: projected(x).population,
    "project_under_quotas": lambda x: projected(x, quota=x[0]).population,
    "walk": lambda x: jm.simulate(key(), PEOPLE, shares(x), PEOPLE, **QUIET).log_weight,
    "counts": lambda x: jm.simulate_counts(key(), PEOPLE, shares(x), PEOPLE, **QUIET).log_weight,
    "histories": lambda x: (
        jm.simulate_histories(key(), PEOPLE, x, rates=x[0, 0] * jnp.ones(35), **QUIET).log_weight
    ),
    "gravity": lambda x: jm.fit_gravity(x, x[..., None], **QUIET).coefficients,
}
FITS = {
    "schedule": lambda x: jm.fit_schedule(AGES, x[0, 0] * AGES, 1e3 + AGES, **QUIET).deviance,
    "calibrate": lambda x: jm.calibrate(x[0], squares, x, **QUIET).model,
}


def lowered(function):
    with jax.enable_x64(False):
        traced = jax.jit(function).trace(jax.ShapeDtypeStruct((3, 3), np.float32))
        return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("name", [*DIFFERENTIABLE, *FITS])
def test_it_lowers_for_cuda(name):
    if name in FITS:
        program = lowered(FITS[name])
    else:
        program = lowered(jax.value_and_grad(lambda x: jnp.sum(DIFFERENTIABLE[name](x) ** 2)))
    assert "callback" not in program and "lapack" not in program
    products = [
        line for line in program.splitlines() if re.search(r"contracting_dims = \[\d.*f32", line)
    ]
    assert not [line for line in products if "HIGHEST" not in line]


def test_a_callback_would_be_seen():
    try:
        assert "callback" in lowered(lambda x: jm.ipf(x, [x[0], x[0]]).table)
    except ValueError as error:  # without a GPU, a callback cannot even be lowered for one
        assert "cuda" in str(error)
