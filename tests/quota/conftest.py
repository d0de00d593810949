import numpy as np
import pytest

import jaxmig as jm


@pytest.fixture(scope="session")
def paper():
    """The population, preferences and quotas of Willekens (2022)."""
    six = jm.datasets.six_regions()
    return six.population.values, six.preferences.values, six.quota.values


@pytest.fixture(scope="session")
def world():
    """Makes six mobile regions, with zero preferences, a closed border and an open one."""

    def make(seed, corridors=False):
        rng = np.random.default_rng(seed)
        population = rng.uniform(50, 150, 6)
        weights = rng.uniform(size=(6, 6)) * (rng.uniform(size=(6, 6)) > 0.2) + np.eye(6)
        quota = rng.uniform(0, 25, (6, 6)) if corridors else rng.uniform(0, 110, 6)
        quota[..., 2], quota[..., 3] = 0, np.inf
        return population, weights / weights.sum(1, keepdims=True), quota

    return make
