"""A problem as SciPy sees it: vectors of NumPy, and functions whose derivatives come from JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

Vector = np.ndarray
Matrix = np.ndarray


@dataclass(frozen=True)
class Problem:
    """Minimise `values(x)[0]` between `lower` and `upper`. The other values are the constraints.

    A constraint's `sense` is 1 if it must be at least its `target`, -1 if at most, and 0 if equal.
    """

    values: Callable[[Vector], Vector]
    gradient: Callable[[Vector, Vector], Vector]  # of a weighted sum of the values
    jacobian: Callable[[Vector], Matrix]
    target: Vector
    sense: Vector
    lower: Vector
    upper: Vector
    first_size: Vector  # of each variable, as guessed from the start
    eps: float
    tol: float

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    @property
    def least_size(self) -> Vector:
        """What stands for the size of a variable that is at zero."""
        return np.maximum(1e-3 * np.minimum(self.first_size, 1), 1e-6 * self.first_size)

    @property
    def horizon(self) -> float:
        """Beyond this, the start is lost in rounding, and a search has run away."""
        return 1e13 * max(self.first_size.max(), 1)

    def usable(self, x: Vector) -> bool:
        if not np.all(np.abs(x) < self.horizon):
            return False
        return bool(np.isfinite(self.values(x)).all() and np.isfinite(self.jacobian(x)).all())

    def size(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self.least_size)

    def miss(self, values: Vector) -> Vector:
        """How far each constraint is above or below its target, and 0 where it is met."""
        gap = values[1:] - self.target
        return np.where(self.sense * np.sign(gap) > 0, 0, gap)

    def constraint_size(self, x: Vector, jacobian: Matrix) -> Vector:
        """The size of the terms in each constraint, against which a miss is measured."""
        # Huge terms that cancel must not excuse any miss but their own rounding.
        size = self.size(x)
        size = np.minimum(size, 1e-8 * self.horizon + 100 * self.eps / self.tol * size)
        size = np.nan_to_num(np.abs(self.target), posinf=0) + np.abs(jacobian[1:]) @ size
        return np.where(size > 0, size, 1)

    def telling_size(self, x: Vector, jacobian: Matrix) -> Vector:
        """Each variable's size, raised until it makes a hundredth of some constraint's terms."""
        share = np.abs(jacobian[1:]) / self.constraint_size(x, jacobian)[:, None]
        share = share[np.isfinite(self.target)].max(0, initial=0)
        needed = np.where(share > 0, np.minimum(0.01 / share, self.upper - self.lower), 0)
        return np.maximum(self.size(x), needed)

    def feasible(self, x: Vector) -> bool:
        allowed = self.tol * self.constraint_size(x, self.jacobian(x))
        return bool(np.all(np.abs(self.miss(self.values(x))) <= allowed))

    def hessian(self, x: Vector, weights: Vector, step: Vector) -> Matrix:
        """The Hessian of a weighted sum of the values, by differences of its exact gradient.

        It only steers, so its error does not reach the solution. The exact one would take a second
        compilation, and the memory of one run of the model for each variable.
        """
        up, down = np.minimum(step, self.upper - x), np.minimum(step, x - self.lower)
        step = np.where(up >= down, up, -down)
        here, rows = self.gradient(x, weights), np.zeros((len(x), len(x)))
        for i in np.flatnonzero(step):
            moved = x.copy()
            moved[i] += step[i]
            rows[i] = (self.gradient(moved, weights) - here) / step[i]
        rows[~np.isfinite(rows)] = 0
        # Of the two estimates of an entry, that from the longer step has less rounding in it.
        longer = np.sign(np.abs(step)[:, None] - np.abs(step))
        return (rows * (1 + longer) + rows.T * (1 - longer)) / 2


class Programs:
    """A function's compiled derivatives, with the arrays that it closes over as arguments.

    Most problems compile only `pull`: the values and one weighted gradient. A Jacobian is then a
    call for each row, which takes less time than compiling it would, and no more memory.
    """

    def __init__(self, static: Any, shape: jax.ShapeDtypeStruct, rows: int) -> None:
        def pull(arrays: Any, x: Array, weights: Array) -> tuple[Array, Array]:
            values, back = jax.vjp(eqx.combine(arrays, static), x)
            return values, back(weights)[0]

        def push(arrays: Any, x: Array, direction: Array) -> tuple[Array, Array]:
            return jax.jvp(eqx.combine(arrays, static), (x,), (direction,))

        self.pull, self.push = jax.jit(pull), jax.jit(push)
        self.dtype, self.size, self.rows = shape.dtype, shape.size, rows

    def on(self, arrays: Any) -> dict[str, Callable[..., np.ndarray]]:
        """The functions of a `Problem`."""
        arrays = jax.device_put(arrays)
        point, row = np.zeros(self.size, self.dtype), np.zeros(self.rows, self.dtype)
        reverse = traces(self.pull, arrays, point, row)
        by_columns = not reverse or (
            4 * self.size < self.rows and traces(self.push, arrays, point, point)
        )

        def run(program: Callable[..., Any], x: Vector, seed: Vector, output: int) -> Vector:
            found = program(arrays, x.astype(self.dtype), seed.astype(self.dtype))
            return np.array(found[output], float)

        def values(x: Vector) -> Vector:
            return run(self.pull, x, row, 0) if reverse else run(self.push, x, point, 0)

        last: dict[bytes, Matrix] = {}

        def jacobian(x: Vector) -> Matrix:
            if (key := x.tobytes()) not in last:
                last.clear()
                program, count = (self.push, self.size) if by_columns else (self.pull, self.rows)
                lines = np.array([run(program, x, np.arange(count) == k, 1) for k in range(count)])
                last[key] = lines.T if by_columns else lines
            return last[key]

        def gradient(x: Vector, weights: Vector) -> Vector:
            return run(self.pull, x, weights, 1) if reverse else weights @ jacobian(x)

        return {"values": values, "gradient": gradient, "jacobian": jacobian}


def traces(program: Any, *arguments: Any) -> bool:
    """A `while_loop` has no reverse mode, and a `custom_vjp` no forward mode."""
    try:
        jax.eval_shape(program, *arguments)
    except (TypeError, ValueError):
        return False
    return True
