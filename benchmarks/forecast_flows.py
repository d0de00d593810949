"""A forecast of the flows of 2015-20, from earlier periods and from stocks up to 2015."""

import argparse
from itertools import pairwise

import numpy as np
from harness import DATA

from jaxmig import io, tables

SIZES = (0, 1, 100, 10_000, np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every fifth country only")
    parser.add_argument("--out", help="write the forecast and its 80%% interval here")
    arguments = parser.parse_args()

    flows = io.read_flows(DATA / "flows/abel_cohen.csv.gz")
    stocks = io.read_stocks(DATA / "stocks/un_2020.csv")
    demography = io.read_demography(DATA / "world/demography.csv")
    if arguments.quick:
        print("A quick run, whose figures are not those of the study.")
        flows = flows[:, ::5, ::5]

    study = tables.forecast_flows(flows, stocks, demography, year0=2015, merge={"TWN": "CHN"})

    backtest = study["backtest"].to_pandas()
    backtest.loc["persistence"] = study["backtest_persistence"].to_numpy()
    print(f"Mean absolute error of forecasts of earlier periods:\n{backtest.round()}")
    print(f"\n{study['coefficient'].to_series().round(3).to_string()}")
    error, persistence = float(study["error"]), float(study["persistence_error"])
    print(
        f"\n2015-20, {int(study['observed'].count()):,} corridors: mean absolute error "
        f"{error:,.1f}, against {persistence:,.1f} for persistence ({error / persistence - 1:+.1%})"
    )
    print(
        f"Total: {float(study['flows'].sum()):,.0f}, against {float(study['observed'].sum()):,.0f}"
    )

    print(f"\n{'Forecast':<20}{'corridors':>10}  coverage of the 80% and 95% intervals")
    inside = (study["lower"] <= study["observed"]) & (study["observed"] <= study["upper"])
    for low, high in [*pairwise(SIZES), (0, np.inf)]:
        group = study["observed"].notnull() & (study["flows"] >= low) & (study["flows"] < high)
        shares = inside.where(group).mean(["origin", "destination"]).to_numpy()
        label = f"{low:,} to {high:,}" if high < np.inf else f"from {low:,}"
        print(f"{label:<20}{int(group.sum()):>10,}  {shares[0]:.1%}  {shares[1]:.1%}")
    if arguments.out:
        interval = study[["flows", "lower", "upper", "observed"]].sel(level=0.8, drop=True)
        io.write_table(arguments.out, io.flows_frame(interval))


if __name__ == "__main__":
    main()
