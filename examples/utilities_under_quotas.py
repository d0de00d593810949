"""What people want, told apart from what quotas allow, on simulated moves.

Rich regions draw more applicants than they admit, so the moves understate the pull of income.
A plain logit is biased by that; utilities fitted through the allocation are not.
"""

import argparse

import jax
import numpy as np

import jaxmig as jm

TRUE = {"move": -5.0, "log distance": -0.8, "income gap": 1.0, "same language": 0.7}
REGIONS = 24


def world(random):
    """Populations, covariates, and quotas that admit a third of the applicants to rich regions."""
    population = np.round(random.lognormal(13, 0.7, REGIONS))
    income, language = random.normal(0, 0.8, REGIONS), random.integers(0, 5, REGIONS)
    position = random.uniform(0, 5, (REGIONS, 2))
    move = 1 - np.eye(REGIONS)
    distance = np.linalg.norm(position[:, None] - position, axis=-1) + np.eye(REGIONS)
    terms = [move, np.log(distance), income - income[:, None], language == language[:, None]]
    covariates = np.stack(terms, -1) * move[..., None]
    preferences = np.asarray(jm.choice.logit(covariates @ np.array(list(TRUE.values()))))
    applications = population @ (preferences * move)
    quota = np.where(income > np.quantile(income, 2 / 3), np.round(applications / 3), np.inf)
    return population, covariates, preferences, quota


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 simulated tables, not 200")
    replicates = 10 if parser.parse_args().quick else 200
    jax.config.update("jax_enable_x64", True)
    population, covariates, preferences, quota = world(np.random.default_rng(0))
    plain, through = [], []
    for key in jax.random.split(jax.random.key(0), replicates):
        table = jm.simulate_counts(key, population, preferences, quota).table
        plain.append(jm.calibration.fit_logit(table, covariates))
        through.append(jm.calibration.fit_utilities(table, covariates, quota))

    truth = np.array(list(TRUE.values()))
    print(f"{replicates} simulated tables: the mean estimate, and how often its 95% interval holds")
    print(f"{'':<16}{'true':>7}{'plain logit':>18}{'through allocate':>19}")
    for k, term in enumerate(TRUE):
        line = f"{term:<16}{truth[k]:>7.3f}"
        for fits in (plain, through):
            estimates = np.array([fit.coefficients for fit in fits])[:, k]
            errors = np.array([fit.standard_errors for fit in fits])[:, k]
            covered = np.mean(np.abs(estimates - truth[k]) <= 1.96 * errors)
            line += f"{estimates.mean():>12.3f}{covered:>6.0%} "
        print(line)


if __name__ == "__main__":
    main()
