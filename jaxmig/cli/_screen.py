"""Short tables for the terminal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 10


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"


def show(title: str, frame: "pd.DataFrame") -> None:
    if len(frame):
        more = f" (first {_SHOWN} of {len(frame):,})" if len(frame) > _SHOWN else ""
        print(f"\n{title}{more}\n{frame.head(_SHOWN).to_string(index=False, float_format=figure)}")
