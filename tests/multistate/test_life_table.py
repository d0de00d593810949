import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmig as jm
from jaxmig.multistate import growth_matrix, life_table, stable_population, survival_ratios

rng = np.random.default_rng(0)
EYE = np.eye(3)
RATES = rng.uniform(0, 0.04, (5, 3, 3)) * (1 - EYE)
MORTALITY = rng.uniform(0.5, 1, (5, 3)) * np.array([0.02, 0.005, 0.01, 0.05, 0.2])[:, None]
FERTILITY = rng.uniform(0.5, 1, (5, 3)) * np.array([0, 0.15, 0.2, 0.05, 0.01])[:, None]
Q = RATES - EYE * (RATES.sum(2) + MORTALITY)[..., None]


def test_life_table_against_the_textbook():
    widths = [1, 4, 5, 10]
    alive, years = [EYE], []
    for q, h in zip(Q, widths, strict=False):
        p = scipy.linalg.expm(h * q)
        years.append(alive[-1] @ np.linalg.solve(q, p - EYE))
        alive.append(alive[-1] @ p)
    years.append(alive[-1] @ np.linalg.inv(-Q[-1]))
    left = np.cumsum(years[::-1], axis=0)[::-1]
    table = life_table(RATES, MORTALITY, widths)
    np.testing.assert_allclose(table.survivors, alive)
    np.testing.assert_allclose(table.person_years, years)
    np.testing.assert_allclose(table.expectancy_by_residence, np.linalg.solve(alive, left))
    np.testing.assert_allclose(table.expectancy_by_birthplace, left / np.sum(alive, 2)[..., None])


@pytest.mark.parametrize(("moving", "dying"), [(1, 0.6), (1e12, 1e-9), (1e-12, 1e4), (0, 0.01)])
def test_one_death_rate_everywhere_gives_its_inverse(moving, dying):
    table = life_table(moving * RATES, np.full((5, 3), dying), 5)
    np.testing.assert_allclose(np.sum(table.expectancy_by_residence, 2), 1 / dying, 1e-11)


def test_the_open_age_group_needs_deaths():
    with pytest.raises(jm.InputError, match="never die"):
        life_table(RATES, 0 * MORTALITY, 5)


def test_linear_growth_matrix_is_the_ratio_of_life_table_person_years():
    years = np.asarray(life_table(RATES, MORTALITY, 5, model="linear").person_years)
    growth = growth_matrix(RATES, MORTALITY, FERTILITY, 5, model="linear")
    survival = np.linalg.solve(years[:3], years[1:4])
    np.testing.assert_allclose(growth.survival[:3], survival)
    births = (np.diag(FERTILITY[1]) + survival[1] @ np.diag(FERTILITY[2])) @ years[0] / 2
    np.testing.assert_allclose(growth.births[1], births)


@pytest.mark.parametrize(("moving", "bearing"), [(1, 1), (1e9, 1), (1e-9, 1), (0, 1), (1, 0)])
def test_stable_population_is_the_dominant_eigenvector(moving, bearing):
    growth = growth_matrix(moving * RATES, MORTALITY, bearing * FERTILITY, 5)
    matrix = np.asarray(growth.matrix())
    assert matrix.min() >= 0
    values, vectors = np.linalg.eig(matrix.T)
    vector = vectors[:, values.real.argmax()].real
    stable = stable_population(growth)
    assert stable.growth_rate == pytest.approx(np.log(values.real.max()) / 5, rel=1e-10)
    np.testing.assert_allclose(stable.distribution.ravel(), vector / vector.sum(), atol=1e-11)
    grown = growth.advance(stable.distribution)
    np.testing.assert_allclose(grown, stable.growth_factor * stable.distribution, atol=1e-13)


def test_stable_gradient_against_finite_differences():
    def outcome(fertility):
        stable = stable_population(growth_matrix(RATES, MORTALITY, fertility, 5), throw=False)
        return stable.growth_rate + stable.distribution[2, 1]

    step = 1e-6 * FERTILITY * rng.normal(size=FERTILITY.shape)
    change = float(outcome(FERTILITY + step) - outcome(FERTILITY - step)) / 2
    assert np.vdot(jax.jit(jax.grad(outcome))(FERTILITY), step) == pytest.approx(change, rel=1e-6)


def test_survival_ratios_with_one_constant_rate():
    ratios = survival_ratios(np.full(5, 0.6), [0, 1, 5, 10, 15], ageing=0.0)
    np.testing.assert_allclose(ratios, [(1 - np.exp(-3)) / 3, *[np.exp(-3)] * 3])
    np.testing.assert_array_equal(survival_ratios(np.zeros(5), [0, 1, 5, 10, 15]), 1)


@given(arrays(float, 5, elements=st.floats(0, 1) | st.floats(0, 1e100)))
def test_survival_ratios_are_shares(mortality):
    ratios = np.asarray(survival_ratios(mortality, [0, 1, 5, 10, 15]))
    assert ((ratios >= 0) & (ratios <= 1)).all()


def test_survival_ratios_need_nested_groups():
    with pytest.raises(jm.InputError, match="every multiple"):
        survival_ratios(np.zeros(3), [0, 1, 10])
