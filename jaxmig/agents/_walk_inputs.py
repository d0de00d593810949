"""The walk's arguments, checked and gathered."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._axes import PAIR
from .._checks import (
    SUM_TOLERANCE,
    Numbers,
    as_floats,
    check_counts,
    check_option,
    check_shape,
    check_shares,
    checkable,
    require,
)
from .._errors import InputError
from ..quota import Policy, check_policy, check_share
from ._inputs import check_positive

_TIMED = ("preferences", "quota", "birth_rate", "death_rate")


class Conditions(eqx.Module):
    """What a walk's population meets. The arrays in `by_period` have a first axis of periods."""

    preferences: Array
    quota: Array
    birth_rate: Array | None
    death_rate: Array | None
    diaspora: Array | None
    policy: Policy
    periods: int | None = eqx.field(static=True)
    by_period: tuple[str, ...] = eqx.field(static=True)

    def during(self, period: Array) -> "Conditions":
        """Those of one period."""
        own = {name: getattr(self, name)[period] for name in self.by_period}
        return replace(self, **own, by_period=())

    @property
    def valid(self) -> Array:
        """Whether the values, which may have been traced and so not checked, can be used."""
        shares = self.preferences
        valid = jnp.all((shares >= 0) & (abs(shares.sum(-1, keepdims=True) - 1) <= SUM_TOLERANCE))
        valid &= jnp.all(self.quota >= 0) & self.policy.valid
        for rate, holds in ((self.birth_rate, _is_birth_rate), (self.death_rate, _is_death_rate)):
            valid &= rate is None or holds(rate).all()
        return valid & (self.diaspora is None or jnp.isfinite(self.diaspora))


def _is_birth_rate(rate: Any) -> Any:
    return (rate >= 0) & (rate <= 5)  # more than any generation has, so given for each 1,000


def _is_death_rate(rate: Any) -> Any:
    return (rate >= 0) & (rate <= 1)


def by_birthplace(diaspora: Numbers | None, exempt: Numbers | str | None) -> str | None:
    """The option that makes birthplaces of the groups, if there is one."""
    if isinstance(exempt, str):
        check_option("exempt", exempt, ("natives",))
        return '`exempt="natives"`'
    return None if diaspora is None else "`diaspora`"


def _check_groups(counts: Any, option: str | None, births: bool) -> Any:
    """The counts, by birthplace if an option needs that."""
    size = counts.shape[-1]
    if option and counts.ndim == 1:
        return jnp.diag(counts)
    if (option or births) and counts.ndim == 2 and len(counts) != size:
        raise InputError(
            f"With {option or '`birth_rate`'} the groups are birthplaces, so there must be {size} "
            f"of them, not {len(counts)}."
        )
    return counts


def _check_exempt(exempt: Numbers | str | None, counts: Any, throw: bool) -> Array | None:
    size = counts.shape[-1]
    if isinstance(exempt, str):
        return jnp.asarray(np.eye(size, dtype=bool)[:, None])
    (shares,) = as_floats(exempt=exempt)
    groups = {"group": len(counts)} if counts.ndim == 2 and np.ndim(shares) == 3 else {}
    return check_share("exempt", shares, throw, **groups, origin=size, destination=size)


def _axes(
    name: str, shape: tuple[int, ...], counts: Any, periods: int | None, by_period: bool
) -> tuple[str, ...]:
    """The axes of an argument. One that could be by period or not is so only on request."""
    sizes = {"period": periods, "group": len(counts) if counts.ndim == 2 else None}
    steady = {"preferences": [PAIR, ("group", *PAIR)], "quota": [(), ("destination",), PAIR]}.get(
        name, [(), ("residence",)]
    )
    timed = [("period", *axes) for axes in steady if axes or by_period]
    forms = timed if by_period else steady + timed
    shapes = {axes: tuple(sizes.get(axis, counts.shape[-1]) for axis in axes) for axes in forms}
    if shape in shapes.values():
        return next(axes for axes in forms if shapes[axes] == shape)
    if name == "preferences" and len(shape) == 3 and not any(sizes.values()):
        raise InputError(
            "`preferences` differ by group, so `population` must be [group, origin], or Agents "
            "with the attribute named in `by`. If they differ by period, give `periods`."
        )
    allowed = [
        f"[{', '.join(map('{}: {}'.format, axes, lengths))}]" if axes else "a number"
        for axes, lengths in shapes.items()
        if None not in lengths
    ]
    advice = " For a first axis of periods, give `periods`." * (periods is None and len(shape) > 1)
    raise InputError(f"`{name}` has shape {shape}, but must be {' or '.join(allowed)}.{advice}")


def _check_values(name: str, values: Array, axes: tuple[str, ...]) -> Array:
    if name == "preferences":
        return check_shares(name, values, axes)
    if name == "quota":
        return check_counts(name, values, axes, allow_inf=True)
    holds, most = (_is_birth_rate, 5) if name == "birth_rate" else (_is_death_rate, 1)
    message = f"`{name}` is for each resident, not for each 1,000, and must be from 0 to {most}"
    return require(values, values, holds, message, axes)


def check_walk(
    counts: Any,
    preferences: Numbers,
    quota: Numbers,
    *,
    periods: int | None = None,
    by_period: str | Collection[str] = (),
    diaspora: Numbers | None = None,
    birth_rate: Numbers | None = None,
    death_rate: Numbers | None = None,
    exempt: Numbers | str | None = None,
    throw: bool = True,
    **rules: Any,
) -> tuple[Array, Conditions]:
    """The counts by birthplace where that is needed, and the other arguments of the walk."""
    given = dict(zip(_TIMED, (preferences, quota, birth_rate, death_rate), strict=True))
    *floats, strength = as_floats(**given, diaspora=diaspora)
    arrays = dict(zip(_TIMED, floats, strict=True))
    asked = [by_period] if isinstance(by_period, str) else list(by_period)
    for name in asked:
        check_option("by_period", name, _TIMED)
    if periods is not None or asked:
        check_positive("periods", periods)
    if strength is not None:
        check_shape("diaspora", strength)
        if checkable(throw, strength):
            message = "`diaspora` must be finite"
            strength = require(strength, strength, lambda x: abs(x) < np.inf, message)
    counts = _check_groups(counts, by_birthplace(diaspora, exempt), birth_rate is not None)
    timed = []
    for name, values in arrays.items():
        if values is None:
            continue
        axes = _axes(name, values.shape, counts, periods, name in asked)
        timed += [name] * ("period" in axes)
        if throw or (name != "quota" and checkable(throw, values)):
            arrays[name] = _check_values(name, values, axes)
    policy = check_policy(counts.shape[-1], throw=throw, **rules)
    policy = replace(policy, exempt=_check_exempt(exempt, counts, throw))
    return counts, Conditions(
        **arrays, diaspora=strength, policy=policy, periods=periods, by_period=tuple(timed)
    )
