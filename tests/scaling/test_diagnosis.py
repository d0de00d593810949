import jax
import numpy as np
import pandas as pd
import pytest

import jaxmig as jm

ONES = np.ones((2, 2))


@pytest.mark.parametrize(
    ("seed", "margins", "options", "message"),
    [
        (ONES, [[4, 6], [5, 6]], {}, r"sums to 10 and `margins\[1\]` to 11"),
        (ONES, [[4e9, 6e9], [4e9, 6e9 + 1]], {}, "10,000,000,000 and .* 10,000,000,001"),
        ([[0, 1], [0, 1]], [[1, 1], [1, 1]], {}, "column 0 cannot be filled"),
        (np.eye(2), [[1, 2], [2, 1]], {}, "infeasible.*zeros"),
        (ONES, [[5, 5], [5, 5]], {"upper": 2}, "asks for 5.*ceilings.*at most 4"),
        (ONES, [[5, 5], [4, 5]], {"at_most": (False, True)}, "allow only 9"),
    ],
)
def test_infeasible_margins_are_named(seed, margins, options, message):
    with pytest.raises(jm.InfeasibleError, match=message):
        jm.ipf(seed, margins, **options)


@pytest.mark.parametrize("excess", [1, 1e-6])
def test_a_group_of_rows_that_cannot_be_filled_is_found_in_few_steps(excess):
    seed = np.random.default_rng(0).uniform(1, 2, (7, 5))
    seed[[1, 4], 2:] = 0
    margins = [[3, 2, 3, 3, 2 + excess, 3, 3], [2, 2, 5, 5, 5 + excess]]
    with pytest.raises(jm.InfeasibleError, match="rows 1, 4 cannot be filled"):
        jm.ipf(seed, margins)
    assert jm.ipf(seed, margins, throw=False).steps < 150


def test_overlapping_margins_that_cannot_all_hold():
    same, axes = np.array([[9.0, 1], [1, 9]]), [(0, 1), (0, 2), (1, 2)]
    with pytest.raises(jm.InfeasibleError, match="infeasible"):
        jm.ipf(np.ones((2, 2, 2)), [same, same, 10 - same], axes)
    with pytest.raises(jm.InfeasibleError, match="disagree at axis 0 position"):
        jm.ipf(np.ones((2, 2, 2)), [same, np.array([[9.0, 2], [1, 8]]), same], axes)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1])
def test_bad_values_are_placed(bad):
    with pytest.raises(jm.InputError, match=r"`seed`.*row 1, column 0"):
        jm.ipf([[1, 1], [bad, 1]], [[1, 1], [1, 1]])
    with pytest.raises(jm.InputError, match=r"`margins\[1\]`.*column 1"):
        jm.ipf(ONES, [[1, 1], [1, bad]])
    with pytest.raises(jm.InputError, match="`epsilon`"):
        jm.sinkhorn(ONES, [1, 1], [1, 1], epsilon=bad)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((ONES, [[1, 1], [1, 1, 0]]), {}, r"`margins\[1\]` has shape \(3,\).*column: 2"),
        ((ONES, [[1, 1]]), {}, "`axes`"),
        ((ONES, [[1, 1]], [2]), {}, r"`axes\[0\]`"),
        ((ONES, [[1, 1], [1, 1]]), {"upper": [1, 2, 3]}, "`upper` has shape"),
        ((ONES, [[1, 1], [1, 1]]), {"init": [[0, 0]]}, "`init`"),
        ((ONES, [[1, 1], [1, 1]]), {"tol": 0}, "`tol`"),
        ((pd.DataFrame(ONES), [[1, 1], [1, 1]]), {}, "jaxmig.tables"),
        (([[1, 1], [1]], [[1, 1], [1, 1]]), {}, "`seed` is not a rectangular"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.ipf(*arguments, **options)


def test_running_out_of_steps_is_an_error():
    with pytest.raises(jm.ConvergenceError, match=r"after 1 steps.*max_steps"):
        jm.ipf([[100, 1], [1, 100]], [[1, 2], [2, 1]], max_steps=1)


def test_failures_raise_under_jit_and_grad():
    def corner(seed):
        return jm.ipf(seed, [[1, 2], [2, 1]]).table[0, 0]

    for transformed in (jax.jit(corner), jax.jit(jax.grad(corner))):
        with pytest.raises(RuntimeError, match="infeasible"):
            transformed(np.eye(2)).block_until_ready()
    with pytest.raises(jm.JaxmigError, match="infeasible"):
        jax.grad(corner)(np.eye(2))


@pytest.mark.parametrize(
    ("margins", "axes"), [([[1, 1], None], None), ({0: [1, 1], 1: [1, 1]}, None), ([[1, 1]], 0)]
)
def test_margins_and_axes_must_be_lists(margins, axes):
    with pytest.raises(jm.InputError, match="must be a list"):
        jm.ipf(np.ones((2, 2)), margins, axes)
