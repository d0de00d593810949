"""Problems of Hock and Schittkowski (1981), Test Examples for Nonlinear Programming Codes.

Each has its number there, its start, the arguments of `optimize` and the published minimum.
"""

import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def hs35(x):
    a, b, c = x
    return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c


def hs43(x):
    return x @ (jnp.array([1, 1, 2, 1]) * x) + x @ jnp.array([-5.0, -5, -21, 7])


def hs43_limits(x):
    a, b, c, d = x
    return [
        x @ x + a - b + c - d,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d,
    ]


def hs100(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def hs100_limits(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e,
        7 * a + 3 * b + 10 * c**2 + d - e,
        23 * a + b**2 + 6 * f**2 - 8 * g,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def hs106_limits(x):
    a, b, c, d, e, f, g, h = x
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


PROBLEMS = {
    1: (rosenbrock, [-2, 1], {"bounds": ([None, -1.5], None)}, 0),
    6: (
        lambda x: (1 - x[0]) ** 2,
        [-1.2, 1],
        {"equal": {"c": (lambda x: 10 * (x[1] - x[0] ** 2), 0)}},
        0,
    ),
    7: (
        lambda x: jnp.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        {"equal": {"c": (lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2, 4)}},
        -np.sqrt(3),
    ),
    14: (
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        [2, 2],
        {
            "equal": {"line": (lambda x: x[0] - 2 * x[1], -1)},
            "at_most": {"ellipse": (lambda x: x[0] ** 2 / 4 + x[1] ** 2, 1)},
        },
        9 - 2.875 * np.sqrt(7),
    ),
    26: (
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        [-2.6, 2, 2],
        {"equal": {"c": (lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4, 3)}},
        0,
    ),
    35: (
        hs35,
        [0.5, 0.5, 0.5],
        {"at_most": {"c": (lambda x: x[0] + x[1] + 2 * x[2], 3)}, "bounds": (0, None)},
        1 / 9,
    ),
    39: (
        lambda x: -x[0],
        [2, 2, 2, 2],
        {
            "equal": {
                "c": (lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2], 0)
            }
        },
        -1,
    ),
    43: (hs43, [0, 0, 0, 0], {"at_most": {"c": (hs43_limits, [8, 10, 5])}}, -44),
    64: (
        lambda x: x @ jnp.array([5.0, 20, 10]) + jnp.sum(jnp.array([50_000, 72_000, 144_000]) / x),
        [1, 1, 1],
        {
            "at_most": {"c": (lambda x: jnp.sum(jnp.array([4, 32, 120]) / x), 1)},
            "bounds": (1e-5, None),
        },
        6299.842428,
    ),
    71: (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        {
            "equal": {"sphere": (lambda x: x @ x, 40)},
            "at_least": {"product": (jnp.prod, 25)},
            "bounds": (1, 5),
        },
        17.0140173,
    ),
    100: (
        hs100,
        [1, 2, 0, 4, 0, 1, 1],
        {"at_most": {"c": (hs100_limits, [127, 282, 196, 0])}},
        680.6300573,
    ),
    # The book has 7049.330923, which later solvers have bettered.
    106: (
        lambda x: x[:3].sum(),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        {
            "at_least": {"c": (hs106_limits, 0)},
            "bounds": ([100, 1000, 1000, *[10] * 5], [*[10_000] * 3, *[1000] * 5]),
        },
        7049.248021,
    ),
}
