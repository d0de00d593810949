"""Flows from stocks, calibrated to Eurostat's reports and scored on held-out countries."""

import argparse

import numpy as np
from harness import DATA

from jaxmig import io, tables

TERMS = ["log(distance)", "comlang_off", "contig", "colony"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Europe alone, one period, two folds")
    parser.add_argument("--out", help="write the standard, calibrated and held-out flows here")
    arguments = parser.parse_args()

    stocks = io.read_stocks(DATA / "stocks/un_2020.csv")
    demography = io.read_demography(DATA / "world/demography.csv")
    yearly = io.read_flows(DATA / "flows/eurostat_reported.csv", missing=np.nan)
    distance = tables.great_circle_distances(io.read_capitals(DATA / "world/capitals.csv"))
    covariates = [io.read_covariates(DATA / "world/cepii.csv"), distance]
    starts, options = [2000, 2005, 2010, 2015], {"merge": {"TWN": "CHN"}}
    if arguments.quick:
        print("A quick run, whose figures are not those of the study.")
        europe = stocks["residence"].isin(yearly["origin"].to_numpy()).to_numpy()
        stocks = stocks.isel(birthplace=europe, residence=europe)
        starts, options = [2015], {"folds": 2, "penalties": [0.1]}
    reported = tables.reports_by_period(yearly, starts)

    study = tables.calibrate_flows(stocks, demography, reported, covariates, TERMS, **options)

    scores = study["scores"].to_pandas()
    if not arguments.quick:
        published = io.read_flows(DATA / "flows/abel_cohen.csv.gz")
        scores.loc["published"] = tables.score_flows(published, reported).to_numpy()
    scores.loc["in_sample"] = tables.score_flows(study["flows"], reported).to_numpy()
    print(f"Against {int(study['reported'].count()):,} reported flows:\n{scores.round(3)}")
    error = scores["mean_absolute_error"]
    print(f"Held-out error against the standard: {error['held_out'] / error['standard'] - 1:+.1%}")

    gaps = abs(study[["standard", "held_out"]] - study["reported"]).mean(["year0", "origin"])
    by_country = gaps.assign(fold=study["fold"]).to_dataframe().dropna()
    print(f"\nMean absolute error by reporting country:\n{by_country.round()}")
    print(f"\nPenalties: {study['fold_penalty'].to_numpy()}, and {float(study['penalty'])} for all")
    for part in ("offset", "weight"):
        print(f"\n{study[f'{part}_coefficient'].to_series().round(3).to_string()}")

    totals = study[["standard", "flows"]].sum(["origin", "destination"]).to_dataframe()
    print(f"\nWorld totals, in millions:\n{(totals / 1e6).round(1)}")
    change = (study["flows"] - study["standard"]).to_numpy()
    print(
        f"Largest change in a net migration: {abs(change.sum(1) - change.sum(2)).max():.1g} persons"
    )
    if arguments.out:
        io.write_table(
            arguments.out, io.flows_frame(study[["standard", "flows", "held_out", "reported"]])
        )


if __name__ == "__main__":
    main()
