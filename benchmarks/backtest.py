"""The baselines of a projection against what happened, and against the UN's own projection.

Each backtest starts in 2000, 2005 or 2010 with the stocks known then and the true fertility and
mortality, and is scored up to 2020. The truth is `da_pb_closed` on the UN's stocks of 2020.
"""

import sys

import numpy as np
from harness import DATA, against_target, heading

import jaxmig as jm

STARTS, END, MERGE = (2000, 2005, 2010), 2020, {"TWN": "CHN"}
REPLICATES = 40


def net(flows):
    return flows.sum("origin").to_numpy() - flows.sum("destination").to_numpy()


def backtest():
    wpp = jm.io.read_wpp(DATA / "wpp2019")
    stocks = jm.io.read_stocks(DATA / "stocks" / "un_2020.csv")
    demography = jm.io.read_demography(DATA / "wpp2019")
    truth = jm.tables.estimate_flows(stocks, demography, merge=MERGE)["da_pb_closed"]
    places = truth["origin"].to_numpy()
    pair = {"birthplace": places, "residence": places}
    counted = {
        year: jm.tables.period_stocks(stocks, demography, year - 5, year, merge=MERGE)["end"]
        .sel(pair)
        .to_numpy()
        for year in range(STARTS[0], END + 1, 5)
    }
    abroad = ~np.eye(len(places), dtype=bool)
    scores, rivals, covered = {}, [], []
    for start in STARTS:
        later, years = truth.sel(year0=slice(start, END)), range(start, END, 5)
        lived = np.array([2.5 * (counted[y] + counted[y + 5]).sum(0) for y in years])
        # Runs of one length share their compiled programs.
        known, scored = {"start": start, "end": start + 20}, {"year0": list(years)}
        by_stocks = known | {"stocks": stocks.sel(year=slice(start)), "merge": MERGE}
        earlier = truth.sel(year0=slice(start - 5))
        runs = {
            "stocks, history": jm.tables.project(wpp, **by_stocks),
            "stocks, last": jm.tables.project(wpp, **by_stocks, baseline="last"),
            "flows, history": jm.tables.project(wpp, earlier, **known, baseline="history"),
            "flows, last": jm.tables.project(wpp, earlier, **known),
            "no migration": jm.tables.project(wpp, earlier, **known, scenario="mzero"),
        }
        for name, result in runs.items():
            flows, wrong = (
                result["flows"].sel(scored).sel(origin=places, destination=places),
                np.nan,
            )
            if "stocks" in result:
                ours = result["stocks"].sel(pair).sel(year=END).sum("sex").to_numpy()
                wrong = np.abs(ours - counted[END])[abroad].sum() / 1e6
            scores.setdefault(name, []).append(
                [
                    np.mean(1000 * np.abs(net(flows) - net(later)) / lived),
                    np.abs(flows.to_numpy() - later.to_numpy())[:, abroad].mean(),
                    wrong,
                    float(flows.sum() / later.sum()),
                ]
            )
        people = runs["stocks, history"]["population"].sel(region=places, year=END)
        shares = counted[start] / counted[start].sum(0)
        sizes = (people.sum(["sex", "age"]).to_numpy(), counted[END].sum(0), counted[start].sum(0))
        rivals.append([np.abs(shares * x - counted[END])[abroad].sum() / 1e6 for x in sizes])
        drawn = jm.tables.projection_ensemble(wpp, **by_stocks, replicates=REPLICATES)
        paths = drawn["net_migration_replicates"].sel(scored).sel(region=places).to_numpy()
        # This rule for quantiles is the one whose cover is right with few replicates.
        low, high = np.quantile(paths, [0.1, 0.9], axis=0, method="weibull")
        covered.append(np.mean((low <= net(later)) & (net(later) <= high)))
        print(
            f"  from {start}: {np.round(scores['stocks, history'][-1], 2)}, {covered[-1]:.1%}",
            flush=True,
        )

    mean = {name: np.mean(rows, axis=0) for name, rows in scores.items()}
    print("  net rate per 1,000; corridors; stocks of 2020 in millions; all moves over the truth")
    for name, (rate, corridors, wrong, level) in mean.items():
        print(f"  {name:16} {rate:6.2f} {corridors:7,.0f} {wrong:6.1f} {level:6.2f}")
    projected, true, numbers = np.mean(rivals, axis=0)
    print(f"  stocks at constant shares of the projected population: {projected:.1f}")
    print(f"  of the true population of 2020: {true:.1f}; in constant numbers: {numbers:.1f}")
    ours = mean["stocks, history"]
    for last in ("flows, last", "stocks, last"):
        gain = 100 * (1 - ours / mean[last])
        against_target(f"net rate, below '{last}'", gain[0], at_least=18, unit="%")
        against_target(f"corridors, below '{last}'", gain[1], at_least=15, unit="%")
    for name, rival in (("projected", projected), ("true", true)):
        what = f"stocks, over constant shares of the {name} population"
        against_target(what, ours[2] / rival, at_most=1)
    print(f"  80% intervals of net migration cover {np.mean(covered):.1%} (target 72 to 88%)")


def long_run():
    wpp = jm.io.read_wpp(DATA / "wpp2024")
    stocks = jm.io.read_stocks(DATA / "stocks" / "un_2024.csv.gz")
    for baseline in ("history", "wpp", "last"):
        result = jm.tables.project(wpp, stocks=stocks, start=2025, end=2100, baseline=baseline)
        theirs = wpp["population"].sel(region=result["region"]).sum(["sex", "age"])
        large = theirs.sel(year=2025, drop=True) > 1e6
        ratio = (result["population"].sum(["sex", "age"]) / theirs).isel(region=large)
        last = ratio.sel(year=2100).to_series().sort_values()
        qatar = result["population"].sel(region="QAT", year=2050, age=slice(25, 40)).sum("age")
        germany = result["foreign_born_share"].sel(region="DEU", year=[2025, 2050]).to_numpy()
        print(f"  {baseline}: {len(last)} countries of over a million in 2025")
        print(f"    over WPP in 2100: {last.iloc[[0, 1, 2, -3, -2, -1]].round(2).to_dict()}")
        print(f"    within a factor 2 in 2100: {last.between(0.5, 2).sum()}")
        print(f"    within 5% in 2050: {(abs(ratio.sel(year=2050) - 1) <= 0.05).mean():.1%}")
        print(f"    Qatar's men for each woman at 25-44 in 2050: {float(qatar[1] / qatar[0]):.2f}")
        print(f"    Germany's foreign-born in 2025 and 2050: {germany[0]:.1%}, {germany[1]:.1%}")


def main():
    heading("Backtest: from 2000, 2005 and 2010 to 2020")
    backtest()
    heading("From 2025, on the UN's data of 2024")
    long_run()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (backtest, long_run)}
    (parts[sys.argv[1]] if sys.argv[1:] else main)()
