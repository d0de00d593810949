"""Multiregional cohort-component projection."""

from ._birthplace._project import project_by_birthplace as project_by_birthplace
from ._birthplace._rates import BirthplaceRates as BirthplaceRates
from ._birthplace._result import BirthplaceProjection as BirthplaceProjection
from ._ensemble import LEVELS as LEVELS
from ._ensemble import Ensemble as Ensemble
from ._ensemble import ensemble as ensemble
from ._project import project as project
from ._result import Projection as Projection
from ._sensitivity import Sensitivity as Sensitivity
from ._sensitivity import sensitivity as sensitivity
from ._transfer import SCENARIOS as SCENARIOS
from ._transfer import Transfer as Transfer
