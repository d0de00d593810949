import jax
import numpy as np
import pytest
from scipy import stats

import jaxmig as jm
from jaxmig.flows import _intervals

KEY = jax.random.key(0)
START, END = np.array([[9000, 1], [500, 7000]]), np.array([[8000, 1001], [500, 7000]])


def test_the_interval_is_the_error_models_closed_form(monkeypatch):
    # With errors that last, the increase of a stock is its true value times the log-normal factor.
    monkeypatch.setattr(_intervals, "BLOCK", 12_000)
    options = {"method": "difference", "error": 0.2, "correlation": 1, "chunk_size": 1000}
    bounds = jm.flows.flow_intervals(KEY, START, END, replicates=4000, **options)
    spread = np.sqrt(np.log1p(0.2**2))
    expected = 1000 * stats.lognorm.ppf([0.05, 0.5, 0.95], spread, scale=np.exp(-(spread**2) / 2))
    got = [table[0, 1] for table in (bounds.lower, bounds.median, bounds.upper)]
    np.testing.assert_allclose(got, expected, rtol=0.02)
    assert bounds.upper[1, 0] == 0


def test_chunks_change_nothing_and_progress_is_reported():
    seen, options = [], {"replicates": 7, "method": "difference"}
    whole = jm.flows.flow_intervals(KEY, START, END, **options)
    parts = jm.flows.flow_intervals(
        KEY, START, END, chunk_size=3, progress=lambda *x: seen.append(x), **options
    )
    np.testing.assert_array_equal(whole.upper, parts.upper)
    assert seen == [(3, 7), (6, 7), (7, 7)] and whole.upper[1, 0] > 0


@pytest.mark.parametrize(
    "bad", [{"replicates": 1}, {"error": -1}, {"level": 90}, {"correlation": 2}]
)
def test_bad_options_are_named(bad):
    with pytest.raises(jm.InputError, match=next(iter(bad))):
        jm.flows.flow_intervals(KEY, START, END, **bad)
