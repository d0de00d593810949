import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmig as jm
from jaxmig.calibration import poisson_loss

EXAMPLE = Path(__file__).parents[2] / "examples" / "gradient_calibration.py"


@pytest.mark.parametrize("study", ["decision_from_ages", "schedule_from_a_census"])
def test_the_truth_is_recovered_within_small_errors(study):
    fit, truth = runpy.run_path(str(EXAMPLE))[study](np.random.default_rng(0))
    for name in fit.names:
        estimate, error, value = (getattr(x, name) for x in (fit.model, fit.standard_errors, truth))
        assert abs(estimate - value) < 3 * error < 0.3 * value


def test_what_an_age_profile_cannot_tell_apart_is_flagged():
    def emigrants(decision):
        return 1e6 * jnp.diff(decision.emigrated(np.arange(15.0, 51)))

    fit = jm.calibrate(
        jm.agents.StagedDecision(0.7, 19.0, 3.0, 0.2, 0.1, 1.0),
        lambda decision, seen: poisson_loss(seen, emigrants(decision)),
        emigrants(jm.agents.StagedDecision(0.8, 18.0, 2.0, 0.25, 0.1, 0.7)).round(),
        positive=["attitude_share", "attitude_sd", "planning_rate", "abandon_rate"],
    )
    flagged = jm.tables.estimates(fit).query("not identified").index
    assert flagged.tolist() == ["attitude_share", "planning_rate", "abandon_rate"]
