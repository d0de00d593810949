import jax
import numpy as np
import pytest

import jaxmig as jm
from jaxmig._batching import batch_map


@pytest.mark.parametrize("chunk_size", [None, 1, 3, 9])
def test_any_chunk_size_gives_vmaps_result(chunk_size):
    batch = {"x": np.arange(14.0).reshape(7, 2)}
    result = jax.jit(
        lambda b: batch_map(lambda m: m["x"].sum(), b, chunk_size=chunk_size, devices=1)
    )(batch)
    np.testing.assert_array_equal(result, batch["x"].sum(1))


@pytest.mark.parametrize("bad", [{"devices": 99}, {"devices": "some"}, {"chunk_size": 0}])
def test_bad_options_are_named(bad):
    with pytest.raises(jm.InputError, match=next(iter(bad))):
        batch_map(abs, np.ones(3), **bad)
