"""Pictures of labelled results. Each draws on matplotlib axes and returns them."""

from ._bars import corridors, shadow_prices, substitution
from ._chord import chord
from ._figure import file_format, panels, save
from ._fits import coefficients, observed_fitted, schedule
from ._heat_map import heat_map
from ._lines import fan, lines
from ._overview import overview
from ._pyramid import pyramid

# For `jaxmig report`. They are not in the manual, and may change.
# isort: split
from ._briefing import Line, ages_chart, as_svg, changes_chart, groups_chart, paths_chart  # noqa: F401

# For the commands. It is not in the manual, and may change.
# isort: split
from ._overviews._measures import indices_overview  # noqa: F401

__all__ = [
    "chord",
    "coefficients",
    "corridors",
    "fan",
    "file_format",
    "heat_map",
    "lines",
    "observed_fitted",
    "overview",
    "panels",
    "pyramid",
    "save",
    "schedule",
    "shadow_prices",
    "substitution",
]
