"""Who moved where in one period, estimated from migrant stocks."""

from ._account import Account
from ._failures import OPEN_BALANCE as OPEN_BALANCE
from ._from_stocks import flows_from_stocks
from ._intervals import FlowIntervals, flow_intervals
from ._methods import FITTED as FITTED
from ._result import FlowEstimate
from ._stocks import with_natives as with_natives

__all__ = ["Account", "FlowEstimate", "FlowIntervals", "flow_intervals", "flows_from_stocks"]
