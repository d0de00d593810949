"""Fit the walk to the world's migrant stocks, and ask how long a closed border casts its shadow.

Run `jaxmig fetch` first. docs/diaspora.md explains the model and gives the results.
"""

import argparse
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from rich.progress import Progress

import jaxmig as jm
from jaxmig import io, tables

jax.config.update("jax_enable_x64", True)
YEARS, KEY, REPLICATES = range(1990, 2021, 5), jax.random.key(0), 2
START = {"move": -4.0, "distance": -1.0, "income": 0.5, "language": 1.0, "diaspora": 0.0}


class World(NamedTuple):
    """Some five-year periods, and the people at their start."""

    stocks: np.ndarray  # [birthplace, residence]
    terms: dict[str, np.ndarray]  # of the utility, each [period, origin, destination]
    size: np.ndarray  # [period, 1, destination]: the logarithm of its share of all people
    birth_rate: np.ndarray  # [period, residence]
    death_rate: np.ndarray


def read(files):
    """The countries, their stocks in `YEARS`, and the world from 1990 to 2020."""
    stocks, demography = io.read_stocks(files.stocks), io.read_demography(files.demography)
    periods = [tables.period_stocks(stocks, demography, year, year + 5) for year in YEARS[:-1]]
    places = sorted(set.intersection(*(set(p["residence"].values) for p in periods)))
    periods = [p.sel(birthplace=places, residence=places) for p in periods]
    observed = np.round([periods[0]["start"], *(p["end"] for p in periods)])
    people = observed[:-1].sum(1)
    pairs = io.read_covariates(files.pairs)
    language = pairs["comlang_off"].reindex(origin=places, destination=places).fillna(0)
    terms = {
        "move": 1.0,
        "distance": -np.log(1000 * tables.distance_offset(pairs["distcap"], places).values),
        "income": 0.0,
        "language": language.values,
    }
    if files.incomes:
        (incomes,) = io.read_covariates(files.incomes).data_vars.values()
        incomes = incomes.sel(year0=list(YEARS[:-1])).reindex(region=places)
        incomes = np.log(incomes.fillna(incomes.median("region")).transpose("year0", ...).values)
        terms["income"] = incomes[:, None] - incomes[..., None]
    abroad = np.ones((len(periods), 1, 1)) - np.eye(len(places))
    rates = (np.array([p[name] for p in periods]) / people for name in ("births", "deaths"))
    size = np.log(people / people.sum(1, keepdims=True))[:, None]
    terms = {name: term * abroad for name, term in terms.items()}
    return places, observed, World(observed[0], terms, size, *rates)


def during(world, periods, stocks):
    return jax.tree.map(lambda x: x[np.array(periods)], world._replace(stocks=None))._replace(
        stocks=stocks
    )


def walk(world, key, model, quota=np.inf):
    utilities = sum(model[name] * term for name, term in world.terms.items())
    utilities += world.size * world.terms["move"]
    return jm.simulate_counts(
        key,
        world.stocks,
        jax.nn.softmax(utilities),
        quota,
        periods=len(utilities),
        diaspora=model["diaspora"],
        birth_rate=world.birth_rate,
        death_rate=world.death_rate,
        differentiable=True,
        throw=False,
    )


def moments(instruments, stocks):
    """For each birthplace, sums of its stocks abroad in 2000 and 2010, weighted in several ways."""
    return jnp.einsum("tbr,kbr->btk", stocks[1::2], instruments)


def simulated_moments(world, instruments, key, model):
    return moments(instruments, walk(world, key, model).stocks)


def fit(world, observed, frozen):
    born = np.maximum(world.stocks.sum(1, keepdims=True), 1)
    terms = {name: term[0] for name, term in world.terms.items()}
    terms["diaspora"] = terms["move"] * world.stocks / born
    # Without the root, a few large countries would decide everything.
    instruments = np.array([terms[name] for name in START if name not in frozen]) / born**0.5
    return jm.calibration.fit_moments(
        eqx.Partial(simulated_moments, world, instruments),
        START | dict.fromkeys(frozen, 0.0),
        moments(instruments, observed),
        key=KEY,
        replicates=REPLICATES,
        covariance="data",
        frozen=frozen,
        tol=0.05,
        max_steps=40,
        progress=True,
    )


def scores(forecast, observed):
    abroad = ~np.eye(len(observed), dtype=bool)
    forecast, observed = np.asarray(forecast)[abroad], observed[abroad]
    return {
        "mean absolute error": np.abs(forecast - observed).mean(),
        "of log(1 + stock)": np.abs(np.log1p(forecast) - np.log1p(observed)).mean(),
        "migrants, millions": forecast.sum() / 1e6,
    }


def open_and_closed(world, country, found, key):
    """One draw of the parameters and of the walk, which the two scenarios share."""
    drawing, walking = jax.random.split(key)
    values = jax.random.multivariate_normal(drawing, found.estimates, found.covariance)
    model = found.model | dict(zip(found.names, values, strict=True))
    limited = jnp.zeros(world.birth_rate.shape, bool).at[:2, country].set(True)

    def arrivals(places):
        """Those after 2030, if the country has so many places in 2020-30."""
        quota = jnp.where(limited, places / 2, np.inf)
        result = walk(world, walking, model, quota)
        abroad = result.stocks[-1] * world.terms["move"][0]
        emptied = jnp.sum(abroad.max(1) > result.stocks[-1].sum(1) / 2)
        return result.arrivals[2:, country], emptied

    def with_slope(places):
        return jax.jvp(arrivals, (places,), (1.0,), has_aux=True)

    return jax.lax.map(with_slope, jnp.array([1e12, 0]))


def closure(world, country, found, draws):
    """Print what a closure of ten years costs afterwards: medians, and the middle 95% of draws."""
    run = eqx.Partial(open_and_closed, world, np.array(country), found)
    with Progress(transient=True, disable=not sys.stdout.isatty()) as bar:
        task = bar.add_task("Simulating", total=draws)
        drawn = jm.agents.replicate(
            run, KEY, draws, chunk_size=1, progress=lambda done, _: bar.update(task, completed=done)
        )
    arrivals, slopes, emptied = map(np.asarray, drawn)
    usual, closed, gained = arrivals[:, 0], arrivals[:, 1], slopes[:, 1]

    def spread(values, digits=1):
        low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
        return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"

    rows = {}
    spans = [(k, k + 1) for k in range(usual.shape[1])] + [(0, usual.shape[1])]
    for first, last in spans:
        before, after, more = (x[:, first:last].sum(1) for x in (usual, closed, gained))
        rows[f"{2030 + 5 * first}-{2030 + 5 * last}"] = {
            "usual, millions": f"{np.median(before) / 1e6:.1f}",
            "change, %": spread(100 * (after / before - 1)),
            "for each place": spread(more, 2),
        }
    print(pd.DataFrame(rows).T.to_string())
    years = 5 * np.cumprod(closed < 0.99 * usual, 1).sum(1)
    print(f"Years until arrivals first come within 1%, at most 30: {spread(years, 0)}")
    print(f"Peoples with most in one foreign country by 2060: {spread(emptied[:, 0], 0)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    stocks = "data/undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx"
    parser.add_argument("--stocks", default=stocks)
    parser.add_argument("--demography", default="data")
    parser.add_argument("--pairs", default="data/dist_cepii.dta", help="distcap and comlang_off")
    parser.add_argument("--incomes", help="rows of country, year and income per head")
    parser.add_argument("--closes", default="USA", help="the country that closes in 2020-30")
    parser.add_argument("--quick", action="store_true", help="one fit, and three draws")
    asked = parser.parse_args()
    places, observed, world = read(asked)
    if asked.closes not in places:
        parser.error(f"--closes takes one of {', '.join(places)}")
    lacking = [] if asked.incomes else ["income"]
    if lacking:
        print("Without --incomes, the model has no term for income.")

    past = during(world, range(4), observed[0])
    variants = {"with the diaspora": lacking, "without it": [*lacking, "diaspora"]}
    fits = {}
    for name, frozen in list(variants.items())[: 1 if asked.quick else 2]:
        fits[name] = found = fit(past, observed[1:5], frozen)
        print(f"\nThe walk {name}, for {len(places)} countries from 1990 to 2010")
        print(tables.estimates(found)[["estimate", "standard_error"]].round(2))
        test = f"J = {found.j_statistic:.1f} on {found.degrees_of_freedom} degrees of freedom"
        print(f"{test}, p = {found.p_value:.3f}; {found.steps} steps", flush=True)

    # The forecasts know the births and deaths, but nothing else from after 2010.
    held_out = during(world, [4, 4], observed[4])
    held_out = held_out._replace(birth_rate=world.birth_rate[4:], death_rate=world.death_rate[4:])
    ahead = jax.jit(lambda model: walk(held_out, KEY, model).stocks[-1])
    forecasts = {name: ahead(found.model) for name, found in fits.items()}
    growth = np.prod(1 + held_out.birth_rate - held_out.death_rate, 0)
    forecasts |= {"constant shares": observed[4] * growth, "observed": observed[6]}
    print("\nThe stocks of 2020, forecast from 2010")
    print(pd.DataFrame({k: scores(x, observed[6]) for k, x in forecasts.items()}).T.round(2))

    print(f"\nArrivals in {asked.closes} after it was closed from 2020 to 2030")
    future, found = during(world, [5] * 8, observed[6]), fits["with the diaspora"]
    closure(future, places.index(asked.closes), found, 3 if asked.quick else 60)


if __name__ == "__main__":
    main()
