"""Who is admitted under immigration quotas, and what one more place is worth."""

from ._allocate import allocate
from ._limits import Limits
from ._result import Allocation

__all__ = ["Allocation", "Limits", "allocate"]
