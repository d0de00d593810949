"""Multiregional cohort-component projection."""

from ._baseline._ages import ages_of_stocks as ages_of_stocks
from ._baseline._ages import return_ages as return_ages
from ._baseline._history import HistoryParameters as HistoryParameters
from ._baseline._kinds import Baseline as Baseline
from ._baseline._kinds import FlowBaseline as FlowBaseline
from ._baseline._kinds import HistoryBaseline as HistoryBaseline
from ._baseline._kinds import RateBaseline as RateBaseline
from ._baseline._last import last_rates as last_rates
from ._baseline._past import PastMoves as PastMoves
from ._baseline._past import moves_of as moves_of
from ._baseline._shocks import RandomWalk as RandomWalk
from ._baseline._shocks import Shocks as Shocks
from ._baseline._trend import Trend as Trend
from ._baseline._trend import fit_trend as fit_trend
from ._baseline._trend import remembered as remembered
from ._birthplace._project import project_by_birthplace
from ._birthplace._rates import BirthplaceRates
from ._birthplace._result import BirthplaceProjection
from ._ensemble import LEVELS as LEVELS
from ._ensemble import Ensemble, ensemble
from ._inputs import check_whole as check_whole
from ._inputs import read_transfer as read_transfer
from ._policy import Policy
from ._project import project
from ._result import Projection
from ._sensitivity import Sensitivity, sensitivity
from ._study import Study
from ._targets import Answer as Answer
from ._targets import Goals as Goals
from ._targets import Levers as Levers
from ._targets import counts_of as counts_of
from ._targets import meet_goals as meet_goals
from ._transfer import SCENARIOS, Transfer
from ._vital import VitalRates as VitalRates

__all__ = [
    "SCENARIOS",
    "BirthplaceProjection",
    "BirthplaceRates",
    "Ensemble",
    "Policy",
    "Projection",
    "Sensitivity",
    "Study",
    "Transfer",
    "ensemble",
    "project",
    "project_by_birthplace",
    "sensitivity",
]
