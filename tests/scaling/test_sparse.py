"""A sparse seed gives what its dense form gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

import jaxmig as jm
from jaxmig.scaling import _routes

rng = np.random.default_rng(0)
LIVE = rng.random((12, 9)) < 0.4
LIVE[0], LIVE[:, 3], LIVE[5] = True, False, False
SEED, TRUTH, WEIGHT = rng.lognormal(0, 1, (3, 12, 9)) * LIVE
MARGINS = [TRUTH.sum(1), TRUTH.sum(0)]


def assert_same(found, dense):
    table = found.table if isinstance(found.table, jax.Array) else found.table.todense()
    np.testing.assert_allclose(table, dense.table, rtol=1e-10)
    for ours, theirs in zip(found.multipliers, dense.multipliers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.csc_matrix, sparse.lil_array, BCOO.fromdense, BCSR.fromdense]
)
def test_the_table_has_the_seeds_format(form):
    seed = form(SEED)
    fit = jm.ipf(seed, MARGINS)
    assert type(fit.table) is type(seed)
    assert_same(fit, jm.ipf(SEED, MARGINS))
    np.testing.assert_array_equal(seed.todense(), SEED)


def test_repeated_and_unused_cells():
    rows, columns = np.tile(np.nonzero(SEED), 2)
    halves = SEED[rows, columns] / 2
    indices = np.r_[np.c_[rows, columns], [[12, 9]]]
    bounds = {"upper": 1.5 * TRUTH, "lower": 0.5 * TRUTH, "strength": [np.inf, 3]}
    dense = jm.ipf(SEED, MARGINS, **bounds)
    assert_same(
        jm.ipf(sparse.coo_array((halves, (rows, columns)), (12, 9)), MARGINS, **bounds), dense
    )
    seed = BCOO((np.r_[halves, 7], indices), shape=(12, 9))
    assert_same(jax.jit(lambda x: jm.ipf(x, MARGINS, throw=False, **bounds))(seed), dense)
    bounds |= {name: sparse.csr_array(bounds[name]) for name in ("lower", "upper")}
    assert_same(jm.ipf(seed, MARGINS, **bounds), dense)


def test_margins_that_do_not_name_a_cell():
    seed, truth = rng.lognormal(0, 1, (2, 5, 4, 6)) * (rng.random((5, 4, 6)) < 0.5)
    margins, axes = [truth.sum((1, 2)), truth.sum((0, 2)), truth.sum(1).T], [0, 1, (2, 0)]
    assert_same(jm.ipf(BCOO.fromdense(seed), margins, axes), jm.ipf(seed, margins, axes))


def test_derivatives_are_those_of_the_dense_fit():
    cells = np.nonzero(LIVE)

    def loss(x, stored):
        seed = BCOO((x[0], np.transpose(cells)), shape=LIVE.shape)
        truth = jnp.zeros(LIVE.shape).at[cells].set(x[1])
        fit = jm.ipf(seed if stored else seed.todense(), [truth.sum(1), truth.sum(0)], throw=False)
        values = fit.table.data if stored else fit.table[cells]
        return WEIGHT[cells] @ values**2 + jnp.sin(fit.multipliers[1][:3]).sum()

    x = np.array([SEED[cells], TRUTH[cells]])

    def derivatives(stored):
        return jax.jit(lambda x: jax.jvp(jax.grad(lambda x: loss(x, stored)), (x,), (x**2,)))(x)

    np.testing.assert_allclose(derivatives(True), derivatives(False), rtol=1e-7, atol=1e-8)


def test_errors_are_those_of_the_dense_fit():
    negative, short = SEED.copy(), MARGINS[0].copy()
    negative[0, 4], short[[0, 5]] = -1, (short[0] - 1, 1)
    for seed, margins, options in [
        (negative, MARGINS, {}),
        (SEED, [short, MARGINS[1]], {}),
        (SEED, [MARGINS[0], 2 * MARGINS[1]], {}),
        (SEED, MARGINS, {"lower": np.full(SEED.shape, 0.01)}),
    ]:
        with pytest.raises(jm.InputError) as dense:
            jm.ipf(seed, margins, **options)
        with pytest.raises(dense.type) as found:
            jm.ipf(sparse.csr_array(seed), margins, **options)
        assert str(found.value) == str(dense.value)


def test_a_table_too_large_to_be_dense_with_one_full_row():
    size, random = 200_000, np.random.default_rng(1)
    origins = np.r_[np.zeros(size - 1, int), np.arange(size)]
    cells = origins, np.r_[np.arange(1, size), np.arange(size)]
    seed, truth = (sparse.csr_array((x, cells)) for x in random.uniform(1, 2, (2, len(origins))))
    # These cells form a tree, so the margins alone decide them.
    fit = jm.ipf(seed, [truth.sum(1), truth.sum(0)])
    assert abs(fit.table - truth).max() < 2e-13 * truth.sum()


def test_a_nearly_empty_dense_matrix_is_fitted_from_its_open_cells(monkeypatch):
    seed, truth = (np.kron(np.eye(40), x) for x in (SEED, TRUTH))
    monkeypatch.setattr(_routes, "SPARSE_FROM", seed.size)
    monkeypatch.setattr(_routes, "is_swept", None)
    wanted = np.kron(np.eye(40), jm.ipf(SEED, MARGINS).table)
    margins = truth.sum(1), truth.sum(0)
    np.testing.assert_allclose(jm.ipf(seed, margins).table, wanted, rtol=1e-10)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(jm.sinkhorn(-np.log(seed), *margins).table, wanted, rtol=1e-10)
