"""Measures of a migration table. Tables are `[origin, destination]`, with any leading axes."""

from ._ages import age_indices
from ._association import (
    Components,
    local_odds_ratios,
    log_linear,
    multiplicative_components,
    odds_ratios,
    predict_from_survey,
)
from ._balance import (
    aggregate,
    distribution,
    effectiveness,
    emigrants,
    immigrants,
    net_migration,
    retention,
    turnover,
)
from ._indices import migration_indices
from ._information import divergence, entropy, mutual_information
from ._residual import residual_migration

# For the packages above this one. They are not in the manual, and may change.
# isort: split
from ._residual import RESIDUAL_METHODS, cohorts  # noqa: F401

__all__ = [
    "Components",
    "age_indices",
    "aggregate",
    "distribution",
    "divergence",
    "effectiveness",
    "emigrants",
    "entropy",
    "immigrants",
    "local_odds_ratios",
    "log_linear",
    "migration_indices",
    "multiplicative_components",
    "mutual_information",
    "net_migration",
    "odds_ratios",
    "predict_from_survey",
    "residual_migration",
    "retention",
    "turnover",
]
