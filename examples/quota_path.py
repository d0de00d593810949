"""Find how many immigrants Europe must admit to keep its working ages at their size of 2025.

Six regions are projected to 2100, and each admits people at its rates of 2015-20. `jm.optimize`
chooses a factor on Europe's rates in each of the fifteen periods. Of the paths that meet the target
in every period, it takes the one that changes the rates least.
Run `jaxmig fetch` first.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmig as jm

jax.config.update("jax_enable_x64", True)

stocks = jm.io.read_stocks("data/undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx")
past = jm.tables.estimate_flows(stocks, jm.io.read_demography("data"), periods=[2015])
wpp = jm.io.read_wpp("data")
today = jm.tables.project(
    wpp, past["da_pb_closed"], start=2025, level="area", scenario="cimr", drop_unmatched=True
)
regions, periods = today["region"].to_numpy(), today["year0"].to_numpy()
rates = wpp.sel(region=regions, year0=periods)
europe = regions == "Europe"

inputs = {
    "population": today["population"].sel(year=2025).to_numpy(),
    "survival": jm.multistate.survival_ratios(
        rates["death_rate"].to_numpy(), rates["mortality_age"].to_numpy()
    ),
    "fertility": rates["fertility"].to_numpy(),
    "sex_ratio": rates["sex_ratio"].to_numpy(),
    "flows": today["flows"].sel(year0=2025).to_numpy(),
}


@jax.jit
def europe_with(factors):
    """Europe's immigrants in each period, and its people aged 15-64 at the end, in millions."""
    admission = jnp.where(europe, factors[:, None, None], 1.0)
    result = jm.project(**inputs, scenario="cimr", admission=admission)
    immigrants = jm.measures.immigrants(result.flows)[:, europe.argmax()]
    return immigrants / 1e6, result.aged(15, 65)[1:, europe.argmax()] / 1e6


present = today.sel(region="Europe")
usual = present["immigrants"].sum(["sex", "age"]).to_numpy() / 1e6
target, *unaided = present["working_age"].to_numpy() / 1e6

best = jm.optimize(
    lambda factors: jnp.sum((factors - 1) ** 2),
    np.ones(len(periods)),
    at_least={"working_age": (lambda factors: europe_with(factors)[1], target)},
    bounds=(0, None),
)
immigrants, workers = europe_with(best.x)

print(f"Europe, in millions. In 2025, {target:.1f} are aged 15-64.")
print(f"{'':9}  {'at present rates':>25}  {'on the path found':>25}")
print(f"{'period':9}" + 2 * f"  {'immigrants':>12} {'15-64 at end':>12}")
for k, year in enumerate(periods):
    print(
        f"{year}-{year + 5}  {usual[k]:12.1f} {unaided[k]:12.1f}  {immigrants[k]:12.1f} "
        f"{workers[k]:12.1f}"
    )
