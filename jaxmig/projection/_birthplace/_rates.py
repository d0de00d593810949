"""Rates of migration that depend on where a person was born."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._checks import Numbers, as_floats
from ..._errors import InputError


class BirthplaceRates(eqx.Module):
    """Moves in a person-year. For those born in k, the rate from i to j is

    ```text
    outward[k, j]                              if i = k: natives leave
    returning[k, i]                            if j = k: the foreign-born go home
    onward[k, i] routes[i, j] pull[k, j]       otherwise: the foreign-born move on
    ```

    Each may have a period axis first, and an axis of size 1 is repeated. Diagonals are not used. A
    rate is that of a group with the ages of all who live in i, and the schedules spread it over
    those ages. Where no rate has two sexes, the schedules also spread it over the sexes.

    Attributes:
        outward: `[birthplace, destination, sex]`.
        returning: `[birthplace, residence, sex]`.
        onward: `[birthplace, residence, sex]`.
        pull: `[birthplace, destination, sex]`.
        routes: `[origin, destination]`.
    """

    outward: Any
    returning: Any = 0.0
    onward: Any = 0.0
    pull: Any = 1.0
    routes: Any = 1.0

    @classmethod
    def alike(cls, rates: Numbers) -> "BirthplaceRates":
        """The same rates `[(period,) origin, destination]` for everyone, wherever born."""
        (table,) = as_floats(rates=rates)
        if table.ndim not in (2, 3) or table.shape[-1] != table.shape[-2]:
            raise InputError(f"`rates` has shape {table.shape}, but must be [origin, destination].")
        return cls(table[..., None], jnp.swapaxes(table, -1, -2)[..., None], 1.0, 1.0, table)
