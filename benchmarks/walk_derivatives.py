"""The derivatives of the walk: their bias, noise and cost, and the cover of `fit_moments`."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from harness import against_target, heading, in_turn
from scipy import stats

import jaxmig as jm
from jaxmig.agents import replicate
from jaxmig.calibration import fit_moments

KEY, REGIONS, PERIODS = jax.random.key(0), 8, 3
TRUE = {"move": -3.0, "distance": -0.8, "income": 0.6, "diaspora": 4.0}
_random = np.random.default_rng(0)
_points, _income = _random.uniform(0, 4, (REGIONS, 2)), _random.normal(0, 1, REGIONS)
ABROAD = 1 - np.eye(REGIONS)
TERMS = {
    "move": ABROAD,
    "distance": np.log(np.linalg.norm(_points[:, None] - _points, axis=-1) + 1),
    "income": _income - _income[:, None],
}
SHARES = np.eye(REGIONS) + ABROAD * _random.uniform(0, 0.4, (REGIONS, REGIONS)) ** 2
QUOTA_SHARES = np.where(_income > np.median(_income), 0.15, np.inf)


def walk(key, model, size=10_000, differentiable=True, **rules):
    """Eight regions with about `size` natives each. The richer four have quotas."""
    preferences = jax.nn.softmax(sum(model[name] * term for name, term in TERMS.items()))
    options = {"periods": PERIODS, "diaspora": model["diaspora"], "throw": False} | rules
    inputs = jnp.round(size * SHARES), preferences, size * QUOTA_SHARES
    return jm.simulate_counts(key, *inputs, differentiable=differentiable, **options)


def foreign_born(key, model, size=10_000):
    """The 56 stocks at the end."""
    return walk(key, model, size).stocks[-1][ABROAD > 0]


def shifted(name, step):
    return TRUE | {name: TRUE[name] + step}


@jax.jit
def slopes_and_differences(keys, size, step):
    """For each replicate and parameter: the tangent and the central difference of the stocks."""

    def one(key):
        tangents = jax.jacfwd(foreign_born, 1)(key, TRUE, size)
        moves = jnp.concatenate([jnp.eye(4), -jnp.eye(4)]) * step * jnp.array([1, 1, 1, 10])
        models = {name: TRUE[name] + moves[:, i] for i, name in enumerate(TRUE)}
        up, down = jax.vmap(foreign_born, (None, 0, None))(key, models, size).reshape(2, 4, -1)
        widths = 2 * moves[:4].sum(1, keepdims=True)
        return jnp.stack([tangents[name] for name in TRUE]), (up - down) / widths

    return jax.lax.map(one, keys, batch_size=50)


def bias(replicates=4000):
    heading("Bias of the mean tangent, against central differences with common random numbers")
    print("  natives a region, median stock, places a quota; bias by parameter; its noise")
    for size in (20, 60, 200, 1000, 10_000):
        keys = jax.random.split(KEY, replicates * (5 if size < 1000 else 1))
        tangents, differences = map(np.asarray, slopes_and_differences(keys, size, 0.04))
        gaps, truth = tangents - differences, np.linalg.norm(differences.mean(0), axis=1)
        noise = gaps.var(0).sum(1) / len(keys)
        # The noise of the mean gap would pass for bias, so its square is taken off.
        found = np.sqrt(np.maximum((gaps.mean(0) ** 2).sum(1) - noise, 0)) / truth
        stock = np.median(jax.jit(foreign_born)(KEY, TRUE, size))
        parts = ", ".join(f"{name} {x:.1%}" for name, x in zip(TRUE, found, strict=True))
        margin = (np.sqrt(noise) / truth).max()
        print(f"  {size:>6,} {stock:>5,.0f} {0.15 * size:>6,.0f}; {parts}; {margin:.1%}")
        ratio = (tangents.var(0).sum(1) / differences.var(0).sum(1)).max()
        against_target("  variance beside that of the differences", ratio, at_most=1)


def edge(replicates=200_000):
    heading("Bias beside exact sums, where two origins' mean applicants equal their quota")
    chances = np.array([0.3, 0.1])

    def admitted(key, chances, people):
        rows = [[1 - chances[0], 0, chances[0]], [0, 1 - chances[1], chances[1]], [0, 0, 1]]
        inputs = people * np.array([1, 1, 0]), jnp.array(rows), 0.4 * people
        return jm.simulate_counts(key, *inputs, differentiable=True, throw=False).table[:2, 2]

    def exact(chances, people):
        a, b = np.ogrid[: people + 1, : people + 1]
        weight = stats.binom.pmf(a, people, chances[0]) * stats.binom.pmf(b, people, chances[1])
        weight = weight * np.minimum(1, 0.4 * people / np.maximum(a + b, 1))
        return np.array([(weight * a).sum(), (weight * b).sum()])

    sizes = np.array([5, 10, 25, 100, 1000])
    drawn = replicate(
        lambda key, people: jax.jacfwd(admitted, 1)(key, chances, people),
        *(KEY, replicates),
        scenarios=sizes,
        chunk_size=2000,
    )
    for people, slopes in zip(sizes, np.asarray(drawn), strict=True):
        steps = 1e-6 * np.eye(2)
        truth = np.array([exact(chances + h, people) - exact(chances - h, people) for h in steps])
        size = np.linalg.norm(truth / 2e-6)
        gap, noise = slopes.mean(0) - truth.T / 2e-6, slopes.std(0) / replicates**0.5
        found = f"{np.linalg.norm(gap) / size:.2%}, noise {np.linalg.norm(noise) / size:.2%}"
        print(f"  {0.4 * people:>4,.0f} places: {found}")


def cost():
    heading("The cost of a gradient by every preference and quota, beside the simulation's")
    random = np.random.default_rng(0)
    cases = [(8, 64, {"diaspora": 4.0}), (8, 64, {"diaspora": 4.0, "diversion": 0.5})]
    cases += [(200, 1, {}), (200, 1, {"diversion": 0.5}), (200, 1, {"diaspora": 4.0})]
    for size, count, rules in cases:
        people, utilities = np.full(size, 10**6), random.normal(-3 - np.log(size), 1, (size, size))
        quota, keys = random.uniform(4e4, 1.6e5, size), jax.random.split(KEY, count)

        def loss(x, smooth, people=people, keys=keys, rules=rules):
            def one(key):
                shares = jax.nn.softmax(x[0] * (1 - np.eye(len(people))))
                options = {"periods": PERIODS, "differentiable": smooth, "throw": False} | rules
                return jm.simulate_counts(key, people, shares, x[1], **options).flows

            return jnp.sum(1.0 * jax.vmap(one)(keys) ** 2)

        plain = jax.jit(lambda x, loss=loss: loss(x, False))
        slope = jax.jit(jax.value_and_grad(lambda x, loss=loss: loss(x, True)))
        x = jnp.asarray(utilities), jnp.asarray(quota)
        times = in_turn(lambda f=plain, x=x: f(x), lambda f=slope, x=x: f(x), rounds=3, repeats=1)
        what = f"{size} regions, {', '.join(rules) or 'one round'}; {times[0].warm * 1e3:,.0f} ms"
        against_target(what, times[1].warm / times[0].warm, at_most=4)


def cover(sets=200, replicates=4):
    heading(f"fit_moments on {sets} made-up data sets, with 56 stocks and {replicates} replicates")
    observed = replicate(lambda key: foreign_born(key, TRUE), jax.random.key(1), sets)
    start = {"move": -2.0, "distance": 0.0, "income": 0.0, "diaspora": 0.0}
    fits = [
        fit_moments(foreign_born, start, data, key=jax.random.key(2 + n), replicates=replicates)
        for n, data in enumerate(observed)
    ]
    for name, value in TRUE.items():
        errors = np.array([(fit.model[name] - value) / fit.standard_errors[name] for fit in fits])
        inside = np.mean(abs(errors) < stats.norm.ppf(0.975))
        print(f"  {name}: {inside:.1%} of the 95% intervals hold the truth (target 90 to 99%)")
    rejected = np.mean([fit.p_value < 0.05 for fit in fits])
    steps = np.mean([fit.steps for fit in fits])
    print(f"  The test rejects {rejected:.1%} of them at 5%. A fit takes {steps:.1f} steps.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (edge, bias, cost, cover)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Default: all of {', '.join(parts)}.")
    for part in parser.parse_args().parts or parts:
        parts[part]()
