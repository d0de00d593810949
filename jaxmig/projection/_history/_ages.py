"""The ages of the foreign-born, which the stocks do not give, and the ages at which they leave."""

from dataclasses import replace

import jax
import numpy as np

from ...scaling import ipf
from .._birthplace._rates import BirthplaceRates
from ._moves import PastMoves, abroad_of, ratio

_EARLIER = np.arange(2.5, 40, 5)  # the years since those of the first stocks had arrived
_TRACE = 1e-4  # every group has this much of its host's age structure, so that a fit exists
_LEAST = 0.1  # the least that a fitted rate of return can be, as a share of the model's
_OLDEST = 70  # above this age, errors in mortality outweigh migration


def _shares(persons: np.ndarray) -> np.ndarray:
    return ratio(persons, persons.sum(-1, keepdims=True))


def _older(persons: np.ndarray, groups: float) -> np.ndarray:
    """Moved up the last axis by a number of age groups, of which the last is open."""
    ages = np.arange(persons.shape[-1])
    reached = np.minimum(ages + groups, ages[-1])
    return persons @ (1 - np.abs(reached[:, None] - ages)).clip(0)


def ages_of_stocks(
    stocks: np.ndarray,
    population: np.ndarray,
    survival: np.ndarray,
    schedule: np.ndarray,
    past: PastMoves,
    start: int,
    width: int,
) -> np.ndarray:
    """Stocks `[birthplace, residence, sex]`, by age as well.

    Each group's net arrivals of every earlier period are given the ages of the world's migrants
    and grown older, with the host's survival. The result is fitted to the stocks and to the
    `population`, `[residence, sex, age]`, whose totals the stocks must have.
    """
    arriving = _shares((schedule * population).sum(0))
    living = np.maximum(survival.cumprod(-1), 1e-12)

    def after(years: float) -> np.ndarray:
        return living * _older(arriving / living, years / width)

    lengths = np.diff(past.years)
    gains = (past.outward + past.moved_on - past.returning - past.moving_on).clip(0)
    settled = np.sum([after(years) for years in _EARLIER], 0).sum(-1, keepdims=True)
    ages = [sum(after(start - past.years[0] + years) for years in _EARLIER) / settled]
    ages += [n * after(start - end + n / 2) for n, end in zip(lengths, past.years[1:], strict=True)]
    numbers = np.concatenate([abroad_of(past.stocks[:1]), gains])
    numbers = np.broadcast_to(numbers, (len(numbers), 2, *numbers.shape[2:]))
    seed = _shares(np.einsum("tski,tisa->kisa", numbers, np.array(ages), optimize=True))
    seed = stocks[..., None] * _shares(seed + _TRACE * _shares(population))

    home = np.arange(len(stocks))
    seed[home, home] = 0
    seed[home, home] = np.maximum(population - seed.sum(0), 0.05 * population)
    tol = 1e-9 if jax.enable_x64.value else 1e-5
    fit = ipf(seed, [stocks, population], [(0, 1, 2), (1, 2, 3)], tol=tol)
    return np.asarray(fit.table)


def return_ages(
    populations: np.ndarray,
    survival: np.ndarray,
    schedules: tuple[np.ndarray, np.ndarray],
    past: PastMoves,
    years: np.ndarray,
) -> np.ndarray:
    """Each host's schedule of returns, `[residence, sex, age]`.

    A cohort's change that its deaths do not explain is its net migration. What the past moves,
    at the ages of the model `schedules` (outward and return), leave unexplained of that, is added
    to the model's rate of return. So workers leave a host that has shed its older cohorts.
    `populations` is `[year, region, sex, age]`, in `years`, which are an age group apart.
    """
    width, (outward, returning) = int(years[1] - years[0]), schedules
    overlap = np.minimum(years[1:, None], past.years[1:]) - np.maximum(
        years[:-1, None], past.years[:-1]
    )
    weights = width * _shares(overlap.clip(0).astype(float))

    def in_steps(yearly: np.ndarray) -> np.ndarray:
        counts = np.einsum("nt,tsi->nis", weights, yearly)[..., None]
        return counts / (3 - counts.shape[2])

    lived = (populations[:-1] + populations[1:]) / 2
    left = (past.returning + past.moving_on).sum(-2)
    arrivals = (past.outward + past.moved_on).sum(-2) + past.returning.sum(-1)
    explained = (
        in_steps(arrivals) * _shares((outward * lived).sum(1, keepdims=True))
        - in_steps(past.outward.sum(-1)) * _shares(outward * lived)
        - in_steps(left) * _shares(returning * lived)
    )
    net = (populations[1:] - survival * _older(populations[:-1], 1)) * 2 / (1 + survival)
    unexplained = (_older(explained, 0.5) - net).sum(0)
    unexplained[..., 0] = unexplained[..., 1] / 2  # births are not counted here
    # A cohort spends a step in two age groups; this also smooths over misreported ages.
    extra = ratio(_older(unexplained[..., ::-1], 0.5)[..., ::-1], width * lived.sum(0))
    extra[..., 0] = extra[..., 1]
    extra[..., _OLDEST // width :] = extra[..., min(_OLDEST // width, extra.shape[-1] - 1), None]

    rate = ratio(left.sum((0, 1)), abroad_of(past.exposed).sum((0, 1, 2)))[:, None, None]
    model = np.broadcast_to(returning, lived.shape[1:])
    model = model * ratio(lived.sum((0, 3)), (model * lived).sum((0, 3)))[..., None]
    # Those who are about to die have little time in which to leave.
    return np.maximum(model + ratio(extra, rate), _LEAST * model) * survival[-1]


def standardised(
    rates: BirthplaceRates, cube: np.ndarray, returning: np.ndarray, onward: np.ndarray
) -> BirthplaceRates:
    """Crude rates of the groups in `cube`, as rates at their hosts' ages under these schedules."""
    population = cube.sum(0)

    def factor(schedule: np.ndarray, sexes: int) -> np.ndarray:
        schedule = np.broadcast_to(schedule, population.shape)
        cells = (-1,) if sexes == 2 else (-2, -1)
        host, own = (ratio((schedule * x).sum(cells), x.sum(cells)) for x in (population, cube))
        found = np.where(own > 0, ratio(host, own), 1).clip(0.25, 4)
        return found if sexes == 2 else found[..., None]

    sexes = rates.outward.shape[-1]
    return replace(
        rates,
        returning=rates.returning * factor(returning, sexes),
        onward=rates.onward * factor(onward, sexes),
    )
