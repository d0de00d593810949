"""200 countries × 2 sexes × 21 ages × 16 periods under `hmean`, against dense matrices in NumPy."""

import sys

import dense_projection
import jax
import numpy as np
from harness import DATA, against_target, heading, process, timed
from threadpoolctl import threadpool_limits

import jaxmig as jm

SCENARIOS = 1000


def world():
    """The real countries from 2020, with the flows of 2015-20 and WPP 2019's medium rates."""
    flows = jm.io.read_flows(DATA / "flows" / "abel_cohen.csv.gz").sel(year0=2015)
    countries = flows["origin"][flows.sum("destination") > 0].to_numpy()
    wpp = jm.io.read_wpp(DATA / "wpp2019").sel(region=countries, year0=slice(2020, 2095))
    death_rates, ages = wpp["death_rate"].to_numpy(), wpp["mortality_age"].to_numpy()
    people = wpp["population"].sel(year=[2015, 2020]).to_numpy()
    return {
        "population": people[1],
        "survival": np.asarray(jm.multistate.survival_ratios(death_rates, ages)),
        "fertility": wpp["fertility"].to_numpy(),
        "sex_ratio": wpp["sex_ratio"].to_numpy(),
        "flows": flows.sel(origin=countries, destination=countries).to_numpy(),
        "exposure": 2.5 * people.sum((0, 2, 3)),
    }, (wpp["area"] == "Europe").to_numpy()


def many_scenarios():
    """Each has its own path of emigration rates for every country."""
    inputs, _ = world()
    steps = np.random.default_rng(0).normal(0, 0.1, (SCENARIOS, 16, 200, 1))

    def totals(emigration):
        return jm.project(**inputs, emigration=emigration).aged()

    quantiles = jm.projection.ensemble(totals, np.exp(steps.cumsum(1))).quantiles
    assert np.isfinite(quantiles).all()


def speed():
    inputs, europe = world()
    profile = np.asarray(jm.RogersCastro.standard().grouped(np.arange(0, 110, 5)))
    # Solves of this size are slower on several threads.
    with threadpool_limits(1):
        dense = timed(
            lambda: dense_projection.project(**inputs, profile=profile, scenario="hmean"), 0
        )
    ours = timed(lambda: jm.project(**inputs))
    gap = np.abs(ours.result.population - dense.result[0]).sum((2, 3)) / dense.result[0].sum((2, 3))
    assert gap.max() < 1e-8
    print(f"  NumPy, dense matrices: {dense}\n  jaxmig.project: {ours}")
    print(f"  largest difference, as a share of a country's population: {gap.max():.1e}")
    against_target("speed-up", dense.warm / ours.warm, at_least=20)

    def europe_in_2100(rates, inputs):
        flows = rates * inputs["exposure"][:, None]
        return jm.project(**inputs | {"flows": flows}, throw=False).aged()[-1] @ europe

    arguments = jax.device_put((inputs["flows"] / inputs["exposure"][:, None], inputs))
    forward, backward = jax.jit(europe_in_2100), jax.jit(jax.value_and_grad(europe_in_2100))
    value, gradient = timed(lambda: forward(*arguments)), timed(lambda: backward(*arguments))
    assert np.isfinite(gradient.result[1]).all()
    print(f"  Europe's population in 2100: {value}\n  with its 39,800 derivatives: {gradient}")
    against_target("gradient over projection", gradient.warm / value.warm, at_most=5)


def memory():
    seconds, megabytes = process(__file__, "many_scenarios")
    print(
        f"  {SCENARIOS:,} scenarios in a new process, with reading and compiling: {seconds:.0f} s"
    )
    against_target("peak memory", megabytes / 1000, at_most=2, unit="GB")


def main():
    heading("Projection: 200 countries, 2 sexes, 21 ages, 16 periods, hmean")
    speed()
    memory()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, memory, many_scenarios)}
    (parts[sys.argv[1]] if sys.argv[1:] else main)()
