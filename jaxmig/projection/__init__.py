"""Multiregional cohort-component projection."""

from ._birthplace._project import project_by_birthplace as project_by_birthplace
from ._birthplace._rates import BirthplaceRates as BirthplaceRates
from ._birthplace._result import BirthplaceProjection as BirthplaceProjection
from ._ensemble import LEVELS as LEVELS
from ._ensemble import Ensemble as Ensemble
from ._ensemble import ensemble as ensemble
from ._history._ages import ages_of_stocks as ages_of_stocks
from ._history._ages import return_ages as return_ages
from ._history._ages import standardised as standardised
from ._history._moves import PastMoves as PastMoves
from ._history._moves import fitted_rates as fitted_rates
from ._history._moves import last_rates as last_rates
from ._history._trend import Trend as Trend
from ._history._trend import fit_trend as fit_trend
from ._history._trend import remembered as remembered
from ._project import project as project
from ._result import Projection as Projection
from ._sensitivity import Sensitivity as Sensitivity
from ._sensitivity import sensitivity as sensitivity
from ._transfer import SCENARIOS as SCENARIOS
from ._transfer import Transfer as Transfer
