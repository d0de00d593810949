import numpy as np
import pytest

import jaxmig as jm
from jaxmig.schedules import gross_migraproduction_rate, impose_profile, median_age


def test_gross_migraproduction_rate():
    assert gross_migraproduction_rate([0.1, 0.2, 0.3], [1, 4, 5]) == pytest.approx(2.4)


def test_proportionate_and_population_weighted():
    np.testing.assert_allclose(impose_profile(60, [1, 2, 3]), [10, 20, 30])
    np.testing.assert_allclose(impose_profile(24, [1, 2, 3], width=[1, 4, 5]), [1, 8, 15])
    np.testing.assert_allclose(impose_profile(60, [1, 2, 3], [400, 100, 0]), [40, 20, 0])


def test_migrants_need_someone_at_risk():
    with pytest.raises(jm.InputError, match="zero at every age"):
        impose_profile(60, [1, 2, 0], [0, 0, 5])
    with pytest.raises(jm.InputError, match="disagree"):
        impose_profile(60, [1, 2, 0], [1, 1])


def test_median_age():
    medians = median_age([[10, 10, 20], [0, 8, 0], [30, 0, 10], [0, 0, 0]], [0, 5, 10, 30])
    np.testing.assert_allclose(medians, [10, 7.5, 10 / 3, np.nan])
