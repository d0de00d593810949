import runpy
from pathlib import Path

import jax
import numpy as np

from jaxmig import projection

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_float32_misplaces_few_of_the_real_migrants(data, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    precision = runpy.run_path(str(BENCHMARKS / "precision.py"))
    for name, case in precision["models"](data).items():
        share, _ = precision["error"](*case)
        assert 0 < share < 2e-4, name


def test_stocks_get_their_ages_although_float32_rounds_their_totals():
    random = np.random.default_rng(0)
    truth = random.uniform(1e3, 1e4, (3, 3, 2, 9)) * (1 + 50 * np.eye(3))[..., None, None]
    stocks, population = truth.sum(3), truth.sum(0)
    earlier, none = np.stack([stocks.transpose(2, 0, 1)] * 2), np.zeros((1, 2, 3, 3))
    past = projection.PastMoves(
        (2015, 2020), earlier, 0 * earlier[..., 0], *[none] * 5, none[..., 0]
    )
    with jax.enable_x64(False):
        rates = np.full(population.shape, 0.95), np.ones(9)
        found = projection.ages_of_stocks(stocks, population, *rates, past, 2020, 5, True)
    np.testing.assert_allclose(found.sum(3), stocks, rtol=2e-5)
    np.testing.assert_allclose(found.sum(0), population, rtol=2e-5)
