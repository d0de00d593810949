"""Recover behaviour from its traces, by differentiating the models that lie between.

First the rates of the staged decision, from the ages at which a simulated cohort emigrated. Then a
migration schedule, from nothing but the population by age ten years later. `--quick` leaves
out the second, which takes longer to compile.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmig as jm
from jaxmig.calibration import poisson_loss

jax.config.update("jax_enable_x64", True)


def show(title, fit, truth):
    table = jm.tables.estimates(fit)[["estimate", "standard_error"]]
    table["truth"] = [float(getattr(truth, name)) for name in fit.names]
    print(f"\n{title} ({fit.steps} steps)\n{table.to_string(float_format='{:.4g}'.format)}")


def decision_from_ages(random):
    def emigrants(decision):
        return 1_000_000 * jnp.diff(decision.emigrated(jnp.arange(15.0, 51)))

    truth = jm.agents.StagedDecision(0.8, 18.0, 2.0, 0.25, 0.1, 0.7)
    fit = jm.calibrate(
        jm.agents.StagedDecision(0.8, 20.0, 3.0, 0.15, 0.05, 1.2),
        lambda decision, seen: poisson_loss(seen, emigrants(decision)),
        random.poisson(emigrants(truth)),
        positive=["attitude_sd", "planning_rate", "abandon_rate", "departure_rate"],
        # An age profile cannot tell those who never thought of leaving from those who gave up.
        frozen="attitude_share",
    )
    return fit, truth


def schedule_from_a_census(random):
    ages = np.arange(0, 85, 5)
    population = np.outer([3e6, 1e6], np.exp(-ages / 50))[:, None].repeat(2, axis=1)
    survival = np.broadcast_to(np.exp(-0.002 * np.exp(ages / 16)), population.shape)
    fertility = np.outer([0.09, 0.06], (ages >= 15) & (ages < 45))
    flows = np.array([[0, 4e6], [2e5, 0]])

    def census(schedule):
        options = {"periods": 2, "scenario": "cemr", "schedule": schedule, "throw": False}
        projection = jm.project(population, survival, fertility, flows, **options)
        return jnp.where(projection.converged.all(), projection.population[-1], jnp.nan)

    truth = jm.RogersCastro(0.015, 0.08, 0.06, 0.13, 23, 0.3, 0.002)
    fit = jm.calibrate(
        jm.RogersCastro.standard(),
        lambda schedule, seen: poisson_loss(seen, census(schedule)),
        random.poisson(census(truth)),
        positive=["a1", "alpha1", "alpha2", "lambda2", "c"],
        # The flows set the level of migration, so the schedule gives only its shape.
        frozen="a2",
    )
    return fit, truth


if __name__ == "__main__":
    random = np.random.default_rng(0)
    show("The staged decision, from an age profile", *decision_from_ages(random))
    if "--quick" not in sys.argv:
        show("A schedule, through the projection", *schedule_from_a_census(random))
