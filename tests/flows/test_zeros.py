"""Stock tables with many empty cells: their balance, and the derivatives there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxmig as jm

N = 6
EYE = np.eye(N)


def sparse_world(key):
    """Large and small countries, joined by a few small groups of migrants."""
    rng = np.random.default_rng(key)
    linked = (rng.random((N, N)) < 0.2) | (np.roll(EYE, 1, 1) > 0) & (rng.random(N) < 0.9)
    start = np.ceil(rng.lognormal(4, 2, (N, N))) * linked * (1 - EYE)
    start += np.diag(np.ceil(rng.lognormal(14, 1, N)))
    return start, np.ceil(start * rng.lognormal(0, 0.3 * (1 - EYE) + 1e-3 * EYE))


def balance_exists(start, end):
    """By a linear programme, on the tables as the closed balance scales their diagonals."""
    half = (end - start).sum() / 2
    a, b = start + EYE * start * half / np.trace(start), end - EYE * end * half / np.trace(end)
    cols, rows = np.kron(np.ones(N), EYE), np.kron(EYE, np.ones(N))
    equal = np.block([[cols, 0 * cols], [0 * cols, cols], [rows, -rows]])
    bounds = [(0, None if cell else 0) for cell in np.r_[a.ravel(), b.ravel()]]
    totals = np.r_[a.sum(0), b.sum(0), np.zeros(N)]
    return linprog(np.zeros(2 * N * N), A_eq=equal[:-1], b_eq=totals[:-1], bounds=bounds).success


@settings(max_examples=80)
@given(st.integers(0, 2**32 - 1))
def test_the_closed_balance_is_found_just_when_it_exists(key):
    start, end = sparse_world(key)
    try:
        account = jm.flows_from_stocks(start, end).account
    except jm.InfeasibleError as error:
        assert "birthplace" in str(error) and not balance_exists(start, end)
        return
    np.testing.assert_allclose(account.start.sum(1), account.end.sum(1), rtol=1e-11)
    np.testing.assert_allclose(start + account.start_adjustment, account.start, atol=1e-6)
    assert (account.start >= 0).all() and not np.any(account.start[start == 0])


def test_a_group_of_birthplaces_out_of_reach_is_balanced_under_grad_too():
    start = np.diag([9192828.0, 10192143, 2810329, 6183795, 45547371, 3359273])
    end = np.diag([9213662.0, 11432082, 2890892, 6325036, 44676102, 3412013])
    cells = ([0, 2, 3, 4, 4, 5, 5, 3, 5], [4, 3, 2, 0, 1, 0, 3, 1, 1])
    start[cells] = 244715, 10, 135, 227722, 25, 26, 72, 0, 0
    end[cells] = 245534, 10, 132, 225734, 9, 28, 75, 4, 1
    births = np.array([571445, 2088808, 243486, 597536, 2454095, 241880.0])
    deaths = np.array([624715, 555142, 106265, 215873, 3456703, 159148.0])

    def total(factor):
        return jm.flows_from_stocks(start, end, factor * births, deaths).flows.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    np.testing.assert_allclose(value, total(1.0), rtol=1e-9)
    np.testing.assert_allclose(slope, (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6, rtol=1e-4)


START = np.array([[1000.0, 10, 0], [20, 800, 7], [0, 0, 900]])
END = np.array([[990.0, 20, 0], [10, 805, 12], [0, 0, 900]])
OFFSET, WEIGHT = np.random.default_rng(0).uniform(1, 2, (2, 3, 3))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "minimum", "balance": "open"},
        {"method": "pseudo_bayes", "balance": "open", "offset": OFFSET},
        {"method": "minimum", "balance": "closed"},
        {"method": "difference_return"},
    ],
    ids=lambda options: "-".join(map(str, [*options.values()][:2])),
)
def test_at_an_empty_cell_the_derivative_is_the_one_from_above(options):
    both = jax.jit(
        jax.value_and_grad(lambda x: jnp.sum(WEIGHT * jm.flows_from_stocks(*x, **options).flows))
    )
    stocks = np.stack([START, END])
    if options.get("balance") == "closed":
        stocks[1] *= [1.01, 1, 1.002]
    value, gradient = both(stocks)
    for date, born, lives in np.argwhere(stocks == 0):
        move = np.zeros_like(stocks)
        move[date, born, lives], move[date, born, born] = 1, -1
        step = (both(stocks + 1e-4 * move)[0] - value) / 1e-4
        np.testing.assert_allclose(np.sum(gradient * move), step, rtol=1e-4, atol=1e-5)
