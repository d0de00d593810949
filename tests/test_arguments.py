"""An argument of the wrong kind is refused at once and by name, and a first use costs one trace."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental import sparse
from scipy.sparse import csr_array

import jaxmig as jm

ONES, SHARES, MASK = np.ones(3), np.full((3, 3), 1 / 3), np.array([True, False, True])
TAKERS = {
    "margins": lambda x: jm.ipf(SHARES, x),
    "init": lambda x: jm.ipf(SHARES, [ONES, ONES], init=[x, x]),
    "cost": lambda x: jm.sinkhorn(x, ONES, ONES),
    "seed": lambda x: jm.fit_net(x, 0 * ONES),
    "preferences": lambda x: jm.allocate(ONES, x, ONES),
    "blocs": lambda x: jm.allocate(ONES, SHARES, ONES, blocs=x),
    "start": lambda x: jm.flows_from_stocks([x, x], SHARES),
    "mask": lambda x: jm.fit_gravity(SHARES, SHARES[..., None], mask=x),
    "clusters": lambda x: jm.fit_gravity(SHARES, SHARES[..., None], clusters=x),
    "population": lambda x: jm.simulate_counts(jax.random.key(0), x, SHARES, ONES),
}


@pytest.mark.parametrize("name", TAKERS)
def test_a_sparse_array_where_a_dense_one_is_needed(name):
    matrix = csr_array(SHARES)
    for given in (matrix, *(x.from_scipy_sparse(matrix) for x in (sparse.BCOO, sparse.BCSR))):
        with pytest.raises(jm.InputError, match=f"`{name}` is a sparse array"):
            TAKERS[name](given)


@pytest.mark.parametrize(
    "options",
    [
        {"at_most": [False, MASK]},
        {"at_most": np.array([MASK, MASK])},
        {"at_most": MASK},
        {"at_most": "no"},
        {"rescale": MASK},
        {"open_zeros": SHARES > 0},
        {"tol": ONES / 10},
        {"max_steps": ONES},
        {"axes": [MASK[:2], 1]},
    ],
)
def test_an_array_where_one_value_is_needed(options):
    with pytest.raises(jm.InputError, match=f"`{next(iter(options))}"):
        jm.ipf(SHARES, [ONES, ONES], **options)


def test_the_same_in_other_verbs():
    with pytest.raises(jm.InputError, match="`may_stay`"):
        jm.allocate(ONES, SHARES, ONES, may_stay=MASK)
    with pytest.raises(jm.InputError, match="`rule`"):
        jm.allocate(ONES, SHARES, ONES, rule=MASK)
    with pytest.raises(jm.InputError, match="`adjust`"):
        jm.fit_net(SHARES, 0 * ONES, adjust=MASK)


@pytest.mark.parametrize("imports", ["jax, jaxmig as jm", "jaxmig as jm, jax"])
def test_a_function_that_first_touches_the_library_is_traced_once(imports):
    script = f"""
import sys, {imports}
traces = []

@jax.jit
def first(x):
    traces.append([getattr(jm, name) for name in set(jm.__all__) - {{"io", "plot"}}])
    return x

first(1.0), first(2.0)
assert len(traces) == 1
ours = [module for name, module in sys.modules.items() if name.startswith("jaxmig")]
assert not [x for m in ours for x in vars(m).values() if isinstance(x, jax.core.Tracer)]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
