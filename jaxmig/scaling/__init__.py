"""The kernel: tables scaled to their margins, and the derivative of that."""

from ._ipf import Scaling, ipf, sinkhorn
from ._rounding import round_table

__all__ = ["Scaling", "ipf", "round_table", "sinkhorn"]
