"""The Rogers-Castro curve in the coordinates that are searched.

A peak is given by its height, its symmetry log(alpha / lambda), its age in decades and its
sharpness log(alpha lambda); a slope by its height at an age within the data and the logarithm of
its rate. Unlike the published parameters, these change the curve in ways that are far from
parallel. Heights are in units of the mean rate.

With the height h, the symmetry's ratio r = alpha / lambda and the peak's age p, the parts are

```text
childhood   h exp(alpha1 (youngest − age))
a peak      h exp(r (1 − u − exp(−u))),    where u = lambda (age − p)
constant    h
old age     h exp(lambda4 (age − 85))
```
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import matmul

# Each coordinate, under the name of the parameter it stands for, with its limits.
_BOX = {
    "a1": (0, np.inf),
    "alpha1": np.log([0.001, 2]),
    "a2": (0, np.inf),
    "alpha2": np.log([0.005, 20]),
    "mu2": (1.0, 5.0),
    "lambda2": np.log([0.0002, 0.7]),
    "c": (0, np.inf),
    "a3": (0, np.inf),
    "alpha3": np.log([0.02, 20]),
    "mu3": (5.0, 8.5),
    "lambda3": np.log([0.002, 0.5]),
    "a4": (0, np.inf),
    "lambda4": np.log([0.002, 0.5]),
}
NAMES = tuple(_BOX)
LOWER, UPPER = np.array(list(_BOX.values())).T
# Each coordinate's part: childhood, the labour peak, the constant, the retirement peak, old age.
PART = np.array([0, 0, 1, 1, 1, 1, 2, 3, 3, 3, 3, 4, 4])
HEIGHT = np.array([0, 2, 6, 7, 11])[PART]  # for each coordinate, the height of its part
SIZES = (7, 9, 11, 13)
PRESENT = np.array([PART < 3, PART != 3, PART != 4, PART >= 0])  # [size, coordinate]
_OLD = 85  # the age at which the height of the last slope is taken
_IS_HEIGHT = np.arange(13) == HEIGHT
IS_AGE = np.isin(np.arange(13), [4, 9])
_IS_RATIO = np.isin(np.arange(13), [3, 8])


def slot_of(size: Any) -> Any:
    """A size's position in `SIZES`. Its bit 1 is the old-age slope, and its bit 2 retirement."""
    return (size - 7) // 2


def _unlogged(x: Float[Array, "term"]) -> Float[Array, "term"]:
    """The rates, ratios and sharpnesses that the coordinates are logarithms of; elsewhere 1."""
    return jnp.exp(jnp.where((_IS_HEIGHT | IS_AGE)[: len(x)], 0, x))


class _Part(NamedTuple):
    """A shape, with the first and second derivatives of its logarithm."""

    shape: Array
    first: list[Array]
    second: dict[tuple[int, int], Array]


def _shape(exponent: Array) -> Array:
    # The cut keeps a vanishing shape from meeting huge derivatives of its logarithm.
    return jnp.where(exponent < -60, 0, jnp.exp(jnp.minimum(exponent, 30)))


def _peak(ratio: Array, sharpness: Array, years: Array) -> _Part:
    """A peak of unit height, at these `years` after its age.

    The derivatives are by log(ratio), the age in decades and log(sharpness), in that order. They
    follow from d exponent / du = −fall, since u changes by −u / 2, −10 lambda and u / 2.
    """
    rise = jnp.sqrt(sharpness / ratio)  # lambda
    u = jnp.maximum(rise * years, -15)
    bend = ratio * jnp.exp(-u)
    fall = ratio - bend
    exponent, later, sharper = fall - ratio * u, 10 * rise * fall, -u * fall / 2
    cross = (u * bend + fall) / 2
    second = {
        (0, 0): exponent - 2 * sharper - u * cross / 2,
        (0, 1): later - 10 * rise * cross,
        (0, 2): sharper + u * cross / 2,
        (1, 1): -100 * rise**2 * bend,
        (1, 2): 10 * rise * cross,
        (2, 2): -u * cross / 2,
    }
    return _Part(_shape(exponent), [exponent - sharper, later, sharper], second)


def _slope(exponent: Array) -> _Part:
    """A slope of unit height. By the logarithm of its rate, the exponent is its own derivative."""
    return _Part(_shape(exponent), [exponent], {(0, 0): exponent})


class Curve(NamedTuple):
    """Mean rates of age groups, and their derivatives.

    `slopes` and `bends` are those of each part at unit height: the first derivatives, and the
    second derivatives that are neither zero nor among the first.
    """

    rates: Float[Array, "age"]
    slopes: Float[Array, "term age"]
    bends: Float[Array, "pair age"]
    heights: Float[Array, "term"]  # the factor on each first derivative
    pairs: np.ndarray  # [term, term]: a second derivative's row among slopes, then bends; or -1

    @property
    def first(self) -> Float[Array, "term age"]:
        return self.slopes * self.heights[:, None]

    def summed(self, weights: Float[Array, "age"]) -> tuple[Array, Array]:
        """The gradient and the Hessian of a weighted sum of the rates."""
        size = len(self.heights)
        sums = jnp.concatenate([matmul(self.slopes, weights), matmul(self.bends, weights)])
        factor = jnp.where(_IS_HEIGHT[:size], 1, self.heights[:, None])
        return sums[:size] * self.heights, jnp.where(self.pairs < 0, 0, sums[self.pairs] * factor)


def curve(
    x: Float[Array, "term"],
    nodes: Float[Array, "node age"],
    weights: Float[Array, "node"],
    youngest: Array,
) -> Curve:
    """The curve with 7 or 13 terms, averaged over each group's `nodes`.

    Its derivatives are written out, since most second derivatives are zero and autodiff would
    compute them all.
    """
    size, e = len(x), _unlogged(x)
    parts = [
        _slope(e[1] * (youngest - nodes)),
        _peak(e[3], e[5], nodes - 10 * x[4]),
        _Part(jnp.ones_like(nodes), [], {}),
    ]
    if size > 7:
        parts += [_peak(e[8], e[10], nodes - 10 * x[9]), _slope(e[12] * (nodes - _OLD))]
    rates, first, second, pairs = jnp.zeros_like(nodes), [], [], np.full((size, size), -1)
    for shape, slopes, bends in parts:
        at = len(first)
        rates += x[at] * shape
        first += [shape, *(shape * slope for slope in slopes)]
        pairs[at, at + 1 : len(first)] = range(at + 1, len(first))
        for (i, j), bend in bends.items():
            pairs[at + i + 1, at + j + 1] = size + len(second)
            second.append(shape * (bend + slopes[i] * slopes[j]))

    def mean(values: Array) -> Array:
        return values[0] if len(weights) == 1 else (weights[:, None] * values).sum(0)

    rows = [jnp.stack([mean(row) for row in rows]) for rows in (first, second)]
    heights = jnp.where(_IS_HEIGHT[:size], 1, x[HEIGHT[:size]])
    return Curve(mean(rates), rows[0], rows[1], heights, np.maximum(pairs, pairs.T))


def published(x: Float[Array, "term"], level: Array, youngest: Array) -> Float[Array, "term"]:
    """The parameters of Rogers and Castro, in the order of `NAMES`.

    With a peak's sharpness s, and each height h multiplied by `level`:

    ```text
    a peak      a = h exp(r (1 − log r)),    alpha = √(r s),    lambda = √(s / r),
                mu = p + log(r) / lambda
    the slopes  a1 = h exp(alpha1 youngest),    a4 = h exp(−85 lambda4)
    ```

    Each formula reads only neighbouring coordinates, so it is applied to the whole vector at once.
    """
    size = len(x)
    term, e = np.arange(size), _unlogged(x)
    before, after, second_after = ((term + shift) % size for shift in (-1, 1, 2))
    lag = jnp.where(_IS_RATIO[after], 1 - x[after], jnp.where(term == 0, youngest, 0))
    heights = level * x * jnp.exp(e[after] * jnp.where(term == 11, -_OLD, lag))
    alpha = jnp.sqrt(e * e[second_after])
    mu = 10 * x + x[before] * jnp.sqrt(e[before] / e[after])
    rise = jnp.where(IS_AGE[before], jnp.sqrt(e / e[before[before]]), e)
    others = jnp.where(_IS_RATIO[:size], alpha, jnp.where(IS_AGE[:size], mu, rise))
    return jnp.where(_IS_HEIGHT[:size], heights, others)
