"""Axes whose ticks are short and differ from each other."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, MaxNLocator

from ._style import compact, rounded

_MOST_DIGITS = 6
_FLAT = 1e-4  # Values that differ by a smaller share of their size are drawn as equal.


class _Ticks(Formatter):
    """Ticks with the digits that tell them apart or, if those are many, as differences."""

    def __init__(self, signed: bool) -> None:
        self.signed, self.error, self.base = signed, 0.0, 0.0

    def set_locs(self, locs: Sequence[float]) -> None:
        ticks = np.unique(locs)
        self.error = 1e-3 * np.diff(ticks).min() if len(ticks) > 1 else 0.0
        long = any(abs(rounded(at, _MOST_DIGITS) - at) > self.error for at in ticks)
        self.base = float(ticks[len(ticks) // 2]) if long and self.error else 0.0

    def __call__(self, x: float, pos: int | None = None) -> str:
        value = x - self.base
        if abs(value) <= self.error:
            return "0"
        enough = (n for n in range(1, 16) if abs(rounded(value, n) - value) <= self.error)
        text = compact(value if self.signed else abs(value), next(enough, _MOST_DIGITS))
        return f"+{text}" if self.base and value > 0 else text

    def get_offset(self) -> str:
        return f"Difference from {self.base:,.15g}".replace("-", "−") if self.base else ""


class _Level(MaxNLocator):
    """Limits that do not blow up the rounding errors of a flat line into a trend."""

    def view_limits(self, dmin: float, dmax: float) -> tuple[float, float]:
        middle = (dmin + dmax) / 2
        if abs(dmax - dmin) < _FLAT * abs(middle):
            dmin, dmax = middle - 0.05 * abs(middle), middle + 0.05 * abs(middle)
        return super().view_limits(dmin, dmax)


def compact_ticks(axis: Axis, *, signed: bool = True) -> None:
    """Write an axis's ticks as `compact` does."""
    axis.set_major_formatter(_Ticks(signed))
    axis.get_offset_text().set_fontsize(8)


def value_ticks(axis: Axis) -> None:
    """`compact_ticks` for a linear axis of values that may all be the same."""
    axis.set_major_locator(_Level("auto", steps=[1, 2, 2.5, 5, 10]))
    compact_ticks(axis)
    axis.axes.autoscale_view()
