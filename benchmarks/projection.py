"""200 countries × 2 sexes × 21 ages × 16 periods under `hmean`, against our own NumPy version."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import dense_projection
import jax
import numpy as np
from harness import DATA, against_target, heading, in_turn, process, timed
from threadpoolctl import threadpool_limits

import jaxmig as jm

SCENARIOS = 1000
RELEASE = "79990c1"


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


def scenarios(count):
    """A function that projects scenarios, each with its own emigration rates for every country."""
    inputs, _ = world()
    steps = np.random.default_rng(0).normal(0, 0.1, (count, 16, 200, 1))

    def totals(emigration):
        return jm.project(**inputs, emigration=emigration).aged()

    return lambda: jm.projection.ensemble(totals, np.exp(steps.cumsum(1))).quantiles


def many_scenarios():
    assert np.isfinite(scenarios(SCENARIOS)()).all()


def against_release():
    """The same script on both versions, each in a new process, with reading and compiling."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "jaxmig"]
        packed = subprocess.run(archive, capture_output=True)
        if packed.returncode:
            print(f"  The comparison with release {RELEASE} needs a git clone.")
            return None
        subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
        with mock.patch.dict(os.environ, PYTHONPATH=folder):
            return process(__file__, "many_scenarios")[0]


def by_birthplace():
    """Dense stocks, so that every group has all three kinds of move, each by sex."""
    inputs, europe = world()
    people, exposure, flows = (inputs.pop(name) for name in ("population", "exposure", "flows"))
    rng, size = np.random.default_rng(0), len(people)
    shares = (flows + flows.mean()) / (flows + flows.mean()).sum(0) * 0.1 + 0.9 * np.eye(size)
    outward, returning, onward, pull = rng.uniform(0.8, 1.2, (4, size, size, 2))
    rates = jm.projection.BirthplaceRates(
        outward * (flows / exposure[:, None])[..., None],
        0.025 * returning,
        0.003 * onward,
        pull / size,
    )
    arguments = jax.device_put((rates, inputs | {"stocks": shares[..., None, None] * people}))

    def foreign_born_in_2100(rates, inputs):
        result = jm.projection.project_by_birthplace(**inputs, rates=rates, throw=False)
        return result.foreign_born[-1].sum((1, 2)) @ europe

    gradient = jax.jit(jax.value_and_grad(foreign_born_in_2100))
    return (
        lambda: jm.projection.project_by_birthplace(**arguments[1], rates=arguments[0]),
        lambda: gradient(*arguments),
    )


def birthplace_once():
    assert by_birthplace()[0]().converged.all()


def birthplace_gradient():
    assert np.isfinite(by_birthplace()[1]()[1].outward).all()


def birthplace_speed():
    inputs, _ = world()
    plain, whole, gradient = in_turn(
        lambda: jm.project(**inputs), *by_birthplace(), rounds=2, repeats=2
    )
    print(f"  plain: {plain}\n  by birthplace: {whole}\n  with the gradient: {gradient}")
    against_target("by birthplace over plain", whole.warm / plain.warm, at_most=40)
    against_target("gradient over projection", gradient.warm / whole.warm, at_most=5)


def speed():
    inputs, europe = world()
    profile = np.asarray(jm.RogersCastro.standard().grouped(np.arange(0, 110, 5)))

    def textbook():
        # Solves of this size are slower on several threads.
        with threadpool_limits(1):
            return dense_projection.project(**inputs, profile=profile, scenario="hmean")

    dense, ours = in_turn(textbook, lambda: jm.project(**inputs), rounds=3, repeats=1)
    gap = np.abs(ours.result.population - dense.result[0]).sum((2, 3)) / dense.result[0].sum((2, 3))
    assert gap.max() < 1e-8
    print(f"  our own NumPy version, with dense matrices: {dense}\n  jaxmig.project: {ours}")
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
    if before := against_release():
        print(f"  release {RELEASE}: {before:.0f} s")
        against_target("speed-up", before / seconds, at_least=3)
    for part, most in (("birthplace_once", 2), ("birthplace_gradient", 4)):
        against_target(
            f"{part}, peak memory", process(__file__, part)[1] / 1000, at_most=most, unit="GB"
        )


def main():
    heading("Projection: 200 countries, 2 sexes, 21 ages, 16 periods, hmean")
    speed()
    birthplace_speed()
    memory()


if __name__ == "__main__":
    parts = (speed, memory, many_scenarios, birthplace_speed, birthplace_once, birthplace_gradient)
    parts = {part.__name__: part for part in parts}
    (parts[sys.argv[1]] if sys.argv[1:] else main)()
