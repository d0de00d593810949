"""The kernel: tables scaled to their margins, and the derivative of that."""

# Names outside `__all__` are for the library's other packages, and promise nothing.
from ._arguments import axis_names as axis_names
from ._arguments import default_tolerance as default_tolerance
from ._arguments import read_axes as read_axes
from ._arguments import read_steps as read_steps
from ._diagnosis import OUTSIDE as OUTSIDE
from ._diagnosis import UnfillableError as UnfillableError
from ._diagnosis import name_entries as name_entries
from ._ipf import ipf, sinkhorn
from ._linear import Reduced as Reduced
from ._net import NetScaling, fit_net
from ._problem import Axes as Axes
from ._problem import PerMargin as PerMargin
from ._problem import Weights as Weights
from ._problem import collect as collect
from ._problem import others as others
from ._problem import spread as spread
from ._rounding import round_table
from ._shared import fit_shared as fit_shared
from ._task import Scaling

__all__ = ["NetScaling", "Scaling", "fit_net", "ipf", "round_table", "sinkhorn"]
