"""Multistate demography: rates, probabilities, life tables and stable growth."""

from ._components import Components as Components
from ._components import generation_distribution as generation_distribution
from ._components import migrant_pool as migrant_pool
from ._components import occurrence_exposure_rates as occurrence_exposure_rates
from ._growth import GrowthMatrix as GrowthMatrix
from ._growth import StablePopulation as StablePopulation
from ._growth import growth_matrix as growth_matrix
from ._growth import stable_population as stable_population
from ._life_table import LifeTable as LifeTable
from ._life_table import life_table as life_table
from ._survival import AGEING as AGEING
from ._survival import survival_ratios as survival_ratios
from ._transitions import rescale_probabilities as rescale_probabilities
from ._transitions import sojourn_times as sojourn_times
from ._transitions import transition_probabilities as transition_probabilities
from ._transitions import transition_rates as transition_rates
