"""Multistate demography: rates, probabilities, life tables and stable growth."""

from ._components import (
    Components,
    generation_distribution,
    migrant_pool,
    occurrence_exposure_rates,
)
from ._growth import GrowthMatrix, StablePopulation, growth_matrix, stable_population
from ._life_table import LifeTable, life_table
from ._survival import AGEING as AGEING
from ._survival import survival_ratios
from ._transitions import (
    rescale_probabilities,
    sojourn_times,
    transition_probabilities,
    transition_rates,
)

__all__ = [
    "Components",
    "GrowthMatrix",
    "LifeTable",
    "StablePopulation",
    "generation_distribution",
    "growth_matrix",
    "life_table",
    "migrant_pool",
    "occurrence_exposure_rates",
    "rescale_probabilities",
    "sojourn_times",
    "stable_population",
    "survival_ratios",
    "transition_probabilities",
    "transition_rates",
]
