"""Measures of a migration table. Tables are `[origin, destination]`, with any leading axes."""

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
from ._information import divergence, entropy, mutual_information

__all__ = [
    "Components",
    "aggregate",
    "distribution",
    "divergence",
    "effectiveness",
    "emigrants",
    "entropy",
    "immigrants",
    "local_odds_ratios",
    "log_linear",
    "multiplicative_components",
    "mutual_information",
    "net_migration",
    "odds_ratios",
    "predict_from_survey",
    "retention",
    "turnover",
]
