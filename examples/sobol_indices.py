"""Which assumptions matter most for what a cut in the USA's admissions does to Canada?

Each assumption is varied over a range, all at once. Its Sobol index is the share of the answer's
variance that it explains, alone (first order) or with its interactions (total). `jax.vmap` runs the
projections. Run `jaxmig fetch` first; `--quick` takes too few samples for the indices to mean much.
"""

import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy import stats

from jaxmig import io, tables

jax.config.update("jax_enable_x64", True)
SAMPLES = 2 if "--quick" in sys.argv else 32
RANGES = {
    "share of the refused who go elsewhere": (0.0, 0.6),
    "share that the USA still admits": (0.65, 0.85),
    "level of the world's migration": (0.9, 1.2),
    "weight of a group's own past": (0.4, 0.9),
}

stocks = io.read_stocks("data/undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx")
study = tables.prepare_study(
    io.read_wpp("data"), stocks=stocks, start=2025, end=2045, what_if="USA -25% from 2030"
)


def effect(study, assumptions):
    """The change in Canada's population of 15 to 64 at the end."""
    diversion, admitted, level, own = assumptions
    shares = admitted * (study.policy.quota_share > 0)
    policy = replace(study.policy, diversion=diversion, quota_share=shares)
    parameters = replace(study.baseline.parameters, level=level, own=own)
    varied = replace(study, policy=policy, baseline=replace(study.baseline, parameters=parameters))
    before, after = varied.compare()
    return (after.aged(15, 65) - before.aged(15, 65))[-1, study.regions.index("CAN")]


# Two at a time, since each projection of the world takes some hundred megabytes.
effects, answers = jax.jit(jax.vmap(effect, (None, 0))), []


def model(points):
    answers.append(np.concatenate([effects(study, x) for x in points.T.reshape(-1, 2, 4)]))
    return answers[-1][None]


ranges = [stats.uniform(low, high - low) for low, high in RANGES.values()]
found = stats.sobol_indices(func=model, n=SAMPLES, dists=ranges, rng=np.random.default_rng(0))
low, high = np.quantile(np.concatenate(answers), [0.1, 0.9])
print(f"In 80% of the runs Canada gains {low:,.0f} to {high:,.0f} people of working age by 2045.")
indices = {"first order": found.first_order, "total": found.total_order}
print(pd.DataFrame(indices, list(RANGES)).sort_values("total", ascending=False).round(2))
