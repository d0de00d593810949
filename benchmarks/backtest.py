"""The baselines of a projection against what happened, and against the UN's own projection.

Each backtest starts with the stocks known then, and has the true later fertility and mortality.
The truth is `da_pb_closed` on the same release of the stocks. `history` was tuned on the release of
2020, and `later_release` scores it on that of 2024.
"""

import sys

import jax
import numpy as np
from harness import DATA, against_target, heading

import jaxmig as jm

MERGE = {"TWN": "CHN"}
REPLICATES = 40
LARGE = 10_000  # moves in a period, of a corridor whose intervals are scored
SCORES = (
    "moves/true",
    "born/true",
    "known/true",
    "deviance",
    "net",
    "corridors",
    "stocks",
    "shares",
    "CRPS",
    "cover:net",
    "hosts",
    "large",
)


def between(what, value, low, high):
    print(
        f"  {what}: {value:.3f} (target {low} to {high}: "
        f"{'met' if low <= value <= high else 'MISSED'})"
    )


def net(flows):
    return flows.sum(-2) - flows.sum(-1)


def cover(draws, truth):
    # This rule for quantiles is the one whose cover is right with few replicates.
    low, high = np.quantile(draws, [0.1, 0.9], axis=0, method="weibull")
    return np.mean((low <= truth) & (truth <= high))


def crps(draws, truth):
    """The fair estimator (Ferro 2014)."""
    apart = np.abs(draws[:, None] - draws).sum((0, 1)) / (2 * len(draws) * (len(draws) - 1))
    return np.mean(np.abs(draws - truth).mean(0) - apart)


class Truth:
    """One release's flows and stocks, on the places of its last period."""

    def __init__(self, stocks, wpp, end):
        self.wpp, self.stocks = (
            jm.io.read_wpp(DATA / wpp),
            jm.io.read_stocks(DATA / "stocks" / stocks),
        )
        self.demography, self.end = jm.io.read_demography(DATA / wpp), end
        stocks = self.stocks.sel(year=slice(end))
        self.flows = jm.tables.estimate_flows(stocks, self.demography, merge=MERGE)["da_pb_closed"]

    def counted(self, year, places):
        found = jm.tables.period_stocks(self.stocks, self.demography, year - 5, year, merge=MERGE)
        return found["end"].reindex(birthplace=places, residence=places, fill_value=0).to_numpy()

    def foreign_born(self, places):
        """With those of unknown birthplace."""
        hosts = self.stocks.sel(year=self.end).sum(["sex", "birthplace"])
        return hosts.reindex(residence=places, fill_value=0).to_numpy()

    def score(self, study, start, replicates):
        places, years = list(study.regions), range(start, self.end, 5)
        on = {"origin": places, "destination": places}
        true = self.flows.sel(year0=list(years)).reindex(on).fillna(0).to_numpy()
        counted = np.array([self.counted(year, places) for year in (*years, self.end)])
        lived = np.maximum(2.5 * (counted[:-1] + counted[1:]).sum(1), 1) / 1000
        abroad, steps, study = ~np.eye(len(places), dtype=bool), len(years), study.settled()
        hosts, people = self.foreign_born(places), np.maximum(counted[-1].sum(0), 1)

        result = study.run()
        flows = np.asarray(result.flows)[:steps]
        found = dict.fromkeys(SCORES, np.nan) | {
            "moves/true": flows.sum() / true.sum(),
            "deviance": 2
            * np.sum((true + 1) * np.log((true + 1) / (flows + 1)) - true + flows)
            / true.sum(),
            "net": np.mean(np.abs(net(flows) - net(true)) / lived),
            "corridors": np.abs(flows - true)[:, abroad].mean(),
        }
        by_birthplace = hasattr(result, "stocks")
        if by_birthplace:
            ours = np.asarray(result.stocks)[steps, : len(places)].sum(-1)
            found["born/true"] = result.foreign_born[steps].sum() / hosts.sum()
            found["known/true"] = ours[abroad].sum() / counted[-1][abroad].sum()
            found["stocks"] = np.abs(ours - counted[-1])[abroad].sum() / 1e6
            found["shares"] = 100 * np.mean(
                np.abs(result.foreign_born_share()[steps] - hosts / people)
            )
        if replicates:
            drawn = [study.run(key) for key in jax.random.split(jax.random.key(start), replicates)]
            moves = np.array([x.flows[:steps] for x in drawn])
            large = flows > LARGE
            found["CRPS"] = crps(net(moves) / lived, net(true) / lived)
            found["cover:net"], found["large"] = (
                cover(net(moves), net(true)),
                cover(moves[:, large], true[large]),
            )
            if by_birthplace:
                found["hosts"] = cover(
                    np.array([x.foreign_born[steps].sum((1, 2)) for x in drawn]), hosts
                )
        return list(found.values())

    def table(self, starts, names):
        print(f"  {'':16}" + "".join(f"{name:>11}" for name in SCORES))
        rows = {}
        for name in names:
            source, baseline = name.split(", ")
            scores = []
            for start in starts:
                # Runs of one length share their compiled programs.
                known = {"start": start, "end": start + self.end - starts[0], "baseline": baseline}
                if source == "stocks":
                    known |= {"stocks": self.stocks.sel(year=slice(start)), "merge": MERGE}
                else:
                    known["flows"] = self.flows.sel(year0=slice(start - 5))
                study = jm.tables.prepare_study(self.wpp, **known)
                scores.append(self.score(study, start, REPLICATES * (baseline == "history")))
            rows[name] = dict(zip(SCORES, np.mean(scores, axis=0), strict=True))
            print(f"  {name:16}" + "".join(f"{x:11.4g}" for x in rows[name].values()), flush=True)
        return rows


def backtest(names=("stocks, history", "stocks, last", "flows, history", "flows, last")):
    heading("Backtest on the stocks of 2020: from 2000, 2005 and 2010 to 2020")
    ours = Truth("un_2020.csv", "wpp2019", 2020).table((2000, 2005, 2010), names)[names[0]]
    for name in SCORES[:3]:
        between(name, ours[name], 0.94, 1.06)
    for name, most in (("deviance", 0.98), ("net", 3.75), ("CRPS", 3.0)):
        against_target(name, ours[name], at_most=most, unit="")
    for name in SCORES[-3:]:
        between(f"80% intervals, {name}", ours[name], 0.76, 0.86)


def later_release():
    heading("The stocks of 2024, on which nothing was tuned: from 2010 and 2015 to 2020")
    Truth("un_2024.csv.gz", "wpp2024", 2020).table((2010, 2015), ["stocks, history"])


def real_data():
    return jm.io.read_wpp(DATA / "wpp2024"), jm.io.read_stocks(DATA / "stocks" / "un_2024.csv.gz")


def centred():
    heading("The world's foreign-born in 2060: the mean of 400 replicates over the projection")
    wpp, stocks = real_data()
    options = {"stocks": stocks, "start": 2025, "end": 2060}
    own = jm.tables.project(wpp, **options)["foreign_born"].sel(year=2060).sum()
    drawn = jm.tables.projection_ensemble(wpp, **options, replicates=400)["foreign_born_replicates"]
    ratios = drawn.sel(year=2060).sum("region") / own
    between("mean", float(ratios.mean()), 0.98, 1.02)
    print(f"  its standard error: {float(ratios.std()) / 20:.4f}")


def long_run():
    heading("From 2025, on the UN's data of 2024")
    wpp, stocks = real_data()
    for baseline in ("history", "wpp", "last"):
        result = jm.tables.project(wpp, stocks=stocks, start=2025, end=2100, baseline=baseline)
        theirs = wpp["population"].sel(region=result["region"]).sum(["sex", "age"])
        people = result["population"].sum(["sex", "age"])
        ratio = (people / theirs).isel(region=theirs.sel(year=2025, drop=True) > 1e6)
        last = ratio.sel(year=2100).to_series().sort_values()
        qatar = result["population"].sel(region="QAT", year=2050, age=slice(25, 40)).sum("age")
        shares = result["foreign_born_share"].sel(
            region=["USA", "DEU", "GBR", "CAN", "JPN"], year=[2025, 2040, 2060, 2070]
        )
        left = (people.sel(year=2100) / people.sel(year=2025)).to_series()
        print(f"  {baseline}: {len(last)} countries of over a million in 2025")
        print(f"    over WPP in 2100: {last.iloc[[0, 1, 2, -3, -2, -1]].round(2).to_dict()}")
        print(f"    within a factor 2 in 2100: {last.between(0.5, 2).mean():.1%}")
        print(f"    within 5% in 2050: {(abs(ratio.sel(year=2050) - 1) <= 0.05).mean():.1%}")
        print(f"    least population of 2100 over 2025: {left.nsmallest(3).round(2).to_dict()}")
        print(f"    Qatar's men for each woman at 25-44 in 2050: {float(qatar[1] / qatar[0]):.2f}")
        world = result["foreign_born"].sum(["region", "sex", "age"]) / people.sum("region")
        print(
            "    the world's foreign-born share: "
            f"{world.sel(year=[2025, 2060, 2100]).values.round(4)}"
        )
        print((100 * shares).to_pandas().round(1).to_string())


def main():
    for part in PARTS.values():
        part()


PARTS = {part.__name__: part for part in (backtest, later_release, centred, long_run)}

if __name__ == "__main__":
    (PARTS[sys.argv[1]] if sys.argv[1:] else main)()
