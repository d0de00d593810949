import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmig as jm


def test_thirds():
    for rounding in (jm.round_table, jax.jit(jm.round_table)):
        table = np.asarray(rounding(np.full((3, 3), 1 / 3)))
        assert set(table.ravel()) == {0, 1}
        assert table.sum(0).tolist() == table.sum(1).tolist() == [1, 1, 1]


@given(st.integers(0, 2**32 - 1))
def test_whole_margins_are_kept(seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, 10 ** rng.integers(1, 10), (7, 5)) * (rng.random((7, 5)) < 0.7)
    fitted = np.asarray(jm.ipf(1.0 * (truth > 0), [truth.sum(1), truth.sum(0)]).table)
    table = np.asarray(jm.round_table(fitted))
    assert (table == np.rint(table)).all() and (np.abs(table - fitted) < 1).all()
    assert (table.sum(0) == truth.sum(0)).all() and (table.sum(1) == truth.sum(1)).all()


def test_it_is_the_nearest_rounding():
    table = np.random.default_rng(0).random((3, 3))
    choices = (np.reshape(bits, (3, 3)) for bits in itertools.product((0, 1), repeat=9))
    allowed = [
        x for x in choices if all((np.abs((x - table).sum(a)) < 1).all() for a in (0, 1, None))
    ]
    nearest = min(allowed, key=lambda x: np.abs(x - table).sum())
    np.testing.assert_array_equal(jm.round_table(table), nearest)


def test_three_dimensions():
    table = np.asarray(jm.round_table(np.full((2, 2, 2), 0.25)))
    assert all((table.sum(axes) == 1).all() for axes in [(0, 1), (0, 2), (1, 2)])
    parity = np.indices((2, 2, 2)).sum(0) % 2 / 2
    with pytest.raises(jm.InfeasibleError, match="No rounding"):
        jm.round_table(parity)
