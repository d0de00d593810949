"""Who is admitted under immigration quotas, and what one more place is worth."""

from ._allocate import allocate
from ._effects import Effects, effects
from ._fixed import FixedAllocation, allocate_fixed
from ._limits import Limits
from ._result import Allocation
from ._sensitivity import OUTCOMES as OUTCOMES
from ._sensitivity import sensitivity
from ._sweep import Sweep, sweep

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
