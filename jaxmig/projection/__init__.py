"""Multiregional cohort-component projection."""

from ._birthplace._project import project_by_birthplace
from ._birthplace._rates import BirthplaceRates
from ._birthplace._result import BirthplaceProjection
from ._ensemble import LEVELS as LEVELS
from ._ensemble import Ensemble, ensemble
from ._history._ages import ages_of_stocks as ages_of_stocks
from ._history._ages import return_ages as return_ages
from ._history._ages import standardised as standardised
from ._history._moves import PastMoves as PastMoves
from ._history._moves import fitted_rates as fitted_rates
from ._history._moves import last_rates as last_rates
from ._history._trend import Trend as Trend
from ._history._trend import fit_trend as fit_trend
from ._history._trend import remembered as remembered
from ._project import project
from ._result import Projection
from ._sensitivity import Sensitivity, sensitivity
from ._transfer import SCENARIOS, Transfer

__all__ = [
    "SCENARIOS",
    "BirthplaceProjection",
    "BirthplaceRates",
    "Ensemble",
    "Projection",
    "Sensitivity",
    "Transfer",
    "ensemble",
    "project",
    "project_by_birthplace",
    "sensitivity",
]
