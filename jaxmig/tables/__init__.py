"""The library's verbs on xarray and pandas objects, aligned by name."""

import lazy_loader

# These serve the plots and the commands. They are not in the manual, and may change.
_SHARED = ("align", "as_array", "as_flows", "by_corridor", "dims_of", "locate", "match", "parts_of")
_SHARED += ("one_factor_periods",)
_SHARED += ("Asked", "Results", "check_wording", "needs_migration", "whole_study")

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in _SHARED]  # pyright: ignore[reportUnsupportedDunderAll]
