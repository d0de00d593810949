"""Files to labelled arrays, and back."""

from ._countries import country_code, country_name, country_region
from ._options import ReadOptions
from ._output._frames import flows_frame
from ._output._staging import Outputs, check_outputs, outputs, write_table
from ._readers._ages import read_ages, read_model_schedules
from ._readers._by_age import read_by_age
from ._readers._cells import read_cells
from ._readers._demography import read_demography, read_population
from ._readers._pairs import read_covariates, read_distances, read_flows, read_table
from ._readers._quotas import read_quotas
from ._readers._reports import read_reports
from ._readers._trajectories import read_trajectories
from ._readers._vectors import read_capitals, read_frame, read_groups, read_vector
from ._sources._fetch import fetch
from ._sources._un_stocks import read_stocks
from ._sources._wpp import read_wpp

# For the packages above this one. They are not in the manual, and may change.
# isort: split
from ._countries import are_countries, fold, is_total, is_weak  # noqa: F401
from ._grid._cells import from_text  # noqa: F401
from ._grid._file import POINTER  # noqa: F401
from ._layout._headings import PLACES, role_of  # noqa: F401
from ._layout._labels import parse_age, parse_sex  # noqa: F401
from ._options import FilePath  # noqa: F401
from ._output._fonts import MISSING_GLYPH  # noqa: F401
from ._output._formats import TABLE_ENDINGS  # noqa: F401
from ._output._frames import tidy_frame  # noqa: F401
from ._output._staging import discard_unfinished, is_other_process  # noqa: F401
from ._places import EUROPEAN_UNION  # noqa: F401
from ._readers._by_age import read_by_age_files  # noqa: F401
from ._readers._cells import cells_frame  # noqa: F401
from ._readers._margins import Margin, read_margin, read_seed  # noqa: F401
from ._readers._rates import close_life_table  # noqa: F401
from ._readers._tidy import Tidy, read_tidy, top_of  # noqa: F401
from ._sources._catalogue import wpp_advice  # noqa: F401
from ._sources._wpp_files import wpp_files  # noqa: F401
from ._time import events_between, population_at  # noqa: F401

__all__ = [
    "Outputs",
    "ReadOptions",
    "check_outputs",
    "country_code",
    "country_name",
    "country_region",
    "fetch",
    "flows_frame",
    "outputs",
    "read_ages",
    "read_by_age",
    "read_capitals",
    "read_cells",
    "read_covariates",
    "read_demography",
    "read_distances",
    "read_flows",
    "read_frame",
    "read_groups",
    "read_model_schedules",
    "read_population",
    "read_quotas",
    "read_reports",
    "read_stocks",
    "read_table",
    "read_trajectories",
    "read_vector",
    "read_wpp",
    "write_table",
]
