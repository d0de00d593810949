"""The margins of a labelled fit as arrays, and what the fit did to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._checks import as_flag
from ..._errors import InputError, listed, worded
from ..._notes import to_check
from .._core import Values, dims_of, renaming, values_on
from ._margins import in_words_of

_SHOWN = 5  # entries that a note names
_OTHER_SCALE = 1.5  # a seed whose sum differs from the totals' by this factor is in other units


@dataclass(frozen=True)
class Totals:
    """One margin, on the table's labels."""

    called: str
    labels: dict[str, Any]
    targets: np.ndarray
    strength: np.ndarray

    def variable(self, kind: str) -> str:
        return "_".join([*(self.labels or ["total"]), kind])

    def _largest(self, values: np.ndarray, among: np.ndarray, sign: str) -> str:
        entries = np.argwhere(among)[np.argsort(-np.abs(values[among]), stable=True)]
        named = []
        for entry in entries[:_SHOWN]:
            at = " ".join(str(on[i]) for on, i in zip(self.labels.values(), entry, strict=True))
            size = values[tuple(entry)]
            named.append(
                f"{at or 'the total'} ({size:{sign}{',.0f' if abs(size) >= 100 else '.3g'}})"
            )
        return ", ".join(named) + f" and {len(entries) - _SHOWN:,} more" * (len(entries) > _SHOWN)

    def notes(self, sums: np.ndarray, bound: bool) -> list[str]:
        """How far the soft totals were moved, and what the unknown ones came to."""
        notes, unknown = [], self.strength == 0
        moves = np.maximum(sums - self.targets, 0) if bound else sums - self.targets
        if (soft := ~unknown & (self.strength < np.inf) & (moves != 0)).any():
            share = np.abs(moves[soft]).sum() / self.targets[soft].sum()
            largest = self._largest(np.asarray(moves), soft, "+")
            text = f"Moved the soft totals of {self.called} by {100 * share:.3g}% on average"
            notes.append(f"{text}: {largest}.")
        if unknown.any():
            largest = self._largest(np.asarray(sums), unknown, "")
            notes.append(f"The unknown totals of {self.called} came to: {largest}.")
        return notes


def _dims_named(name: str, margin: Any, position: int, dims: list[str]) -> list[str]:
    """The dimensions that a margin names, or else the table's dimension at its position."""
    own = dims_of(margin) if isinstance(margin, xr.DataArray) else dims_of(margin) or [None]
    if len(named := renaming(own, dims)) == len(own):
        return [dim for dim in dims if dim in named.values()]
    if len(own) == 1 and position < len(dims):
        return [dims[position]]
    raise InputError(f"`{name}` lies on {listed(own)}, but the table on {listed(dims)}.")


def _for_each(name: str, option: Any, count: int) -> Sequence[Any]:
    if option is None or np.isscalar(option):
        return [option] * count
    if not isinstance(option, list | tuple) or len(option) != count:
        raise InputError(
            f"`{name}` must be one value, or a list with an entry for each of the {count} margins."
        )
    return option


def _strength_on(name: str, strength: Any, labels: dict[str, Any]) -> np.ndarray:
    if isinstance(strength, xr.DataArray) and strength.ndim:
        strength = in_words_of(strength, list(labels))
        if set(strength.dims) < set(labels):
            strength = strength.expand_dims(
                {d: labels[d] for d in labels if d not in strength.dims}
            )
    return values_on(name, np.inf if strength is None else strength, fill=np.inf, **labels)


def read_totals(
    margins: Mapping[str, Values],
    strength: Any,
    unknown: bool | Sequence[bool],
    labels: dict[str, Any],
    notes: list[str],
    *,
    absent_is_zero: bool,
) -> list[Totals]:
    """The margins on these labels. A total that is absent must be unknown, unless it is zero."""
    found: list[Totals] = []
    count = len(margins)
    options = _for_each("strength", strength, count), _for_each("unknown", unknown, count)
    for i, (name, own, may_lack) in enumerate(zip(margins, *options, strict=True)):
        margin, may_lack = margins[name], as_flag("unknown", may_lack)
        on = {dim: labels[dim] for dim in _dims_named(name, margin, i, list(labels))}
        called = worded(f"`{name}`")
        for other in (other for other in found if list(other.labels) == list(on)):
            raise InputError(
                f"{other.called} and {called} both lie on {listed(on)}. Name each margin's "
                f"index after its own dimension, among {listed(labels)}."
            )
        firmness = _strength_on(f"strength[{i}]", own, on)
        fill = np.nan if may_lack or (firmness == 0).any() else None
        targets = values_on(name, margin, fill=fill, **on)
        firmness = np.where(np.isnan(targets) & may_lack, 0, firmness)
        if absent_is_zero and (absent := np.isnan(targets) & (firmness != 0)).any():
            notes.append(
                f"{called} has no row for {absent.sum():,} of its cells; they count as zero."
            )
            targets = np.where(absent, 0, targets)
        found.append(Totals(called, on, targets, firmness))
    return found


def scale_notes(seed: float, margins: Sequence[Totals]) -> list[str]:
    """With no exact total, the seed's own sum pulls on the table."""
    exact = any(((m.strength == np.inf) & (m.targets > 0)).any() for m in margins)
    sums = [m.targets.sum() for m in margins if (m.strength > 0).all()]
    if exact or not sums or not np.isfinite(sums[0]):
        return []
    if sums[0] / _OTHER_SCALE <= seed <= sums[0] * _OTHER_SCALE:
        return []
    return [
        to_check(
            f"No total is exact, so the seed pulls the table towards its own size. It sums to "
            f"{seed:,.6g}, and the totals to {sums[0]:,.6g}. If it is only a pattern, scale it to "
            "the totals, or make one margin exact."
        )
    ]
