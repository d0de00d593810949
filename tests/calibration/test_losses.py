import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

import jaxmig as jm
from jaxmig.calibration import multinomial_loss, negative_binomial_loss, poisson_loss

COUNTS = arrays(float, 4, elements=st.integers(0, 10_000))
MEANS = arrays(float, 4, elements=st.floats(1e-3, 1e4))
negative_binomial = jax.jit(negative_binomial_loss)


@given(COUNTS, MEANS)
def test_poisson_is_the_log_likelihood_ratio(y, m):
    ratio = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, m)
    assert_allclose(poisson_loss(y, m), ratio, rtol=1e-9, atol=1e-9)


@given(COUNTS, MEANS, st.floats(1e-3, 50))
def test_negative_binomial_is_the_log_probability(y, m, a):
    expected = -stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * m))
    assert_allclose(negative_binomial(y, m, a), expected, rtol=1e-8, atol=1e-9)


def test_negative_binomial_keeps_its_digits_for_large_counts_in_float32():
    y, m = np.float32([0, 3, 1e6, 1e7]), np.float32([2, 2, 1.1e6, 0.9e7])
    expected = -stats.nbinom.logpmf(y.astype(float), 10, 10 / (10 + m.astype(float)))
    assert_allclose(negative_binomial(y, m, np.float32(0.1)), expected, rtol=1e-5)


def test_a_masked_alternative_is_conditioned_away():
    loss = multinomial_loss([3, np.nan, 7], [0.2, 0.5, 0.3], mask=[True, False, True])
    assert_allclose(loss, stats.binom.logpmf(3, 10, 0.3) - stats.binom.logpmf(3, 10, 0.4))


def test_zeros_and_masked_cells_have_finite_gradients():
    y, mask = np.array([0, 0, np.nan, 2]), np.array([1, 1, 0, 1], bool)
    gradient = jax.jit(jax.grad(lambda m: poisson_loss(y, m, mask=mask).sum()))
    assert_allclose(gradient(np.array([0, 1, np.nan, 4])), [1, 1, 0, 0.5])


def test_shapes_are_not_broadcast_into_more_observations():
    with pytest.raises(jm.InputError, match=r"`expected` has shape \(3, 1\)"):
        poisson_loss(np.ones(3), np.ones((3, 1)))
