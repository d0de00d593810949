"""Reported flows fused with the stocks, and scored on reports that the model was not shown."""

import argparse

import numpy as np
import pandas as pd
from harness import DATA

from jaxmig import io, tables


def overseas(fuse, reports, reporter):
    """Errors on one reporter's arrivals, when no report that is used touches it."""
    apart = [table[(table[["origin", "destination"]] != reporter).all(axis=1)] for table in reports]
    result = fuse(apart, level=0.8).sel(destination=reporter)
    own = reports[-1].query("reporter == destination == @reporter")
    yearly = own.set_index(["year0", "origin", "destination"])["flow"]
    truth = tables.reports_by_period(yearly, result["year0"].to_numpy()).squeeze("destination")
    cells = result[["flows", "lower", "upper", "pseudo_bayes"]].assign(truth=truth)
    cells = cells.to_dataframe().dropna().query("origin != @reporter")
    errors = cells[["flows", "pseudo_bayes"]].sub(cells["truth"], axis=0).abs()
    sums = errors.groupby("origin").sum().to_numpy()
    resampled = sums[np.random.default_rng(0).integers(len(sums), size=(2000, len(sums)))].sum(1)
    lower, upper = np.quantile(1 - resampled[:, 0] / resampled[:, 1], [0.025, 0.975])
    return {
        "count": len(cells),
        **errors.mean().rename({"flows": "fused"}),
        "gain": 1 - sums[:, 0].sum() / sums[:, 1].sum(),
        "gain_lower": lower,
        "gain_upper": upper,
        "coverage_80": cells["truth"].between(cells["lower"], cells["upper"]).mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one fit, of Europe since 2010")
    quick = parser.parse_args().quick

    stocks = io.read_stocks(DATA / "stocks/un_2020.csv")
    demography = io.read_demography(DATA / "world/demography.csv")
    eurostat = io.read_reports(DATA / "flows/eurostat_reported.csv")
    both_ends = io.read_reports(DATA / "reports/europe_both_ends.csv.gz")
    if quick:
        europe = stocks["residence"].isin(both_ends["origin"].unique()).to_numpy()
        stocks = stocks.isel(birthplace=europe, residence=europe).sel(year=[2010, 2015, 2020])
        result = tables.fuse_flows(stocks, demography, both_ends)
        print(tables.fusion_tables(result)["reporters"].round(2).to_string(index=False))
        return
    covariates = [
        io.read_covariates(DATA / f"world/{name}.csv") for name in ("cepii", "gdp_per_head")
    ]
    refugees = io.read_covariates(DATA / "stocks/unhcr.csv.gz")

    def fuse(reports, **options):
        options |= {"refugees": refugees, "merge": {"TWN": "CHN"}}
        return tables.fuse_flows(stocks, demography, reports, covariates, **options)

    senders = both_ends.query("reporter == origin")
    studies = {"Eurostat's arrivals": [eurostat], "With the senders' reports": [eurostat, senders]}
    for title, reports in studies.items():
        result = fuse(reports, level=0.8, validate=True)
        scores = tables.fusion_tables(result)["scores"]
        totals = result[["flows", "pseudo_bayes"]].sum(["origin", "destination"]).to_dataarray()
        print(f"\n{title}\n{scores.round(3).to_string(index=False)}")
        print(f"World totals, in millions:\n{(totals / 1e6).to_pandas().round(1)}", flush=True)

    everything = [eurostat, both_ends, io.read_reports(DATA / "reports/usa_australia_italy.csv.gz")]
    rows = {reporter: overseas(fuse, everything, reporter) for reporter in ("USA", "AUS", "ITA")}
    print(f"\nEach held out in turn\n{pd.DataFrame(rows).T.round(3).to_string()}")


if __name__ == "__main__":
    main()
