"""The walk and life histories in 200 countries, against vectorised NumPy."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from first_calls import CLONE, RELEASE
from harness import DATA, against_target, heading, process, timed

import jaxmig as jm

KEY = jax.random.key(0)
AGES = np.arange(15.0, 51)


def world():
    """Persons, preferences, and quotas of 80% of the applications: the real 2015-20 flows."""
    from jaxmig import io
    from jaxmig.tables import select_period

    flows = select_period(io.read_flows(DATA / "flows" / "abel_cohen.csv.gz"), 2015)
    people = io.read_population(DATA / "world" / "demography.csv", 2015)
    people, flows = people.sel(region=flows.origin.values).values.round(), flows.values
    preferences = (flows + np.diag(people - flows.sum(1))) / people[:, None]
    return people.astype(int), preferences, 0.8 * flows.sum(0)


def scaled(size, people, preferences, quota):
    share = size / people.sum()
    sample = np.diff(np.round(np.cumsum(people) * share), prepend=0).astype(int)
    return sample, preferences, np.floor(quota * share)


def numpy_walk(rng, people, preferences, quota):
    """Draw a preference each, shuffle the applicants, and admit them in order."""
    origin = np.repeat(np.arange(len(people), dtype=np.int16), people)
    sums = np.cumsum(preferences, 1)
    sums /= sums[:, -1:]
    preference = np.empty_like(origin)
    for row, end, count in zip(sums, np.cumsum(people), people, strict=True):
        preference[end - count : end] = row.searchsorted(rng.random(count), side="right")
    queue = rng.permutation(np.flatnonzero(preference != origin))
    queue = queue[np.argsort(preference[queue], kind="stable")]
    wanted = preference[queue]
    turn = np.arange(len(queue)) - np.searchsorted(wanted, np.arange(len(people)))[wanted]
    admitted = queue[turn < quota[wanted]]
    residence = origin.copy()
    residence[admitted] = preference[admitted]
    return origin, preference, residence


def numpy_counts(rng, people, preferences, quota):
    applications = rng.multinomial(people, preferences)
    np.fill_diagonal(applications, 0)
    for j in np.flatnonzero(applications.sum(0) > quota):
        applications[:, j] = rng.multivariate_hypergeometric(applications[:, j], int(quota[j]))
    return applications + np.diag(people - applications.sum(1))


def numpy_histories(rng, people, utilities, decision, rates):
    """The same process, drawing at each stage only for those who reach it."""
    groups, regions = people.shape
    share, mean, sd, planning, abandon, departure = decision
    weights = np.exp(utilities) * (1 - np.eye(regions))
    sums = np.cumsum(weights, -1).reshape(-1, regions)
    sums = (sums / sums[:, -1:] + np.arange(len(sums))[:, None]).ravel()
    hazard = np.pad(np.cumsum(rates * np.diff(AGES), -1), ((0, 0), (1, 0)))
    origin = np.repeat(np.tile(np.arange(regions, dtype=np.int16), groups), people.ravel())
    moves, first = [], 0
    for g, count in enumerate(people.sum(1)):
        leaving = planning[g] + abandon[g]
        person = first + np.flatnonzero(rng.random(count) < share[g] * planning[g] / leaving)
        first, size = first + count, len(person)
        age = np.maximum(rng.normal(mean[g], sd[g], size), AGES[0])
        age += rng.exponential(1 / leaving, size) + rng.exponential(1 / departure[g], size)
        place = origin[person]
        while (observed := age < AGES[-1]).any():
            person, age, place = person[observed], age[observed], place[observed]
            row = g * regions + place.astype(int)
            chosen = sums.searchsorted(row + rng.random(len(row)), side="right") - row * regions
            moves.append((person, age, place, chosen))
            target = np.interp(age, AGES, hazard[g]) + rng.standard_exponential(len(age))
            age, place = np.interp(target, hazard[g], AGES), chosen
    return [np.concatenate(column) for column in zip(*moves, strict=True)]


def walk(inputs, rng):
    heading("The walk: 10 million persons, each with origin, preference and residence")
    sample = scaled(10**7, *inputs)
    ours = timed(lambda: jm.simulate(KEY, *sample).agents)
    peer = timed(lambda: numpy_walk(rng, *sample), repeats=5)
    movers = np.count_nonzero(ours.result.residence != ours.result.past_residence)
    print(f"  jaxmig: {ours}; {movers:,} move")
    print(f"  NumPy:  {peer}; {np.count_nonzero(peer.result[0] != peer.result[2]):,} move")
    against_target("speed-up", peer.warm / ours.warm, at_least=3)


def histories(inputs, rng):
    heading("A million life histories, from 15 to 50, two skills")
    people, preferences, _ = scaled(10**6, *inputs)
    skilled = people // 5
    cohort, decision = np.stack([people - skilled, skilled]), jm.agents.StagedDecision.willekens()
    utilities = np.stack([np.log(preferences + 1e-9)] * 2)
    fields, rates = [np.asarray(x) for x in jax.tree.leaves(decision)], decision.rates(AGES)
    ours = timed(lambda: jm.simulate_histories(KEY, cohort, utilities, decision).moves, repeats=49)
    peer = timed(lambda: numpy_histories(rng, cohort, utilities, fields, np.asarray(rates)), 49)
    print(f"  jaxmig: {ours}; {int(ours.result.count):,} moves")
    print(f"  NumPy:  {peer}; {len(peer.result[0]):,} moves")
    against_target("speed-up", peer.warm / ours.warm, at_least=2)


def counts(inputs, rng, replicates=64):
    heading(f"Whole-world replicates: {inputs[0].sum():,} persons")

    def table(key):
        return jm.simulate_counts(key, *inputs).table

    ours = timed(lambda: jm.agents.replicate(table, KEY, replicates), repeats=3)
    peer = timed(lambda: np.stack([numpy_counts(rng, *inputs) for _ in range(replicates)]), 3)
    for name, timing in (("jaxmig", ours), ("NumPy ", peer)):
        movers = (inputs[0].sum() - np.trace(timing.result, axis1=1, axis2=2)).mean()
        print(f"  {name}: {replicates / timing.warm:,.0f} a second; {timing}; {movers:,.0f} move")
    print(f"  speed-up: {peer.warm / ours.warm:.2f} x")


def diaspora_period(folder):
    """Prints the seconds of a first and a later call, and the peak megabytes."""
    inputs = list(np.load(Path(folder, "world.npz")).values())
    timing = timed(lambda: jm.simulate_counts(KEY, *inputs, diaspora=4.0), repeats=5)
    print(timing.first, timing.warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def diaspora():
    heading(f"One period with the UN's diasporas of 2015, against release {RELEASE}")
    from jaxmig import io, tables

    people, *terms = world()
    regions = tables.select_period(io.read_flows(DATA / "flows" / "abel_cohen.csv.gz"), 2015).origin
    stocks = io.read_stocks(DATA / "stocks" / "un_2020.csv").sel(year=2015).sum("sex")
    abroad = stocks.reindex(birthplace=regions.values, residence=regions.values).fillna(0).values
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "world.npz"), abroad + np.diag(people - abroad.sum(0)), *terms)
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxmig"], cwd=CLONE)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        command, warm = [sys.executable, Path(__file__).resolve(), "--period", folder], []
        for name, source in (("release", folder), ("jaxmig ", CLONE)):
            printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
            first, later, peak = map(float, printed.split())
            print(f"  {name}: {later * 1e3:,.0f} ms (first call {first:.1f} s); {peak:,.0f} MB")
            warm.append(later)
    against_target("speed-up", warm[0] / warm[1], at_least=3)


def growth(sizes=(10**6, 10**7, 10**8)):
    """For each number of persons: warm seconds, and a new process's seconds and peak megabytes."""
    inputs, rows = world(), []
    for size in sizes:
        sample = scaled(size, *inputs)
        warm = timed(lambda sample=sample: jm.simulate(KEY, *sample).agents, repeats=3).warm
        rows.append((size, warm, *process(__file__, "--persons", size)))
    return rows


def main():
    inputs, rng = world(), np.random.default_rng(0)
    walk(inputs, rng)
    histories(inputs, rng)
    counts(inputs, rng)
    diaspora()
    heading("The walk by number of persons")
    rows = growth()
    for size, warm, seconds, peak in rows:
        print(f"  {size:>11,}: {warm * 1e3:6,.0f} ms; new process {seconds:.1f} s, {peak:,.0f} MB")
    against_target("peak memory, 100 million persons", rows[-1][3] / 1e3, at_most=4, unit="GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, help="only simulate this many persons, once")
    parser.add_argument("--diaspora", action="store_true", help="only the period with a diaspora")
    parser.add_argument("--period", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.persons:
        jax.block_until_ready(jm.simulate(KEY, *scaled(asked.persons, *world())).agents)
    elif asked.period:
        diaspora_period(asked.period)
    elif asked.diaspora:
        diaspora()
    else:
        main()
