import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxmig as jm
from jaxmig.agents import StagedDecision

AGES = np.linspace(15, 50, 701)


def by_quadrature(age, share, mean, sd, planning, abandon, departure):
    """The Markov chain of the later stages, started at each age of the attitude."""
    generator = np.zeros((4, 4))
    generator[0, :3] = -planning - abandon, planning, abandon
    generator[1, [1, 3]] = -departure, departure
    attitude = stats.norm(mean, sd)

    def since(start):
        return linalg.expm(generator * (age - start))[0]

    later = integrate.fixed_quad(
        lambda starts: np.stack([attitude.pdf(x) * since(x) for x in starts], -1), 15, age, n=60
    )[0]
    return np.r_[1 - share * attitude.cdf(age), share * (attitude.cdf(15) * since(15) + later)]


def test_the_papers_figures():
    decision = StagedDecision.willekens()
    shares, density = np.asarray(decision.occupancy(AGES)), np.asarray(decision.density(AGES))
    np.testing.assert_allclose(1 - shares[:, -1, -1], [0.786, 0.429], atol=5e-4)
    np.testing.assert_allclose(density @ AGES / density.sum(1), [24.6, 22.3], atol=0.1)
    np.testing.assert_allclose(integrate.simpson(density, x=AGES), shares[:, -1, -1], rtol=1e-7)
    went_on = shares[:, -1, -1] / shares[:, -1, 1:].sum(-1)
    np.testing.assert_allclose(went_on, 0.71, atol=0.005)
    surviving = np.exp(-np.asarray(decision.rates(AGES)) @ np.diff(AGES))
    np.testing.assert_allclose(surviving, 1 - shares[:, -1, -1], rtol=1e-12)


@pytest.mark.parametrize(
    "rates",
    [(0.25, 0.1, 0.7), (0.25, 0.1, 0.35), (0.25, 0.1, 0.356), (0, 0, 0), (0.3, 0, 0), (5, 1, 9)],
)
def test_occupancy_is_that_of_the_chain(rates):
    parameters = (0.4, 19.0, 3.0, *rates)
    for age in (15.5, 22.0, 45.0):
        shares = StagedDecision(*parameters).occupancy(age)
        np.testing.assert_allclose(shares, by_quadrature(age, *parameters), atol=1e-9)
    assert StagedDecision(*parameters).occupancy(14.0).tolist() == [1, 0, 0, 0, 0]


def test_gradient_where_the_two_rates_meet():
    point = np.array([0.4, 19.0, 3.0, 0.25, 0.1, 0.35])
    gradient = jax.jit(jax.grad(lambda x: StagedDecision(*x).emigrated(24.0)))(point)
    steps = [
        by_quadrature(24.0, *(point + h))[-1] - by_quadrature(24.0, *(point - h))[-1]
        for h in 1e-5 * np.eye(6)
    ]
    np.testing.assert_allclose(gradient, np.array(steps) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    "fields, message",
    [
        ((1.2, 18, 4, 0.25, 0.1, 0.3), "attitude_share"),
        ((0.3, 18, 0, 0.25, 0.1, 0.3), "attitude_sd"),
        ((0.3, 18, 4, [0.25, -1], 0.1, 0.3), "planning_rate.* group 1"),
        (([0.3, 0.2], 18, 4, [0.25] * 3, 0.1, 0.3), "disagree"),
    ],
)
def test_bad_parameters(fields, message):
    with pytest.raises(jm.InputError, match=message):
        StagedDecision(*fields).density(20.0)
