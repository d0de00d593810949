"""500 Rogers-Castro schedules in one call, against a loop of SciPy fits.

SciPy minimises the same Poisson deviance from the standard schedule, with parameters that may not
be negative, and is given the Jacobian. jaxmig's time includes its checks and standard errors.
"""

import numpy as np
from harness import DATA, against_target, heading, timed
from scipy.optimize import least_squares
from scipy.special import kl_div

import jaxmig as jm
from jaxmig import io

COUNT = 500
AGES = np.arange(96.0)
STANDARD = np.array([0.02, 0.1, 0.06, 0.1, 20, 0.4, 0.003])


def rates(p):
    return p[0] * np.exp(-p[1] * AGES) + p[2] * peak(p) + p[6]


def peak(p):
    return np.exp(-p[3] * (AGES - p[4]) - np.exp(-p[5] * (AGES - p[4])))


def slopes(p):
    child, years, shape = np.exp(-p[1] * AGES), AGES - p[4], peak(p)
    rise, labour = np.exp(-p[5] * years), p[2] * shape
    columns = [child, -AGES * p[0] * child, shape, -years * labour, labour * (p[3] - p[5] * rise)]
    return np.stack([*columns, labour * years * rise, np.ones_like(AGES)], axis=1)


def scipy_deviance(migrants, population, exact_jacobian=True, bounded=True):
    last = {}

    def residuals(p):
        mean = population * rates(p)
        root = np.sqrt(2 * np.maximum(kl_div(migrants, mean), 1e-300))
        last.update(p=p.copy(), mean=mean, residuals=np.copysign(root, mean - migrants))
        return last["residuals"]

    def jacobian(p):
        if not np.array_equal(p, last.get("p")):
            residuals(p)
        return slopes(p) * (population * (1 - migrants / last["mean"]) / last["residuals"])[:, None]

    options = {"bounds": (0, np.inf)} if bounded else {"method": "lm"}
    derivative = jacobian if exact_jacobian else "2-point"
    try:
        with np.errstate(all="ignore"):
            return 2 * least_squares(residuals, STANDARD, derivative, x_scale="jac", **options).cost
    except ValueError:
        return np.inf


def simulated():
    random = np.random.default_rng(0)
    spread = [0.3, 0.25, 0.3, 0.25, 0.12, 0.3, 0.3]
    truths = STANDARD * np.exp(random.normal(size=(COUNT, 7)) * spread)
    population = 5e4 * np.exp(0.7 * random.normal(size=(COUNT, 1)) - (AGES / 75) ** 4)
    return random.poisson(population * [rates(p) for p in truths]).astype(float), population


def eurostat():
    counts = io.read_ages(DATA / "ages" / "eurostat_emigration.tsv")["migrants"].sel(age=AGES)
    counts = np.unique(counts.dropna("schedule").values, axis=0)
    counts = np.random.default_rng(0).permutation(counts[counts.sum(1) > 0])[:COUNT]
    # There is no population at risk. An even one, of the right size, gives SciPy a fair start.
    return counts, np.ones_like(counts) * counts.sum(1, keepdims=True) / rates(STANDARD).sum()


def compare(migrants, population, peers):
    ours = timed(lambda: jm.fit_schedule(AGES, migrants, population))
    print(f"  jaxmig: {ours}")
    ratios = []
    for name, options in peers.items():
        theirs = timed(
            lambda options=options: [
                scipy_deviance(*profile, **options)
                for profile in zip(migrants, population, strict=True)
            ],
            repeats=2,
        )
        gap = np.array(theirs.result) / np.asarray(ours.result.deviance) - 1
        ratios.append(theirs.warm / ours.warm)
        print(
            f"  {name}: {theirs.warm * 1e3:,.0f} ms, {ratios[-1]:.1f} times as long. Its deviance "
            f"is the same to 1e-6 in {np.sum(abs(gap) <= 1e-6)}, higher in {np.sum(gap > 1e-6)} "
            f"and lower in {np.sum(gap < -1e-6)} (by at most {max(-gap.min(), 0):.1%})."
        )
    return ratios[0]


def main():
    fair = {"least_squares with the Jacobian": {}}
    others = {
        "least_squares by finite differences": {"exact_jacobian": False},
        "MINPACK with the Jacobian and no bounds": {"bounded": False},
    }
    heading(f"{COUNT} simulated schedules, 96 ages, 7 parameters")
    against_target("against SciPy", compare(*simulated(), fair | others), at_least=20)
    if DATA.is_dir():
        heading(f"{COUNT} Eurostat profiles; jaxmig makes five starts for a poor fit, SciPy one")
        compare(*eurostat(), fair)


if __name__ == "__main__":
    main()
