import numpy as np
import xarray as xr

import jaxmig as jm

NOW = jm.datasets.synthetic_world(12)
WORLD = jm.datasets.synthetic_world(12, over_time=True)


def test_it_is_the_same_world_from_2015_to_2020():
    xr.testing.assert_equal(WORLD.stocks.sel(year=NOW.year), NOW.stocks)
    people = WORLD.population.sel(year=NOW.year).sum(["sex", "age"])
    xr.testing.assert_allclose(people, NOW.population)
    for name in ("fertility", "death_rate"):
        np.testing.assert_allclose(WORLD[name].sel(year0=2020), NOW[name])


def test_every_birthplace_grows_by_its_births_less_its_deaths():
    people = WORLD.population.sum(["sex", "age"]).values
    stocks = WORLD.stocks.values
    stocks = stocks + np.eye(12) * (people - stocks.sum(1))[:, None]
    births, deaths = (WORLD[name].sum("sex").values[:4] for name in ("births", "deaths"))
    alive = (stocks[:-1] * (1 - deaths / people[:-1])[:, None]).sum(2)
    assert stocks.min() >= 0
    np.testing.assert_allclose(stocks[1:].sum(2), alive + births, atol=12, rtol=0)
