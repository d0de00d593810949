import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmig as jm
from jaxmig import multistate

RATES = np.array([[0, 0.05, 0.01], [0.2, 0, 0.0], [0.03, 0.1, 0]])
Q = RATES - np.diag(RATES.sum(1))
EYE = np.eye(3)


def test_both_models_against_their_formulas():
    np.testing.assert_allclose(
        jm.transition_probabilities(RATES, 5), scipy.linalg.expm(5 * Q), 1e-13
    )
    linear = np.linalg.solve(EYE - 2.5 * Q, EYE + 2.5 * Q)
    np.testing.assert_allclose(jm.transition_probabilities(RATES, 5, model="linear"), linear)
    years = multistate.sojourn_times(RATES, 5, model="linear")
    np.testing.assert_allclose(years, 2.5 * (EYE + linear))


@pytest.mark.parametrize("model", ["exponential", "linear"])
@pytest.mark.parametrize("scale", [0, 1e-200, 1e-12, 1])
def test_round_trip(model, scale):
    p = jm.transition_probabilities(scale * RATES, 5, model=model)
    rates = jm.transition_rates(p, 5, model=model)
    np.testing.assert_allclose(rates, scale * RATES, rtol=1e-11, atol=1e-14 * scale)


def test_rates_come_back_when_nearly_everyone_has_moved():
    p = jm.transition_probabilities(10 * RATES, 5)
    np.testing.assert_allclose(jm.transition_rates(p, 5), 10 * RATES, atol=1e-8)


@pytest.mark.parametrize(("out", "back"), [(1e-300, 0), (1e-14, 3e-14), (1e12, 3e12), (1e9, 1e-9)])
def test_two_states_against_the_closed_form(out, back):
    rates = [[0, out, 0], [back, 0, 0], [0, 0, 0]]
    total = out + back
    moved = -np.expm1(-5 * total) / total
    p = np.asarray(jm.transition_probabilities(rates, 5))
    np.testing.assert_allclose([p[0, 1], p[1, 0], p[2, 2]], [out * moved, back * moved, 1], 1e-12)
    years = np.asarray(multistate.sojourn_times(rates, 5))
    assert years[0, 0] == pytest.approx(back / total * 5 + out / total * moved, rel=1e-12)


def test_a_slow_exit_survives_beside_fast_moves():
    p = jm.transition_probabilities([[0, 1e12, 0], [1e12, 0, 0.2], [0, 0, 0]], 5)
    assert p[0, 2] == pytest.approx(1 - np.exp(-0.5), rel=1e-10)


@given(arrays(float, (3, 3), elements=st.floats(-30, 12)), arrays(bool, (3, 3)))
def test_nobody_is_lost(powers, present):
    rates = 10**powers * present * (1 - EYE)
    p = np.asarray(jm.transition_probabilities(rates, 5))
    assert p.min() >= 0
    np.testing.assert_allclose(p.sum(1), 1, 1e-13)
    np.testing.assert_allclose(np.sum(multistate.sojourn_times(rates, 5), 1), 5, 1e-13)


def test_sojourn_times_with_deaths():
    mortality = np.array([0.6, 0.01, 0])
    q = Q - np.diag(mortality)
    expected = np.linalg.solve(q, scipy.linalg.expm(5 * q) - EYE)
    np.testing.assert_allclose(multistate.sojourn_times(RATES, 5, mortality=mortality), expected)


def test_five_one_year_steps_make_the_five_year_table():
    five = scipy.linalg.expm(5 * Q)
    one = multistate.rescale_probabilities(five, 5, 1)
    np.testing.assert_allclose(np.linalg.matrix_power(one, 5), five, 1e-12)


@pytest.mark.parametrize("model", ["exponential", "linear"])
def test_probabilities_without_rates(model):
    chain = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    with pytest.raises(jm.InputError, match=r"No rates.*origin 0, destination 2"):
        jm.transition_rates(chain, 5, model=model)
    with pytest.raises(jm.InputError, match="No rates"):
        jm.transition_rates([[0, 1, 0], [1, 0, 0], [0, 0, 1]], 5, model=model)


@pytest.mark.parametrize("stay", [0.2, 0.5])
def test_too_few_stayers(stay):
    with pytest.raises(jm.InputError, match="No rates"):
        jm.transition_rates([[stay, 1 - stay, 0], [1 - stay, stay, 0], [0, 0, 1]], 5)


def test_clipping_keeps_the_other_rates():
    chain = np.array([[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]])
    expected = np.maximum(scipy.linalg.logm(chain), 0) / 5
    np.testing.assert_allclose(jm.transition_rates(chain, 5, clip=True), expected, atol=1e-14)


def test_the_round_trip_has_the_identity_as_its_gradient():
    weights = np.arange(9.0).reshape(3, 3) * (1 - EYE)

    def there_and_back(rates):
        p = jm.transition_probabilities(rates, 5, throw=False)
        return (weights * jm.transition_rates(p, 5, throw=False)).sum()

    gradient = jax.jit(jax.grad(there_and_back))
    np.testing.assert_allclose(gradient(RATES), weights, atol=1e-10)
    np.testing.assert_allclose(gradient(0 * RATES), weights, atol=1e-10)


def test_batches_in_float32():
    rates = np.float32([RATES, 1e4 * RATES])
    p = jm.transition_probabilities(rates, [1, 5])
    assert p.dtype == np.float32
    np.testing.assert_allclose(p, scipy.linalg.expm(np.array([Q, 5e4 * Q])), 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.transition_probabilities(Q, 5), "zero diagonal"),
        (lambda: jm.transition_probabilities(-RATES, 5), "origin 0, destination 1"),
        (lambda: jm.transition_probabilities(RATES[:2], 5), "square"),
        (lambda: jm.transition_probabilities(RATES, 0), "`width`"),
        (lambda: jm.transition_probabilities(RATES, 5, model="cubic"), "`model`"),
        (lambda: jm.transition_probabilities(20 * RATES, 5, model="linear"), "exponential"),
        (lambda: jm.transition_probabilities(1e30 * RATES, 5), "must stay below"),
        (lambda: jm.transition_rates(RATES, 5), "sum to 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_occurrence_exposure_rates():
    rates = multistate.occurrence_exposure_rates([[90, 5, 1], [4, 0, 0], [0, 0, 0]], [100, 20, 0])
    np.testing.assert_allclose(rates, [[0, 0.05, 0.01], [0.2, 0, 0], [0, 0, 0]])
    with pytest.raises(jm.InputError, match="origin 1"):
        multistate.occurrence_exposure_rates(RATES, [1, 0, 1])


def test_generation_and_distribution():
    parts = multistate.generation_distribution(RATES)
    np.testing.assert_allclose(parts.generation, [0.06, 0.2, 0.13])
    np.testing.assert_allclose(parts.distribution[0], [0, 5 / 6, 1 / 6])


def test_migrant_pool():
    rates = multistate.migrant_pool([0.1, 0.2, 0.3], [1, 1, 2])
    np.testing.assert_allclose(rates, [[0, 1 / 30, 2 / 30], [2 / 30, 0, 4 / 30], [0.15, 0.15, 0]])
    rates = multistate.migrant_pool([0.1, 0.2, 0.3], [1, 1, 2], returns=True)
    np.testing.assert_allclose(rates[0], [0, 0.025, 0.05])
    with pytest.raises(jm.InputError, match="origin 2"):
        multistate.migrant_pool([0.1, 0.2, 0.3], [0, 0, 2])
