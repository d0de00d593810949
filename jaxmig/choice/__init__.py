"""Location preferences: revealed by past moves, or derived from utilities and costs."""

from ._draw import draw
from ._logit import cross_nested_logit, logit, nested_logit
from ._revealed import revealed_preferences

__all__ = ["cross_nested_logit", "draw", "logit", "nested_logit", "revealed_preferences"]
