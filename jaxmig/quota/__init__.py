"""Who is admitted under immigration quotas, and what one more place is worth."""

from ._allocate import allocate
from ._effects import Effects, effects
from ._fixed import FixedAllocation, allocate_fixed
from ._limits import Limits
from ._model import Policy as Policy
from ._model import check_policy as check_policy
from ._model import check_quota as check_quota
from ._model import check_share as check_share
from ._model import solve as solve
from ._result import Allocation
from ._sensitivity import OUTCOMES as OUTCOMES
from ._sensitivity import sensitivity
from ._sweep import Sweep, sweep

# The names that this list leaves out are for the library's other packages.
__all__ = [
    "Allocation",
    "Effects",
    "FixedAllocation",
    "Limits",
    "Sweep",
    "allocate",
    "allocate_fixed",
    "effects",
    "sensitivity",
    "sweep",
]
