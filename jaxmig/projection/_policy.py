"""A policy as arrays by step."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._intake import limited_moves
from ._result import Projection


class Policy(eqx.Module):
    """Quotas, intakes, diversion and changes of the rates. What is None has no effect.

    Numbers of people are for a whole step. A region's *admissions* are its immigrants less its
    returning natives. A limit that is relative to the status quo, such as "25% fewer", is

    ```text
    places = quota + quota_share × those whom the status quo admits
    ```

    Attributes:
        quota: The most who are admitted, `[step, destination]` or `[step, origin, destination]`.
            `inf` is no limit.
        quota_share: As above, with the shape of `quota`.
        admissions: The number who are admitted, `[step, destination]`; `inf` where that is not
            set. It takes the place of the destination's quota.
        admissions_share: The same for `admissions` as `quota_share` is for `quota`.
        outside_only: 1 where moves inside a bloc do not count towards `admissions`, and else 0.
        mix: Weights of those admitted, `[step, birthplace, destination, sex, age]`, with a size of
            1 for what is not chosen. A destination whose weights are all zero has its usual mix.
        barred: The share of each birthplace that a destination refuses,
            `[step, birthplace, destination]`.
        diversion: The share of those refused who go elsewhere: a number or `[origin]`.
        emigration: A factor on the emigration rates, `[step, origin, destination]`.
        admission: The same for the rates of immigration; see `jaxmig.project`.
        tfr: Children added to total fertility, `[step, region]`.
        e0: Years added to life expectancy at birth, `[step, region, sex]`.
        blocs: As in `allocate`, and so are `pools`, `rule`, `rounds` and `may_stay`.
        exempt_returns: Whether returning natives need no place in a quota.
    """

    quota: Array | None = None
    quota_share: Array | None = None
    admissions: Array | None = None
    admissions_share: Array | None = None
    outside_only: Array | None = None
    mix: Array | None = None
    barred: Array | None = None
    diversion: Array | None = None
    emigration: Array | None = None
    admission: Array | None = None
    tfr: Array | None = None
    e0: Array | None = None
    blocs: tuple[int, ...] | None = eqx.field(static=True, default=None)
    pools: tuple[int, ...] | None = eqx.field(static=True, default=None)
    rule: str = eqx.field(static=True, default="lottery")
    rounds: int | None = eqx.field(static=True, default=1)
    may_stay: bool = eqx.field(static=True, default=True)
    exempt_returns: bool = eqx.field(static=True, default=True)

    @property
    def is_relative(self) -> bool:
        """Whether the places depend on a projection of the status quo."""
        return self.quota_share is not None or self.admissions_share is not None

    def _options(self) -> dict[str, Any]:
        """Those of `allocate`."""
        groups = {"blocs": self.blocs, "pools": self.pools}
        options = {"rule": self.rule, "rounds": self.rounds, "may_stay": self.may_stay}
        options |= {name: np.array(x) for name, x in groups.items() if x is not None}
        return options if self.diversion is None else options | {"diversion": self.diversion}

    def _applicants(self, status_quo: Projection) -> tuple[Array, Array]:
        """Those of the status quo who need a place, shaped like `quota`, and its admissions."""
        assert self.quota is not None
        if status_quo.from_abroad is not None and self.quota.ndim == 2:
            return status_quo.from_abroad, status_quo.from_abroad
        admitted = status_quo.flows if status_quo.admitted is None else status_quo.admitted
        limited = limited_moves(admitted.shape[-1], self._options())
        counted = jnp.where(limited, admitted if self.exempt_returns else status_quo.flows, 0)
        admissions = status_quo.admissions()
        if self.outside_only is not None and status_quo.from_abroad is None:
            admissions -= self.outside_only * jnp.where(limited, 0, admitted).sum(1)
        return counted if self.quota.ndim == 3 else counted.sum(1), admissions

    @jax.jit
    def resolved(self, status_quo: Projection) -> "Policy":
        """The same policy in numbers of places, given the projection that it is relative to."""
        if not self.is_relative:
            return self
        counted, admissions = self._applicants(status_quo)
        return replace(
            self,
            quota=_places(self.quota, self.quota_share, counted),
            admissions=_places(self.admissions, self.admissions_share, admissions),
            quota_share=None,
            admissions_share=None,
        )


def _places(number: Array | None, share: Array | None, admitted: Array) -> Array | None:
    if number is None or share is None:
        return number
    places = number + share * admitted
    return jnp.where(places < 0, 0, places)
