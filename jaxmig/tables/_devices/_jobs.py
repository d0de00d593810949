"""The library's hot paths, each as one pure function of a made-up world."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import agents, calibration, flows, multistate, projection, quota, scaling
from ..._batching import CpuChunk, batch_map
from ..._numerics import off_diagonal
from ...datasets import synthetic_world
from ...schedules import RogersCastro

World = Mapping[str, Any]
PERIODS, REPLICATES, SCENARIOS, SCHEDULES, PERSONS = 16, 40, 100, 1000, 10**6
STUDIES = 8  # replicates of a study by birthplace
_AGES = np.arange(91.0)


def made_up_world(countries: int = 200) -> dict[str, np.ndarray]:
    """The inputs of all jobs, in float64."""
    world, rng = synthetic_world(countries), np.random.default_rng(0)
    abroad, people = world["stocks"].to_numpy(), world["population"].to_numpy()
    noise = rng.lognormal(0, 0.05, (REPLICATES, *abroad.shape))
    foreign = np.concatenate([abroad[None], noise * abroad])
    stocks = foreign + np.eye(countries) * (people - foreign.sum(-2))[..., None, :]
    moves = world["true_flows"].to_numpy()
    shares = moves / people[0][:, None]
    death_rates = np.stack([world["death_rate"].to_numpy()] * 2, 1)
    rates = np.asarray(RogersCastro.standard()(_AGES + 0.5))
    return {
        "start": stocks[0, 0],
        "end": stocks[0, 1],
        "perturbed": stocks[1:],
        "births": world["births"].to_numpy()[0],
        "deaths": world["deaths"].to_numpy()[0],
        "offset": 1 / world["distance"].to_numpy(),
        "flows": moves,
        "population": people[0],
        "preferences": shares + np.diag(1 - shares.sum(1)),
        "quota": moves.sum(0) * rng.uniform(0.7, 1.5, countries),
        "factors": rng.lognormal(0, 0.1, (SCENARIOS, countries)),
        "by_age": world["population_by_age"].to_numpy(),
        "mortality": death_rates,
        "survival": np.asarray(multistate.survival_ratios(death_rates)),
        "fertility": world["fertility"].to_numpy(),
        "migrants": rng.poisson(20_000 * rates, (SCHEDULES, len(_AGES))).astype(float),
    }


class Job(NamedTuple):
    """A piece of work. Its function gives one array, which is NaN if the work failed."""

    title: str
    run: Callable[[World], Array]
    varied: str | None = None  # the input that a gradient is taken by

    def with_gradient(self, world: World) -> Any:
        """The sum of the squared result, and its gradient."""
        name = str(self.varied)
        loss = jax.value_and_grad(lambda x: jnp.sum(self.run({**world, name: x}) ** 2))
        return loss(world[name])


def _if(converged: Array, values: Array) -> Array:
    return jnp.where(converged.all(), values, jnp.nan)


def _flows(w: World, **options: Any) -> Array:
    events = w["births"], w["deaths"]
    return flows.flows_from_stocks(w["start"], w["end"], *events, throw=False, **options).flows


def _many_flows(w: World) -> Array:
    return _flows({**w, "start": w["perturbed"][:, 0], "end": w["perturbed"][:, 1]})


def _cube(w: World) -> Array:
    """A table by birthplace, origin and destination, fitted cell by cell to its three margins."""
    start, pull = w["start"], w["offset"] / w["offset"].max()
    true = start[:, :, None] * w["preferences"]
    margins = [true.sum(2), true.sum(1), true.sum(0)]
    seed = true * (1 + pull[:, None] * pull)
    fit = scaling.ipf(seed, margins, [(0, 1), (0, 2), (1, 2)], throw=False)
    return _if(fit.converged, off_diagonal(fit.table).sum(1))


def _allocate(w: World, **options: Any) -> Array:
    result = quota.allocate(w["population"], w["preferences"], w["quota"], throw=False, **options)
    return _if(result.converged, result.flows * (1 + result.shadow_price))


def _sweep(w: World) -> Array:
    quotas = w["factors"] * w["quota"]
    result = quota.sweep(w["population"], w["preferences"], quotas, rule="entropy", throw=False)
    return _if(result.converged, result.arrivals)


def _sample(w: World) -> np.ndarray:
    """A million persons. Their number must be known when the program is compiled."""
    size = len(w["population"])
    return np.full(size, PERSONS // size)


def _counts(w: World) -> Array:
    inputs = w["population"].round(), w["preferences"], w["quota"]
    walk = agents.simulate_counts(jax.random.key(0), *inputs, throw=False)
    return _if(walk.valid, walk.flows * (1 + walk.log_weight))


def _diaspora(w: World) -> Array:
    inputs = w["start"].round(), w["preferences"], w["quota"]
    rates: dict[str, Any] = {
        "birth_rate": 0.1,
        "death_rate": 0.05,
        "diaspora": 4.0,
        "diversion": 0.5,
    }
    walk = agents.simulate_counts(
        jax.random.key(0), *inputs, periods=2, rounds=2, differentiable=True, throw=False, **rates
    )
    return _if(walk.valid, off_diagonal(walk.stocks[-1]))


def _persons(w: World) -> Array:
    places = w["quota"] * (PERSONS / w["population"].sum())
    walk = agents.simulate(jax.random.key(0), _sample(w), w["preferences"], places, throw=False)
    return _if(walk.valid, walk.agents.tabulate("preference", "residence"))


def _histories(w: World) -> Array:
    rates = jnp.full(35, 0.01, w["offset"].dtype)
    inputs = jax.random.key(0), _sample(w), jnp.log(w["offset"])
    lives = agents.simulate_histories(*inputs, rates=rates, throw=False)
    return _if(lives.valid, lives.flows() * (1 + lives.log_weight.sum()))


def _project(w: World, **options: Any) -> Array:
    inputs = w["by_age"], w["survival"], w["fertility"], w["flows"]
    result = projection.project(*inputs, periods=PERIODS, throw=False, **options)
    return _if(result.converged, result.aged())


def _scenarios(w: World) -> Array:
    def one(factors: Array) -> Array:
        return _project(w, emigration=factors[:, None])

    return batch_map(one, w["factors"], chunk_size=CpuChunk(4))


def _stocks_by_age(w: World) -> Array:
    return (w["end"] / w["by_age"].sum((1, 2)))[:, :, None, None] * w["by_age"]


def _by_birthplace(w: World) -> Array:
    residents = w["by_age"].sum((1, 2))
    outward = w["flows"] / (5 * residents[:, None])
    rates = projection.BirthplaceRates(outward[..., None], 0.015, 0.003, 1.0, w["offset"])
    inputs = _stocks_by_age(w), w["survival"], w["fertility"], rates
    result = projection.project_by_birthplace(*inputs, periods=PERIODS, throw=False)
    return _if(result.converged, result.foreign_born.sum((-2, -1)))


def _history(w: World) -> projection.HistoryBaseline:
    """A past of one period and one sex, in which some of every group go home or move on."""
    stocks = jnp.stack([w["start"], w["end"]])[:, None]
    abroad, nobody = off_diagonal(stocks[:1]), jnp.zeros_like(stocks[:, :, 0])
    past = projection.PastMoves(
        years=(2015, 2020),
        stocks=stocks,
        unknown=nobody,
        balanced=stocks[:1],
        outward=w["flows"][None, None] / 5,
        returning=0.015 * abroad,
        moving_on=0.003 * abroad,
        moved_on=0.003 * abroad,
        death_rate=nobody[:1] + 0.008,
    )
    ages, constants = jnp.ones_like(w["by_age"]), projection.HistoryParameters()
    return projection.HistoryBaseline(ages, projection.Shocks.usual(), constants, past, ages, ages)


def _study(w: World) -> Array:
    years, (size, _, ages) = tuple(range(2020, 2065, 5)), w["by_age"].shape
    rates = w["fertility"], w["mortality"], jnp.full_like(w["population"], 1.05)
    fertility, mortality, boys = (jnp.broadcast_to(x, (len(years) - 1, *x.shape)) for x in rates)
    starts = tuple(range(0, 5 * ages, 5))
    vital = projection.VitalRates(fertility, mortality, boys, 5, starts, multistate.AGEING)
    none = projection.Policy()
    study = projection.Study(
        _stocks_by_age(w), vital, _history(w), none, none, "cemr", tuple(range(size)), years
    )
    keys = jax.random.split(jax.random.key(0), STUDIES)
    results = jax.vmap(lambda key: study.run(key, throw=False))(keys)
    return _if(results.converged, results.population.sum((-2, -1)))


def _schedules(w: World) -> Array:
    people = jnp.full_like(w["migrants"], 20_000)
    fit = calibration.fit_schedule(_AGES.astype(people.dtype), w["migrants"], people, throw=False)
    return _if(fit.converged, fit.fitted)


def _gravity(w: World) -> Array:
    fit = calibration.fit_gravity(w["flows"], jnp.log(w["offset"])[..., None], throw=False)
    return _if(fit.converged, fit.coefficients)


JOBS = {
    "flows": Job("One period of flows", _flows, "end"),
    "replicates": Job(f"{REPLICATES} replicates of the flows", _many_flows, "perturbed"),
    "minimum": Job(
        "The minimum method with distances",
        lambda w: _flows(w, method="minimum", balance="open", offset=w["offset"]),
        "offset",
    ),
    "cube": Job("A dense cube with three margins", _cube, "offset"),
    "lottery": Job("The lottery, all rounds", lambda w: _allocate(w, diversion=1.0), "quota"),
    "entropy": Job("The entropy rule", lambda w: _allocate(w, rule="entropy"), "quota"),
    "sweep": Job(f"{SCENARIOS} scenarios of the entropy rule", _sweep, "quota"),
    "walk": Job("One round of the walk, in counts", _counts, "preferences"),
    "diaspora": Job("Two periods of the walk by birthplace", _diaspora, "quota"),
    "persons": Job("The walk for a million persons", _persons),
    "histories": Job("A million life histories", _histories, "offset"),
    "projection": Job(f"A projection of {PERIODS} periods", _project, "flows"),
    "scenarios": Job(f"{SCENARIOS} scenarios of a projection", _scenarios, "flows"),
    "quota_path": Job(
        "A projection under quotas", lambda w: _project(w, quota=w["quota"]), "quota"
    ),
    "birthplace": Job("A projection by birthplace", _by_birthplace, "flows"),
    "study": Job(f"{STUDIES} replicates of a study by birthplace", _study, "end"),
    "schedules": Job(f"{SCHEDULES:,} Rogers-Castro fits", _schedules),
    "gravity": Job("A gravity model", _gravity, "flows"),
}
