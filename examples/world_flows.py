"""Flows between 200 countries in 2015-20, and how much distance changes them."""

import os
from pathlib import Path

import jax

import jaxmig as jm

jax.config.update("jax_enable_x64", True)
DATA = Path(os.environ.get("JAXMIG_DATA", "../shared/data"))

stocks = jm.io.read_stocks(DATA / "stocks/un_2020.csv")
demography = jm.io.read_demography(DATA / "world/demography.csv")
period = jm.tables.period_stocks(stocks, demography, 2015, 2020, merge={"TWN": "CHN"})
plain = jm.tables.flows_from_stocks(**period)
print(plain[["flows", "outward", "returning", "transit"]].sum().to_pandas().round())

distance = jm.tables.great_circle_distances(jm.io.read_capitals(DATA / "world/capitals.csv"))
offset = jm.tables.distance_offset(distance, period.residence.values)
near = jm.tables.flows_from_stocks(**period, offset=offset)
both = plain.flows.to_series().to_frame("no offset").assign(by_distance=near.flows.to_series())
print(both.nlargest(10, "no offset").round())
