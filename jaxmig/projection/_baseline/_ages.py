"""The ages of the foreign-born, which the stocks do not give, and the ages at which they leave.

These are found once, before a study, and are no part of what is differentiated.
"""

import jax
import numpy as np
from numpy.typing import ArrayLike

from ...scaling import ipf
from .._inputs import default_tolerance
from ._past import PastMoves

_EARLIER = np.arange(2.5, 40, 5)  # the years since those of the first stocks had arrived
_BRIEF = 0.5  # of the moves that cancel out, those of newcomers who leave again and replace nobody
_TURNOVER = 0.02  # the share of the earlier arrivals who then leave in a year
_ROUNDS, _SWEEPS = 200, 10
_TRACE = 1e-4  # every group has this much of its host's age structure, so that a fit exists
_LEAST = 0.1  # the least that a fitted rate of return can be, as a share of the model's
_OLDEST = 70  # above this age, errors in mortality outweigh migration

_exposed = jax.jit(lambda past: past.exposed)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0.0)


def _abroad(stocks: np.ndarray) -> np.ndarray:
    return stocks * ~np.eye(stocks.shape[-1], dtype=bool)


def _shares(persons: np.ndarray) -> np.ndarray:
    return _ratio(persons, persons.sum(-1, keepdims=True))


def _older(persons: np.ndarray, groups: float) -> np.ndarray:
    """Moved up the last axis by a number of age groups, of which the last is open."""
    ages = np.arange(persons.shape[-1])
    reached = np.minimum(ages + groups, ages[-1])
    return persons @ (1 - np.abs(reached[:, None] - ages)).clip(0)


def _arrivals(past: PastMoves, turnover: bool) -> np.ndarray:
    """Each group's members by period of arrival, the first stocks first, had none of them died."""
    lengths = np.diff(past.years)[:, None, None, None]
    first = _abroad(np.asarray(past.stocks[:1]))
    if not turnover:
        return np.concatenate([first, lengths * np.asarray(past.gains).clip(0)])
    came, went = (
        lengths * np.asarray(x)
        for x in (past.outward + past.moved_on, past.returning + past.moving_on)
    )
    brief = _BRIEF * np.minimum(came, went)
    left, arrivals = _ratio(went - brief, np.asarray(past.balanced)), came - brief
    staying = np.cumprod((1 - left).clip(0)[::-1], axis=0)[::-1]
    return np.concatenate([first * staying[:1], arrivals[:-1] * staying[1:], arrivals[-1:]])


def _raked(seed: np.ndarray, stocks: np.ndarray, population: np.ndarray) -> np.ndarray:
    """`seed`, fitted to the stocks by birthplace and to the population by age.

    Each host and sex is a small table of its own, and nearly all fit in a few plain sweeps. Those
    take a tenth of the time in which `ipf` compiles, so it gets only what they leave.
    """
    tol = default_tolerance(None, jax.dtypes.canonicalize_dtype(float))
    tables = np.moveaxis(seed, 0, 2).reshape(-1, *seed.shape[::3])
    rows, columns = stocks.reshape(len(stocks), -1).T, population.reshape(len(tables), -1)
    by_age, unfit = np.ones_like(columns), np.arange(len(tables))
    for _ in range(_ROUNDS):
        own, factor = tables[unfit], by_age[unfit]
        before = factor
        for _ in range(_SWEEPS):
            by_group = _ratio(rows[unfit], (own @ factor[..., None])[..., 0])
            before, factor = factor, _ratio(columns[unfit], (by_group[:, None] @ own)[:, 0])
        by_age[unfit] = factor
        unfit = unfit[(np.abs(factor - before) > tol / _SWEEPS * factor).any(1)]
        if not unfit.size:
            break
    tables = tables * by_age[:, None]
    tables = rows[..., None] * _shares(tables)
    if unfit.size:
        tables[unfit] = ipf(
            tables[unfit], [rows[unfit], columns[unfit]], [(0, 1), (0, 2)], tol=tol
        ).table
    return np.moveaxis(tables.reshape(*population.shape[:2], *tables.shape[1:]), 2, 0)


def ages_of_stocks(
    stocks: np.ndarray,
    population: np.ndarray,
    survival: np.ndarray,
    schedule: np.ndarray,
    past: PastMoves,
    start: int,
    width: int,
    turnover: bool,
) -> np.ndarray:
    """Stocks `[birthplace, residence, sex]`, by age as well.

    Each group's arrivals of every earlier period are given the ages of the world's migrants and
    grown older, with the host's survival. With `turnover` newcomers also replace those who
    left, and without it only the net arrivals count. The result is fitted to the stocks and to the
    `population`, `[residence, sex, age]`, whose totals the stocks must have. A last row of unknown
    birthplace starts from the ages of the host's other foreign-born.
    """
    arriving = _shares((schedule * population).sum(0))
    living, regions = np.maximum(survival.cumprod(-1), 1e-12), len(population)

    def after(years: float) -> np.ndarray:
        return living * _older(arriving / living, years / width)

    earlier = np.exp(-_TURNOVER * turnover * _EARLIER)
    settled, since = (
        np.tensordot(earlier, [after(years + gap) for years in _EARLIER], 1)
        for gap in (0, start - past.years[0])
    )
    middles = np.add(past.years[1:], past.years[:-1]) / 2
    ages = [since / settled.sum(-1, keepdims=True), *(after(start - year) for year in middles)]
    numbers = _arrivals(past, turnover)
    numbers = np.broadcast_to(numbers, (len(numbers), 2, *numbers.shape[2:]))
    seed = np.einsum("tski,tisa->kisa", numbers, np.array(ages), optimize=True)
    if len(stocks) > regions:
        seed = np.concatenate([seed, seed.sum(0, keepdims=True)])
    seed = stocks[..., None] * _shares(_shares(seed) + _TRACE * _shares(population))

    home = np.arange(regions)
    seed[home, home] = 0
    seed[home, home] = np.maximum(population - seed.sum(0), 0.05 * population)
    return _raked(seed, stocks, population)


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
    past, dates = jax.tree.map(np.asarray, past), np.array(past.years)
    overlap = np.minimum(years[1:, None], dates[1:]) - np.maximum(years[:-1, None], dates[:-1])
    weights = width * _shares(overlap.clip(0).astype(float))

    def in_steps(yearly: ArrayLike) -> np.ndarray:
        counts = np.einsum("nt,tsi->nis", weights, np.asarray(yearly))[..., None]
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
    extra = _ratio(_older(unexplained[..., ::-1], 0.5)[..., ::-1], width * lived.sum(0))
    extra[..., 0] = extra[..., 1]
    extra[..., _OLDEST // width :] = extra[..., min(_OLDEST // width, extra.shape[-1] - 1), None]

    rate = _ratio(np.asarray(left).sum((0, 1)), _abroad(np.asarray(_exposed(past))).sum((0, 1, 2)))[
        :, None, None
    ]
    model = np.broadcast_to(returning, lived.shape[1:])
    model = model * _ratio(lived.sum((0, 3)), (model * lived).sum((0, 3)))[..., None]
    # Those who are about to die have little time in which to leave.
    return np.maximum(model + _ratio(extra, rate), _LEAST * model) * survival[-1]
