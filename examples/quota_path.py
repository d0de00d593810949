"""Find, by gradient, the quotas that keep Europe's working-age population at its 2025 size.

Six regions are projected to 2100. Far more people apply to Europe than moved there in 2015-20, so
its quota in each period decides how many come. The derivative of the squared miss with respect to
all fifteen quotas costs one backward pass, and a quasi-Newton method follows it.
Run `jaxmig fetch` first.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxmig as jm

jax.config.update("jax_enable_x64", True)
APPLICANTS_PER_MIGRANT = 6

stocks = jm.io.read_stocks("data/undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx")
past = jm.tables.estimate_flows(stocks, jm.io.read_demography("data"), periods=[2015])
wpp = jm.io.read_wpp("data")
today = jm.tables.project(
    wpp, past["da_pb_closed"], start=2025, level="area", scenario="cemr", drop_unmatched=True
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
    "emigration": np.where(europe, APPLICANTS_PER_MIGRANT, 1.0)[None],
}


def miss(millions):
    """Half the sum of squared gaps from 2025, and the working-age population, in millions."""
    quota = jnp.where(europe, 1e6 * millions[:, None], jnp.inf)
    result = jm.project(**inputs, scenario="cemr", quota=quota)
    workers = result.aged(15, 65)[:, europe.argmax()] / 1e6
    return jnp.sum((workers - workers[0]) ** 2) / 2, workers


with_gradient = jax.jit(jax.value_and_grad(miss, has_aux=True))


def objective(millions):
    (value, _), gradient = with_gradient(millions)
    return float(value), np.asarray(gradient)


start, bounds = np.full(len(periods), 20.0), [(0, None)] * len(periods)
best = scipy.optimize.minimize(objective, start, jac=True, bounds=bounds, method="L-BFGS-B")
(_, workers), _ = with_gradient(best.x)
if not best.success:
    raise SystemExit(f"The search failed: {best.message}")

present = today.sel(region="Europe")
print(f"Europe, in millions, after {best.nfev} projections with their gradients")
print(f"{'':9}  {'at present rates':>25}  {'with the quota path':>25}")
print(
    f"{'period':9}"
    + f"  {'immigrants':>12} {'15-64 at end':>12}  {'quota':>12} {'15-64 at end':>12}"
)
for k, year in enumerate(periods):
    arrivals, usual = present["immigrants"][k].sum() / 1e6, present["working_age"][k + 1] / 1e6
    print(
        f"{year}-{year + 5}  {arrivals:12.1f} {usual:12.1f}  {best.x[k]:12.1f} "
        f"{workers[k + 1]:12.1f}"
    )
print(f"Largest gap from the {workers[0]:.1f} of 2025: {np.abs(workers - workers[0]).max():.3f}")
