"""Persons: a virtual population, the walk under quotas, and life histories."""

from ._decision import STAGES, StagedDecision
from ._draws import draw_binomial, draw_hypergeometric, draw_multinomial, draw_poisson
from ._outcome import Counts, Walk
from ._paths import Paths
from ._population import Agents, virtual_population
from ._replicates import Gradient, expected_gradient, replicate
from ._walk import simulate, simulate_counts

__all__ = [
    "STAGES",
    "Agents",
    "Counts",
    "Gradient",
    "Paths",
    "StagedDecision",
    "Walk",
    "draw_binomial",
    "draw_hypergeometric",
    "draw_multinomial",
    "draw_poisson",
    "expected_gradient",
    "replicate",
    "simulate",
    "simulate_counts",
    "virtual_population",
]
