"""The steps of the demo. Each keeps its tables, draws its panel and returns its findings."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import datasets, io, plot, tables
from .._axes import PAIR
from ..schedules import RogersCastro
from ._briefing import tables_for_briefing
from ._briefing._about import MADE_UP
from ._briefing._page import briefing
from ._briefing._study import Study
from ._quota_screen import ONE_ROUND, price_in_words
from ._tour_aside import COUNTRIES, CUT, DIVERSION


def _fewest_moves(world: xr.Dataset) -> float:
    """The total of the minimum method, which needs no fitting where the accounts are exact."""
    start, end = world["stocks"].to_numpy()
    change = end - start * (1 - world["deaths"].data[0] / world["population"].data[0])
    # Among those born in a country, one move can explain both a gain abroad and a loss abroad.
    return np.maximum(change.clip(0).sum(1), -change.clip(max=0).sum(1)).sum()


class Tour:
    def __init__(self, aside: Iterator[Any]) -> None:
        self.aside = aside
        self.world = datasets.synthetic_world()
        self.tables: dict[str, Any] = {}
        self.panels = plot.panels(
            9, columns=3, title="jaxmig demo: the synthetic worlds are made up"
        )

    def drawing_steps(self) -> list[Callable[[], str]]:
        """Those that have a panel. `gravity` is computed while the picture is saved."""
        first = [self.flows, self.abel, self.fit, self.quota, self.project, self.walk]
        return [*first, self.schedule, self.birthplace, self.what_if]

    def flows(self) -> str:
        world = self.world
        estimate = tables.estimate_flows(world["stocks"], world)
        self.tables["synthetic_flows"] = io.flows_frame(estimate)
        self.estimate = found = estimate["da_pb_closed"].isel(year0=0)
        true, continents = world["true_flows"], world["continent"].to_series().to_dict()
        plot.chord(found, groups=continents, ax=self.panels[0], title="Synthetic world: flows")
        plot.observed_fitted(
            true,
            found,
            annotate=0,
            label="moves",
            names=("True", "Estimated"),
            ax=self.panels[1],
            title="Synthetic world: true and estimated",
        )
        return (
            f"Flows from stocks. In a synthetic world of {world.sizes['region']} countries, "
            f"{found.sum().item():,.0f} moves are estimated for 2015-2020, against "
            f"{true.sum().item():,.0f} true ones. Stocks show only net changes, which "
            f"{_fewest_moves(world) / 1e6:.1f} million moves would be enough to explain. The "
            "default method adds an allowance for moves that cancel out, which was set for real "
            "countries and is too large for this world. Over the corridors, the estimated and the "
            f"true moves have a correlation of {xr.corr(found, true).item():.2f}."
        )

    def abel(self) -> str:
        example = datasets.abel_example(natural_change=True)
        given = (example[name] for name in ("start", "end", "births", "deaths"))
        flows = tables.flows_from_stocks(*given, method="minimum", balance="open_2012")["flows"]
        self.tables["abel_2012_table_7"] = io.flows_frame(flows)
        return (
            f"The fewest moves that explain the stocks. In Table 7 of Abel (2012), there are "
            f"{flows.sum().item():.0f} moves between four regions."
        )

    def fit(self) -> str:
        earlier, later = datasets.us_regions()
        fitted = tables.ipf(earlier, [later.sum("destination"), later.sum("origin")])["table"]
        self.tables["willekens_2008_table_6_1c"] = io.flows_frame(fitted, diagonal=True)
        south = fitted.sel(origin="Northeast", destination="South").item()
        return (
            "A table fitted to new totals. In Table 6.1(c) of Willekens (2008), "
            f"{south:,.0f} thousand move from the Northeast of the USA to the South."
        )

    def quota(self) -> str:
        six = datasets.six_regions()
        result = tables.what_if(six["population"], six["preferences"], six["quota"], "USCan -10%")
        self.tables |= {f"six_regions_{k}": v for k, v in tables.quota_tables(result).items()}
        before, after = result["rejected"].sum(PAIR).to_numpy()
        prices = result["shadow_price"].sel(scenario="before", drop=True)
        plot.shadow_prices(
            prices, ax=self.panels[6], title="Six regions: shadow prices before the cut"
        )
        return (
            f"Quotas. In the six regions of Willekens (2022), {before:.2f} million are turned "
            f"away, and {after:.2f} million if USCan cuts its quota by 10%. "
            + price_in_words(
                "USCan before the cut", prices.sel(destination="USCan").item(), ONE_ROUND
            )
        )

    def project(self) -> str:
        world = datasets.synthetic_world(over_time=True)
        result = tables.project(world, self.estimate)
        people = self.tables["synthetic_projection"] = result["population"].sum(["sex", "age"])
        continents = people.groupby(world["continent"]).sum()
        plot.lines(continents, ax=self.panels[2], title="Synthetic world: population")
        total = people.sum("region") / 1e9
        return (
            "A projection by sex and age. As fertility and mortality fall, the synthetic world "
            f"grows from {total[0].item():.1f} billion in 2020 to a peak of "
            f"{total.max().item():.1f} billion in {total.idxmax().item():.0f}, and has "
            f"{total[-1].item():.1f} billion in 2100."
        )

    def birthplace(self) -> str:
        host, result = self.policy = next(self.aside)
        people, foreign = (result[x].sum(["sex", "age"]) for x in ("population", "foreign_born"))
        self.tables["synthetic_foreign_born"] = foreign.reset_coords(drop=True)
        shares = (100 * foreign / people).sel(region=host, drop=True)
        plot.lines(
            shares.assign_coords(case=["As before", "With the cut"]),
            label="Foreign-born, % of the population",
            ax=self.panels[3],
            title=f"Small synthetic world: the foreign-born of {host}",
        )
        first, last = shares.sel(case="baseline").to_numpy()[[0, -1]]
        return (
            f"A projection by birthplace, in a smaller synthetic world of {COUNTRIES} countries. "
            "The rates of migration are fitted to the stocks of 2000-2020. In the largest host, "
            f"{host}, the foreign-born go from {first:.1f}% of the population in 2020 to "
            f"{last:.1f}% in 2100."
        )

    def what_if(self) -> str:
        host, result = self.policy
        change = tables.what_if_changes(result).sel(case="change").drop_sel(region="All")
        people = change["population"].reset_coords(drop=True)
        self.tables["synthetic_what_if"] = people.rename("population_change")
        refused = result["refusals"].sel(case="what_if", drop=True).sum("year0")
        # Returns are left out: those who went elsewhere come back from there too.
        gained = (result["outward"] + result["onward"]).sum("year0").diff("case")
        gained = gained.squeeze("case", drop=True).clip(0)
        for panel, persons, title, label in (
            (
                4,
                refused,
                f"{host} admits {CUT:.0%} fewer: who is turned away",
                "Refusals, 2030-2100",
            ),
            (5, gained, "Where they go instead", "More moves abroad than without the cut"),
        ):
            plot.corridors(persons, top=10, label=label, ax=self.panels[panel], title=title)
        origin, gains = refused.sum("destination").idxmax().item(), gained.sum("origin")
        return (
            f"A quota over time. If {host} admits {CUT:.0%} fewer from 2030, it turns people away "
            f"{refused.sum().item():,.0f} times by 2100, most often those from {origin}, and ends "
            f"with {-people.sel(year=2100, region=host).item():,.0f} fewer inhabitants. Here "
            f"{DIVERSION:.0%} of the rejected are assumed to go elsewhere, and "
            f"{gains.idxmax().item()} gets the most of them."
        )

    def walk(self) -> str:
        six = datasets.six_regions()
        people, quota = ((1e6 * six[name]).round() for name in ("population", "quota"))
        result = tables.simulate_counts(jax.random.key(0), people, six["preferences"], quota)
        self.tables["six_regions_simulated"] = io.flows_frame(result["flows"])
        plot.corridors(
            result["flows"], top=10, ax=self.panels[7], title="Six regions: one simulated period"
        )
        return (
            "A simulation of the paper's quotas in whole persons. Of the "
            f"{people.sum().item():,.0f} people in the six regions, "
            f"{result['flows'].sum().item():,.0f} move."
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
            ax=self.panels[8],
            title="Synthetic migrants: fitted age schedule",
        )
        peak = estimates.set_index("term").loc["mu2"]
        return (
            "An age schedule of Rogers and Castro, fitted to synthetic migrants. Its labour-force "
            f"curve is placed at age {peak['estimate']:.2f} (mu2), with a standard error of "
            f"{peak['standard_error']:.2f}. The true value is {float(truth.mu2):g}."
        )

    def briefing(self) -> str:
        """The what-if of the small world, as `jaxmig report` would give it."""
        host, result = self.policy
        world = datasets.synthetic_world(COUNTRIES, over_time=True)
        frames = tables.projection_tables(result)
        frames |= tables_for_briefing(result, world, stocks=world["stocks"])
        self.page = briefing(Study(frames), [host], MADE_UP)
        return (
            f"A briefing. Open briefing.html in a browser: it tells of the cut in {host} to a "
            "reader who has five minutes. jaxmig report makes one from any projection."
        )

    def gravity(self) -> str:
        fit = next(self.aside)
        estimates = self.tables["synthetic_gravity"] = tables.coefficient_table(fit)
        slope = estimates["estimate"].iloc[0]
        return (
            "A gravity model. In the synthetic world, twice the distance goes with "
            f"{1 - 2**slope:.0%} fewer moves: flows vary with distance to the power {slope:.2f}."
        )
