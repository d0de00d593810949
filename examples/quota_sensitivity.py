"""Which quota binds hardest, and who feels a cut in the quota of the United States?

The preferences are those revealed in 2015-20. The quotas are made up: each country admits 90% of
its arrivals of 2010-15, and the European Union has free movement and one shared quota.
Run `jaxmig fetch` first.
"""

import jax
import numpy as np
import xarray as xr

from jaxmig import io, plot, tables

jax.config.update("jax_enable_x64", True)

EU = "AUT BEL BGR HRV CYP CZE DNK EST FIN FRA DEU GRC HUN IRL ITA LVA LTU LUX MLT NLD POL PRT ROU"
EU = [*EU.split(), "SVK", "SVN", "ESP", "SWE"]

stocks = io.read_stocks("data/undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx")
estimates = tables.estimate_flows(stocks, io.read_demography("data"), periods=[2010, 2015])
flows = estimates["da_pb_closed"]
EU = [country for country in EU if country in flows["origin"]]
population = io.read_population("data", 2015).sel(region=flows["origin"].to_numpy())
preferences = tables.revealed_preferences(flows, population, year0=2015)
arrivals = tables.arrivals_as_quotas(flows, 2010, blocs={"EU": EU}, regions=preferences.origin)
quota = 0.9 * arrivals.to_series().drop(EU)
quota["EU"] = 0.9 * arrivals.sel(destination=EU).sum().item()
world = {
    "population": population,
    "preferences": preferences,
    "blocs": {"EU": EU},
    "rule": "entropy",
}

ranked = tables.rank_quotas(tables.allocate(quota=quota, **world))
print("The quotas that bind hardest:", ranked.head(5).round(2).to_string(index=False), sep="\n")

cut = tables.what_if(quota=quota, changes="USA -10%", **world)
reports = tables.quota_tables(cut)
print("\nThe flows that change most when the USA cuts its quota by 10%:")
print(reports["what_if_flows"].head(5).round().to_string(index=False))

slopes = tables.quota_sensitivity(quota=quota, of="population", **world)
per_place = slopes.sel(wrt_destination="USA").to_series()
print("\nPersons lost for each 1,000 more places in the USA, with the quotas as given:")
print((-1000 * per_place.nsmallest(5)).round().to_string())

shares = np.linspace(0.5, 1.2, 71)
quotas = xr.DataArray(quota).expand_dims(scenario=shares).copy()
quotas.loc[:, "USA"] *= shares
prices = tables.quota_sweep(quotas=quotas, **world)["shadow_price"]

left, right = plot.panels(2)
plot.substitution(cut["change"], level=cut["level"], ax=left, title="The USA cuts its quota by 10%")
curves = prices.sel(destination=["USA", "CAN", "MEX"]).rename(scenario="share of the US quota")
plot.lines(curves, x="share of the US quota", ax=right, label="Shadow price", title="Cost of a cut")
plot.save(left, "quota_sensitivity.png")
print("\nWrote quota_sensitivity.png")
