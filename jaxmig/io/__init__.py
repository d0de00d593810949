"""Files to labelled arrays, and back."""

from ._ages import read_ages, read_model_schedules
from ._countries import country_code, country_name, country_region
from ._demography import read_demography, read_population
from ._options import ReadOptions
from ._pairs import read_covariates, read_distances, read_flows, read_table
from ._quotas import read_quotas
from ._stocks import read_stocks
from ._vectors import read_capitals, read_frame, read_groups, read_vector
from ._wpp import read_wpp
from ._writing import Outputs, check_outputs, flows_frame, outputs, write_table

__all__ = [
    "Outputs",
    "ReadOptions",
    "check_outputs",
    "country_code",
    "country_name",
    "country_region",
    "flows_frame",
    "outputs",
    "read_ages",
    "read_capitals",
    "read_covariates",
    "read_demography",
    "read_distances",
    "read_flows",
    "read_frame",
    "read_groups",
    "read_model_schedules",
    "read_population",
    "read_quotas",
    "read_stocks",
    "read_table",
    "read_vector",
    "read_wpp",
    "write_table",
]
