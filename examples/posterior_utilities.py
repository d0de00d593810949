"""The posterior of utilities, sampled through the allocation under quotas.

Under the lottery, somebody who is turned away looks like somebody who wanted to stay. So the
likelihood has a second, far lower peak, at which moving is cheap and most people apply in vain.
A chain that starts near it never leaves, and on its own it looks healthy. The remedy is to find
the best of several starts first, and to sample from there.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxmig as jm
from jaxmig.calibration import multinomial_loss

POPULATION = np.array([4e6, 3e6, 2e6, 1e6])
QUOTA = np.array([np.inf, np.inf, 60_000, 30_000])
TRUE = {"cost": 4.0, "pull": np.array([0.3, 1.0, 1.5])}


def preferences(model):
    """Each region has a pull, the first one's being zero, and every move has a cost."""
    return jm.choice.logit(jnp.append(0, model["pull"]) - model["cost"] * (1 - np.eye(4)))


def loss(model, table):
    # With throw=False a wild step gives NaN, which the search and the sampler both reject.
    allocation = jm.allocate(POPULATION, preferences(model), QUOTA, throw=False)
    return multinomial_loss(table, jnp.where(allocation.converged, allocation.table, jnp.nan))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="200 draws a chain, not 1,000")
    draws = 200 if parser.parse_args().quick else 1000
    jax.config.update("jax_enable_x64", True)
    simulate, sample = jax.random.split(jax.random.key(0))
    table = jm.simulate_counts(simulate, POPULATION, preferences(TRUE), QUOTA).table
    starts = {"cost": np.arange(1.0, 7), "pull": np.linspace([3.0] * 3, [0.0] * 3, 6)}
    fit = jm.calibrate(
        {"cost": 1.0, "pull": np.zeros(3)},
        loss,
        table,
        priors={"cost": (0, 5), "pull": (0, 5)},
        starts=starts,
        draws=draws,
        key=sample,
    )
    print("The loss that each start reached:", np.round(fit.start_losses, 1))
    columns = ["posterior_mean", "posterior_lower", "posterior_upper", "r_hat", "ess_bulk"]
    summary = jm.tables.estimates(fit)[columns].assign(true=np.hstack(list(TRUE.values())))
    print(summary.round(3).to_string())
    print("Divergent transitions:", fit.posterior.sample_stats["diverging"].sum())


if __name__ == "__main__":
    main()
