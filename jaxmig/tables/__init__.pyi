from ._quota import allocate as allocate
from ._quota import allocate_fixed as allocate_fixed
from ._quota import arrivals_as_quotas as arrivals_as_quotas
from ._quota import what_if as what_if
