"""One fitting driver, and the fits built on it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# For the packages above this one. They are not in the manual, and may change.
__all__ = [name for name in __all__ if name not in ("Freedom", "determine", "offered_sizes")]
