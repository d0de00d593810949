"""Flows between all countries in 2015-20, and how much distance changes them.

Run `jaxmig fetch` first.
"""

import jax

from jaxmig import io, tables

jax.config.update("jax_enable_x64", True)

stocks = io.read_stocks("data/undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx")
period = tables.period_stocks(stocks, io.read_demography("data"), 2015, 2020)
plain = tables.flows_from_stocks(**period)
totals = plain[["flows", "outward", "returning", "transit"]].sum().to_pandas()
print("All moves, and their three types, in millions:")
print((totals / 1e6).round(1).to_string())

# With this offset, those who must have moved are more likely to have taken the shorter routes.
distance = io.read_covariates("data/dist_cepii.dta")["distcap"]
offset = tables.distance_offset(distance, period["residence"].to_numpy())
near = tables.flows_from_stocks(**period, offset=offset)
both = plain["flows"].to_series().to_frame("no offset")
both["by distance"] = near["flows"].to_series()
print("\nThe largest flows, in thousands:")
print((both.nlargest(10, "no offset") / 1e3).round().to_string())
