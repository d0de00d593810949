"""Files to labelled arrays, and back."""

from ._countries import country_code, country_name, country_region
from ._options import ReadOptions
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
    "write_table",
]
