from ._quota import allocate as allocate
from ._quota import allocate_fixed as allocate_fixed
from ._quota import arrivals_as_quotas as arrivals_as_quotas
from ._quota import what_if as what_if
from ._quota_reports import quota_tables as quota_tables
from ._quota_reports import rank_quotas as rank_quotas
from ._quota_sensitivity import quota_sensitivity as quota_sensitivity
from ._quota_sensitivity import quota_sweep as quota_sweep
