import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr

import jaxmig as jm
from jaxmig import tables

NAMES = ["North", "South", "West"]
CELLS = np.array([[0, 0.05, 0.01], [0.2, 0, 0.02], [0.03, 0.1, 0]])
RATES = pd.DataFrame(CELLS, NAMES, NAMES).iloc[:, ::-1]
Q = CELLS - np.diag(CELLS.sum(1))


def test_from_counts_to_probabilities_and_back():
    exposure = pd.Series([400, 200, 100], NAMES[::-1])
    rates = tables.occurrence_exposure_rates(RATES.mul(exposure, axis=0), exposure)
    five = tables.transition_probabilities(rates, 5)
    np.testing.assert_allclose(five, scipy.linalg.expm(5 * Q))
    np.testing.assert_allclose(tables.rescale_probabilities(five, 5), scipy.linalg.expm(Q))
    years = tables.sojourn_times(rates, 5, mortality=dict.fromkeys(NAMES, 0.6))
    np.testing.assert_allclose(years.sum("destination"), (1 - np.exp(-3)) / 0.6)


def test_clipping_is_reported_and_errors_name_regions():
    chain = pd.DataFrame([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], NAMES, NAMES)
    with pytest.raises(jm.InputError, match="origin North, destination West"):
        tables.transition_rates(chain, 5)
    assert "off by at most 0.005" in tables.transition_rates(chain, 5, clip=True).notes[0]


def test_components_and_pool():
    parts = tables.generation_distribution(RATES)
    pool = tables.migrant_pool(parts["generation"], {"West": 3, "North": 1, "South": 1})
    np.testing.assert_allclose(pool.sel(origin="North"), [0, 0.015, 0.045])


def test_life_table_and_stable_population():
    ages = {"age": [0, 5, 10]}
    rates = xr.DataArray([CELLS] * 3, ages | {"origin": NAMES, "destination": NAMES})
    life = tables.life_table(rates, 0.02)
    np.testing.assert_allclose(life["expectancy_by_birthplace"].sum("residence"), 50)
    stable = tables.stable_population(rates, 0.0, xr.DataArray([0.1] * 3, ages))
    # Without deaths, λ = 1 + (1 + 1) × 5 × 0.1 / 2, wherever people live.
    assert float(stable["growth_factor"]) == pytest.approx(1.5)
    shares = stable["distribution"].sum("age").to_numpy()
    np.testing.assert_allclose(shares @ Q, 0, atol=1e-12)
