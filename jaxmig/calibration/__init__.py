"""Fits of models to data: a general driver, regressions, schedules and flows."""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# For the packages above this one. They are not in the manual, and may change.
_SHARED = ("Freedom", "determine", "offered_sizes")
__all__ = [name for name in _names if name not in _SHARED]  # pyright: ignore[reportUnsupportedDunderAll]
