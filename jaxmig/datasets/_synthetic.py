"""A made-up world, for demonstrations and tests. None of its numbers describes a real place."""

import numpy as np
import xarray as xr

from .._errors import InputError

CONTINENTS = 6
AGES = np.arange(0, 101, 5)
_PAST, _STEPS = np.arange(2000, 2021, 5), np.arange(2000, 2100, 5)
_FINAL_CHILDREN = 1.6
_TRANSITION = 30  # years, after which a country has made two thirds of its way there
_FEWER_DEATHS = 0.008  # a year


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _vital_rates(wealth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Age shares, death rates and fertility by country and age: poorer countries are younger."""
    middle = AGES + 2.5
    death_rate = np.exp(-0.3 * wealth)[:, None] * (
        0.0008 + 0.02 * np.exp(-0.5 * middle) + 0.00004 * np.exp(0.09 * middle)
    )
    children = 1.4 + 3.2 / (1 + np.exp(1.5 * wealth + 1))
    timing = _shares(np.exp(-(((middle - 28) / 9) ** 2)) * ((AGES >= 15) & (AGES < 50)))
    growth = np.log(children / 2.1)[:, None] / 28
    structure = np.exp(-growth * middle - 5 * death_rate.cumsum(1) + 2.5 * death_rate)
    return _shares(structure), death_rate, children[:, None] * timing / 5


def _moving(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Those who join each group of foreign-born in a period, and those who return, as shares."""
    abroad = ~np.eye(size, dtype=bool)
    return abroad * rng.gamma(2, 0.1, abroad.shape), abroad * rng.beta(2, 22, abroad.shape)


def _over_time(world: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """The world's accounts run back from 2015, and its demographic transition from 2020 on."""
    stocks, people = list(world["stocks"].data), list(world["population"].data)
    born, dying = (world[name].data[0] / people[0] for name in ("births", "deaths"))
    for _ in _PAST[:-2]:
        outward, returning = _moving(rng, len(born))
        alive = stocks[0] / (1 + outward - returning)
        net = stocks[0] - alive
        stocks.insert(0, np.rint(alive / (1 - dying)))
        people.insert(0, np.rint((people[0] - net.sum(0) + net.sum(1)) / (1 + born - dying)))
    past = {"year": _PAST, "region": world["region"]}
    totals = xr.DataArray(people, past, list(past))
    at_risk = totals.isel(year=slice(-1)).rename(year="year0")
    half = xr.DataArray([0.5, 0.5], {"sex": world["sex"]})
    ahead = xr.DataArray((_STEPS - 2020).clip(0), {"year0": _STEPS})
    left = np.exp(-((ahead / _TRANSITION) ** 2))
    to_final = _FINAL_CHILDREN / (5 * world["fertility"].sum("age"))
    structure = world["population_by_age"] / world["population_by_age"].sum(["sex", "age"])
    changing = {
        "stocks": xr.Variable(world["stocks"].dims, stocks),
        "population": totals * structure,
        "births": (at_risk * born * half).reindex(year0=_STEPS),
        "deaths": (at_risk * dying * half).reindex(year0=_STEPS),
        "death_rate": np.exp(-_FEWER_DEATHS * ahead) * world["death_rate"],
        "fertility": (left + (1 - left) * to_final) * world["fertility"],
    }
    constant = world.drop_dims(["year", "year0"]).drop_vars("population_by_age")
    return constant.assign(changing).assign_coords(year1=("year0", _STEPS + 5))


def synthetic_world(countries: int = 200, *, seed: int = 0, over_time: bool = False) -> xr.Dataset:
    """A seeded synthetic world from 2015 to 2020, in persons, whose true flows are known.

    People move by a gravity model, and some go home again. The dataset serves as both the `stocks`
    (that variable) and the `demography` of `jaxmig.tables.estimate_flows`.

    Args:
        countries: How many countries there are.
        seed: For the random draws.
        over_time: Give the same world a past and a future, laid out as by `jaxmig.io.read_wpp`.
            The stocks then start in 2000, the population is by sex and age, and fertility and
            mortality fall until 2100. `jaxmig.tables.project` takes it, with its `stocks`.

    Returns:
        `stocks` (the foreign-born), `population`, `births`, `deaths`, `true_flows`, `distance`,
        `continent`, and to project from 2020 `population_by_age`, `death_rate` and `fertility`.
    """
    if countries < 2:
        raise InputError(f"`countries` is {countries}, but a world needs at least 2.")
    rng = np.random.default_rng(seed)
    continent = np.arange(countries) * CONTINENTS // countries
    position = rng.uniform(0, 12_000, (CONTINENTS, 2))[continent] + rng.normal(
        0, 900, (countries, 2)
    )
    distance = np.hypot(*(position[:, None] - position).transpose(2, 0, 1)) + 100
    wealth = rng.normal(0, 0.7, CONTINENTS)[continent] + rng.normal(0, 0.6, countries)
    size = np.exp(rng.normal(16, 1.6, countries).clip(11.5, 21))
    structure, death_rate, fertility = _vital_rates(wealth)

    abroad = ~np.eye(countries, dtype=bool)
    ties = rng.lognormal(0, 1.2, distance.shape) * abroad
    pull = _shares(ties * size**0.8 * np.exp(wealth) / distance)
    emigrants = (
        np.minimum(0.05 * (size / 1e7) ** -0.3, 0.3) * size * rng.uniform(0.4, 1.6, countries)
    )
    foreign = emigrants[:, None] * pull
    foreign = np.rint(foreign * np.minimum(1, 0.5 * size / foreign.sum(0)))
    start = foreign + np.diag(np.rint(size) - foreign.sum(0))

    deaths = start.sum(0) * 5 * (structure * death_rate).sum(1)
    births = start.sum(0) * 2.5 * (structure * fertility).sum(1)
    alive = start * (1 - deaths / start.sum(0))
    outward, returning = (alive * share for share in _moving(rng, countries))
    net = outward - returning
    end = np.rint(alive + net + np.diag(births - net.sum(1)))

    names = [f"Synth {number:03d}" for number in range(1, countries + 1)]
    pair, by_age = ("origin", "destination"), ("region", "age")
    by_sex = np.stack([end.sum(0)[:, None] * structure / 2] * 2, axis=1)
    world = xr.Dataset(
        {
            "stocks": (("year", "birthplace", "residence"), np.stack([start, end]) * abroad),
            "population": (("year", "region"), [start.sum(0), end.sum(0)]),
            "births": (("year0", "region"), [np.rint(births)]),
            "deaths": (("year0", "region"), [np.rint(deaths)]),
            "true_flows": (pair, outward + returning.T),
            "distance": (pair, distance),
            "continent": ("region", [f"Continent {'ABCDEF'[c]}" for c in continent]),
            "population_by_age": (("region", "sex", "age"), by_sex),
            "death_rate": (by_age, death_rate),
            "fertility": (by_age, fertility),
        },
        coords={
            **dict.fromkeys(("region", "birthplace", "residence", *pair), names),
            "year": [2015, 2020],
            "year0": [2015],
            "year1": ("year0", [2020]),
            "sex": ["female", "male"],
            "age": AGES,
        },
        attrs={"source": f"Synthetic: made up by jaxmig from the seed {seed}"},
    )
    return _over_time(world, rng) if over_time else world
