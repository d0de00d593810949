"""The textbook multiregional projection in NumPy: the reference for tests and timings.

It builds the matrix M of every sex and age, and solves (I + h M / 2) P1 = (I − h M / 2) P0 (Rogers
1975), repeating each period until the crude rates are met (Buettner and Muenz 2018, annex C.1).
"""

import numpy as np

TRANSFERS = {
    "cemr": lambda push, pull: push + 0 * pull,
    "cimr": lambda push, pull: pull + 0 * push,
    "hmean": lambda push, pull: 2 * push * pull / (push + pull),
    "minimum": np.minimum,
    "cmig": lambda push, pull: 1 + 0 * push * pull,
}


def _emigration_rates(emigrants, years, profile, survival, width):
    """By sex, age and origin. An age group that would run out passes its excess to the others."""
    following = np.append(survival[:, 1:], survival[:, -1:], axis=1)
    highest = 4 / width * following / (1 + following)
    rates = profile[:, None] * emigrants / (profile[:, None] * years).sum((0, 1))
    rates = np.minimum(rates, highest)
    excess = emigrants - (rates * years).sum((0, 1))
    return rates + (highest - rates) * excess / ((highest - rates) * years).sum((0, 1))


def _advance(start, survival, fertility, sex_ratio, rates, shares, width):
    """Arrays are [sex, age, region], and matrices [destination, origin]."""
    regions, ages = np.arange(len(shares)), start.shape[1]
    moving = width / 2 * (np.eye(len(shares)) - shares.T)
    dying = (1 - survival) / (1 + survival)
    following = np.minimum(np.arange(ages) + 1, ages - 1)

    left = (1 - dying[:, following]) * start - (rates * start) @ moving.T
    cohorts = np.zeros_like(start)
    np.add.at(cohorts, (slice(None), following), left)
    matrices = moving * rates[..., None, :]
    matrices[..., regions, regions] += 1 + dying

    end = np.zeros_like(start)
    end[:, 1:] = np.linalg.solve(matrices[:, 1:], cohorts[:, 1:, :, None])[..., 0]
    births = width / 2 * (fertility * (start[0] + end[0])).sum(0)
    born = births * np.stack([1 + 0 * sex_ratio, sex_ratio]) / (1 + sex_ratio)
    end[:, 0] = np.linalg.solve(matrices[:, 0], ((1 - dying[:, 0]) * born)[..., None])[..., 0]
    return end


def project(
    population,
    survival,
    fertility,
    sex_ratio,
    flows,
    exposure,
    profile,
    scenario,
    width=5,
    tol=1e-9,
):
    """Populations [year, region, sex, age] and flows [period, origin, destination]."""
    populations, moves = [np.moveaxis(population, 0, -1)], []
    for ratios, births, boys in zip(survival, fertility, sex_ratio, strict=True):
        start, ratios = populations[-1], np.moveaxis(ratios, 0, -1)
        end = start
        for _ in range(500):
            years = width / 2 * (start + end)
            growth = years.sum((0, 1)) / exposure
            table = flows * TRANSFERS[scenario](growth[:, None], growth)
            rates = _emigration_rates(table.sum(1), years, profile, ratios, width)
            shares = table / table.sum(1, keepdims=True)
            previous, end = end, _advance(start, ratios, births.T, boys, rates, shares, width)
            migrants = table.sum(0) + table.sum(1)
            if (np.abs(end - previous).sum((0, 1)) <= tol * migrants).all():
                break
        else:
            raise RuntimeError("The dense projection did not converge.")
        populations.append(end)
        moves.append(table)
    return np.moveaxis(populations, -1, 1), np.array(moves)
