"""The steps of the demo. Each keeps its tables, draws its panel and returns a line of findings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import datasets, io, plot, tables
from .._axes import PAIR
from ..schedules import RogersCastro


class Tour:
    def __init__(self) -> None:
        self.world = datasets.synthetic_world()
        self.tables: dict[str, Any] = {}
        self.panels = plot.panels(6, columns=3, title="jaxmig demo")

    def steps(self) -> list[Callable[[], str]]:
        models = [self.flows, self.abel, self.fit, self.quota, self.project, self.walk]
        return [*models, self.schedule, self.gravity]

    def flows(self) -> str:
        world = self.world
        estimate = tables.estimate_flows(world["stocks"], world)
        self.tables["synthetic_flows"] = io.flows_frame(estimate)
        self.estimate = found = estimate["da_pb_closed"].isel(year0=0)
        true, continents = world["true_flows"], world["continent"].to_series().to_dict()
        plot.chord(found, groups=continents, ax=self.panels[0], title="Synthetic world: flows")
        plot.observed_fitted(
            true, found, annotate=0, ax=self.panels[1], title="Synthetic world: true and estimated"
        )
        return (
            f"Flows from stocks, synthetic world of {world.sizes['region']} countries: "
            f"{found.sum().item():,.0f} moves estimated, {true.sum().item():,.0f} true; "
            f"correlation {xr.corr(found, true).item():.2f}."
        )

    def abel(self) -> str:
        example = datasets.abel_example(natural_change=True)
        given = (example[name] for name in ("start", "end", "births", "deaths"))
        flows = tables.flows_from_stocks(*given, method="minimum", balance="open_2012")["flows"]
        self.tables["abel_2012_table_7"] = io.flows_frame(flows)
        return f"Abel (2012), Table 7: {flows.sum().item():.0f} moves between four regions."

    def fit(self) -> str:
        earlier, later = datasets.us_regions()
        fitted = tables.ipf(earlier, [later.sum("destination"), later.sum("origin")])["table"]
        self.tables["willekens_2008_table_6_1c"] = io.flows_frame(fitted, diagonal=True)
        south = fitted.sel(origin="Northeast", destination="South").item()
        return (
            f"IPF, Willekens (2008), Table 6.1(c): {south:,.0f} thousand from Northeast to South."
        )

    def quota(self) -> str:
        six = datasets.six_regions()
        result = tables.what_if(six["population"], six["preferences"], six["quota"], "USCan -10%")
        self.tables |= {f"six_regions_{k}": v for k, v in tables.quota_tables(result).items()}
        before, after = result["rejected"].sum(PAIR).to_numpy()
        prices = result["shadow_price"].sel(scenario="before")
        plot.shadow_prices(prices, ax=self.panels[2], title="Six regions: shadow prices")
        return (
            f"Quotas, Willekens (2022): {before:.2f} million are turned away, and {after:.2f} "
            "million if USCan cuts its quota by 10%."
        )

    def project(self) -> str:
        world = self.world
        start = world[["population_by_age", "death_rate", "fertility"]]
        start = start.rename(population_by_age="population")
        result = tables.project(
            start, self.estimate.drop_vars(["year0", "year1"]), start=2020, end=2100
        )
        people = result["population"].sum(["sex", "age"])
        self.tables["synthetic_projection"] = people
        continents = people.groupby(world["continent"]).sum()
        plot.lines(continents, ax=self.panels[3], title="Synthetic world: population")
        first, last = people.sum("region").to_numpy()[[0, -1]] / 1e9
        return f"Projection, synthetic world: {first:.2f} billion in 2020, {last:.2f} in 2100."

    def walk(self) -> str:
        six = datasets.six_regions()
        people, quota = ((1e6 * six[name]).round() for name in ("population", "quota"))
        result = tables.simulate_counts(jax.random.key(0), people, six["preferences"], quota)
        self.tables["six_regions_simulated"] = io.flows_frame(result["flows"])
        plot.corridors(result["flows"], top=10, ax=self.panels[4], title="Six regions: one draw")
        return (
            f"Simulation of {people.sum().item():,.0f} persons in six regions: "
            f"{result['flows'].sum().item():,.0f} are admitted."
        )

    def schedule(self) -> str:
        ages = np.arange(80)
        people = xr.DataArray(np.full(ages.size, 20_000.0), {"age": ages})
        truth = RogersCastro.standard()
        rates = np.asarray(truth(ages + 0.5))
        migrants = people.copy(data=np.random.default_rng(0).poisson(people.data * rates))
        fit = tables.fit_schedule(migrants, people)
        estimates = self.tables["synthetic_schedule"] = tables.schedule_tables(fit)["estimates"]
        plot.schedule(
            fit["observed"],
            fit["fitted"],
            lower=fit["lower"],
            upper=fit["upper"],
            ax=self.panels[5],
            title="Synthetic migrants: fitted age schedule",
        )
        peak = estimates.set_index("term").loc["mu2"]
        return (
            f"Rogers-Castro fit to synthetic migrants: mu2 = {peak['estimate']:.2f} with a "
            f"standard error of {peak['standard_error']:.2f}; the truth is {float(truth.mu2):g}."
        )

    def gravity(self) -> str:
        fit = tables.fit_gravity(self.world["true_flows"], self.world[["distance"]])
        estimates = self.tables["synthetic_gravity"] = tables.coefficient_table(fit)
        slope = estimates["estimate"].iloc[0]
        return f"Gravity fit, synthetic world: flows vary with distance to the power {slope:.2f}."
