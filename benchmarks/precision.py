"""The error of float32 against float64 on the real 200 countries."""

import jax
import numpy as np
from harness import DATA, heading

import jaxmig as jm


def models(data):
    """Each model as a function of arrays that gives flows, with those arrays in float64."""
    stocks, wpp = jm.io.read_stocks(data / "stocks/un_2020.csv"), jm.io.read_wpp(data / "wpp2019")
    demography = jm.io.read_demography(data / "world/demography.csv")
    period = jm.tables.period_stocks(stocks, demography, 2015, 2020, merge={"TWN": "CHN"})
    places = period.residence.values
    stock_inputs = [period[name].data for name in ("start", "end", "births", "deaths")]
    distance = jm.tables.great_circle_distances(jm.io.read_capitals(data / "world/capitals.csv"))
    offset = jm.tables.distance_offset(distance, places).data
    published = jm.io.read_flows(data / "flows/abel_cohen.csv.gz")
    earlier, flows = published.sel(year0=[2010, 2015], origin=places, destination=places).data
    people = stock_inputs[0].sum(0)
    before, after = (table + np.diag(people - table.sum(1)) for table in (earlier, flows))
    quota = (people, after / people[:, None], earlier.sum(0))
    future = wpp.sel(region=places, year=2020, year0=slice(2020, 2095))
    survival = jm.multistate.survival_ratios(future.death_rate.data, future.mortality_age.data)
    projection = (future.population.data, np.asarray(survival), future.fertility.data, flows)
    moves = ~np.eye(len(places), dtype=bool)
    return {
        "ipf, with stayers": (
            lambda seed, *margins: jm.ipf(seed, margins).table * moves,
            (before, after.sum(1), after.sum(0)),
        ),
        "flows_from_stocks, pseudo-Bayes": (
            lambda *x: jm.flows_from_stocks(*x).flows,
            stock_inputs,
        ),
        "the same with an offset": (
            lambda offset, *x: jm.flows_from_stocks(*x, offset=offset).flows,
            (offset, *stock_inputs),
        ),
        "allocate, lottery": (lambda *x: jm.allocate(*x).flows, quota),
        "allocate, entropy": (lambda *x: jm.allocate(*x, rule="entropy").flows, quota),
        "project, flows of 2095-2100": (lambda *x: jm.project(*x).flows[-1], projection),
    }


def error(model, arrays):
    """The share of the migrants that float32 misplaces, and its largest error in persons."""
    exact = np.asarray(model(*arrays))
    with jax.enable_x64(False):
        single = np.asarray(model(*(np.asarray(x, np.float32) for x in arrays)))
    assert single.dtype == np.float32
    return np.abs(single - exact).sum() / exact.sum(), np.abs(single - exact).max()


def main():
    heading("float32 against float64")
    for name, case in models(DATA).items():
        share, largest = error(*case)
        print(
            f"  {name}: {share:.1e} of the migrants misplaced; largest error {largest:,.1f} persons"
        )


if __name__ == "__main__":
    main()
