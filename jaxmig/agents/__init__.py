"""Persons: a virtual population, the walk under quotas, and life histories."""

from ._decision import STAGES, StagedDecision
from ._draws import draw_binomial, draw_hypergeometric, draw_multinomial, draw_poisson
from ._events import Moves
from ._expected import ExpectedHistories, expected_histories
from ._gradients import Gradient, expected_gradient
from ._gradients import replicate_gradients as replicate_gradients
from ._gradients import scored as scored
from ._gradients import with_log_weight as with_log_weight
from ._histories import simulate_histories
from ._inputs import as_key as as_key
from ._inputs import check_persons as check_persons
from ._inputs import check_positive as check_positive
from ._inputs import code_type as code_type
from ._life_course import AGES as AGES
from ._life_course import age_bounds as age_bounds
from ._outcome import Counts, Walk
from ._paths import Paths
from ._personal import Stages
from ._population import Agents, virtual_population
from ._replicates import replicate
from ._summaries import Histories
from ._walk import check_fitted as check_fitted
from ._walk import simulate, simulate_counts
from ._walk_inputs import check_walk as check_walk

# The names that this list leaves out are for the library's other packages.
__all__ = [
    "STAGES",
    "Agents",
    "Counts",
    "ExpectedHistories",
    "Gradient",
    "Histories",
    "Moves",
    "Paths",
    "StagedDecision",
    "Stages",
    "Walk",
    "draw_binomial",
    "draw_hypergeometric",
    "draw_multinomial",
    "draw_poisson",
    "expected_gradient",
    "expected_histories",
    "replicate",
    "simulate",
    "simulate_counts",
    "simulate_histories",
    "virtual_population",
]
