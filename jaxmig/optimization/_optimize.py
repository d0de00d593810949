"""The public verb."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import checkable, is_traced, raise_when_run, require
from .._errors import ConvergenceError, InfeasibleError, InputError, JaxmigError, listed
from ._arguments import SENSES, Constraint, Constraints, Variables, flatten
from ._implicit import Data, Found, at_optimum, undifferentiated
from ._problem import Problem, Programs
from ._search import Budget, Status, first_sizes, search

_FAILURES = {
    Status.INFEASIBLE: "The constraints of `optimize` cannot all be met.",
    Status.STALLED: "`optimize` found no minimum. The objective may fall without end, or have a "
    "kink at its lowest point. Give bounds, another start, or a larger `max_steps` or `tol`.",
    Status.NOT_FINITE: "The objective, a constraint or one of their derivatives is not finite at "
    "`start`. Start where they all are.",
}


class Optimum(eqx.Module):
    """The result of `optimize`.

    Attributes:
        x: The solution, a tree like `start`. If the constraints cannot be met, the nearest point.
        value: The objective there.
        converged: Whether `x` meets the conditions of a minimum.
        multipliers: For each constraint, by name and in its shape, d(value) / d(its bound). It is 0
            where the constraint is slack, and NaN if the search did not converge.
        reached: Each constraint's function at `x`, by name.
        feasible: Whether `x` meets the constraints.
        steps: The solver's iterations.
    """

    x: PyTree
    value: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    multipliers: dict[str, Array]
    reached: dict[str, Array]
    feasible: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]


def optimize(
    objective: Callable[[Any], Any],
    start: PyTree,
    *,
    equal: Constraints | None = None,
    at_least: Constraints | None = None,
    at_most: Constraints | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    tol: float | None = None,
    max_steps: int = 5000,
    throw: bool = True,
) -> Optimum:
    """Minimise a JAX function under constraints, and give the price of each.

    SciPy's SLSQP (Kraft 1988) searches with JAX's derivatives, and Newton steps then make the
    Karush-Kuhn-Tucker conditions hold. The minimum is a local one. The functions must be smooth
    there, and may be in any units. The matrices are dense, which suits hundreds of variables.

    The result can be differentiated, through those conditions, by the constraints' values, the
    bounds and whatever the functions close over. The search runs on the host: under `jit` and
    `vmap` it is a callback, which takes one problem at a time.

    Args:
        objective: Gives one number for a tree like `start`.
        start: An array or any tree of arrays. It need not meet the constraints or the bounds.
        equal: `{name: (function, value)}`, for `function(x) == value`. A function may give an
            array, to which its value is broadcast.
        at_least: The same for `function(x) >= value`. A value of `-inf` is no constraint.
        at_most: The same for `function(x) <= value`. A value of `inf` is no constraint.
        bounds: `(lower, upper)`, each a number, None or a tree like `start`. The functions are
            never called outside them.
        tol: The largest error in each condition, relative to the size of its terms. The default is
            the square root of the type's precision, 1.5e-8 in float64.
        max_steps: The most iterations of the solver.
        throw: If False, a failure gives `converged=False` and no error.

    Raises:
        InfeasibleError: It names the constraint, and the nearest value that can be reached.
        ConvergenceError: No minimum was found.
    """
    variables = Variables(start)
    kinds = {"equal": equal, "at_least": at_least, "at_most": at_most}
    function, constraints, target = flatten(objective, variables, kinds)
    if bounds is None:
        bounds = None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("`bounds` must be a pair, (lower, upper).")
    lower = variables.bound("bounds[0]", bounds[0], -np.inf)
    upper = variables.bound("bounds[1]", bounds[1], np.inf)
    if tol is None:
        tol = math.sqrt(jnp.finfo(lower.dtype).eps)
    if not (0 < tol < 1 and max_steps >= 1):
        raise InputError("`tol` must be between 0 and 1, and `max_steps` at least 1.")
    data = _checked(Data(function, target, lower, upper), constraints, throw)

    arrays, static = eqx.partition(data, eqx.is_array)
    solver = _Solver(static.function, variables.start, constraints, tol, max_steps, throw)
    found = undifferentiated((arrays, variables.start), search=solver)
    x, multipliers, values = at_optimum(data, found)

    def by_name(rows: Array) -> dict[str, Array]:
        return {one.name: rows[one.rows].reshape(one.shape) for one in constraints}

    result = Optimum(
        x=variables.tree(x),
        value=values[0],
        converged=found.status == Status.CONVERGED.value,
        multipliers=by_name(multipliers),
        reached=by_name(values[1:]),
        feasible=jnp.all(found.relative_miss <= tol),
        steps=found.steps,
    )
    if throw and solver.deferred:
        return raise_when_run(result, found.status, list(_FAILURES.values()))
    return result


def _checked(data: Data, constraints: Sequence[Constraint], throw: bool) -> Data:
    if checkable(throw, data.lower, data.upper):
        message = "`bounds` must have a lower bound that is at most the upper"
        data = require(data, data.upper - data.lower, lambda width: width >= 0, message)
    if checkable(throw, data.target):
        for one in constraints:
            unlimited = {"at_least": -np.inf, "at_most": np.inf}.get(one.kind, 0)
            data = require(
                data,
                data.target[one.rows].reshape(one.shape),
                lambda value, unlimited=unlimited: (abs(value) < np.inf) | (value == unlimited),
                f"The value of `{one.kind}[{one.name!r}]` must be finite",
            )
    return data


class _Solver:
    """Runs the search at once on known values, and as a callback on traced ones."""

    def __init__(
        self,
        function: Any,
        start: Array,
        constraints: Sequence[Constraint],
        tol: float,
        max_steps: int,
        throw: bool,
    ) -> None:
        self.sense = np.array(
            [SENSES[one.kind] for one in constraints for _ in np.ndindex(one.shape)], int
        )
        shape = jax.ShapeDtypeStruct(start.shape, start.dtype)
        self.programs = Programs(function, shape, 1 + len(self.sense))
        self.constraints, self.tol, self.max_steps, self.throw = constraints, tol, max_steps, throw
        self.deferred = False

    def __call__(self, arguments: tuple[Data, Array]) -> Found:
        if is_traced(arguments):
            self.deferred = True
            shapes = self._nowhere(np.zeros(self.programs.size))
            return jax.pure_callback(self._solve, shapes, *arguments, vmap_method="sequential")
        found = self._solve(*arguments)
        if self.throw and found.status:
            raise self._failure(found, np.asarray(arguments[0].target))
        return jax.device_put(found)

    def _nowhere(self, x: np.ndarray, **known: Any) -> Found:
        """A result in the types of the program. What is not `known` is as after a failure."""
        rows, real = len(self.sense), self.programs.dtype
        fields = {
            "x": (x, real),
            "multipliers": (np.full(rows, np.nan), real),
            "values": (np.full(1 + rows, np.nan), real),
            "binding": (np.zeros(rows), bool),
            "pinned": (np.zeros(len(x)), np.int32),
            "unit": (np.ones(len(x)), real),
            "constraint_unit": (np.ones(rows), real),
            "relative_miss": (np.full(rows, np.nan), real),
            "status": (Status.NOT_FINITE, np.int32),
            "steps": (0, np.int32),
        }
        typed: dict[str, Any] = {
            name: np.asarray(known.get(name, value), kind) for name, (value, kind) in fields.items()
        }
        return Found(**typed)

    @np.errstate(all="ignore")  # the search itself deals with values that are not finite
    def _solve(self, data: Data, first: Array) -> Found:
        start, target, lower, upper = (
            np.asarray(array, float) for array in (first, data.target, data.lower, data.upper)
        )
        if not np.all(upper - lower >= 0) or np.isnan(target).any():
            return self._nowhere(start)
        problem = Problem(
            **self.programs.on(data.function),
            target=target,
            sense=self.sense,
            lower=lower,
            upper=upper,
            first_size=first_sizes(np.clip(start, lower, upper), lower, upper),
            eps=float(np.finfo(self.programs.dtype).eps),
            tol=self.tol,
        )
        rows = np.arange(len(target))
        groups = [np.isin(rows, rows[one.rows]) for one in self.constraints]
        budget = Budget(self.max_steps)
        status, x, point = search(problem, start, groups, budget)
        values = problem.values(x)
        miss = np.abs(problem.miss(values)) / problem.constraint_size(x, problem.jacobian(x))
        known = vars(point) if point else {"x": x}
        return self._nowhere(
            **known, values=values, relative_miss=miss, status=status, steps=budget.used
        )

    def _failure(self, found: Found, target: np.ndarray) -> JaxmigError:
        status = Status(int(found.status))
        if status is Status.NOT_FINITE:
            return InputError(_FAILURES[status])
        if status is Status.STALLED:
            return ConvergenceError(f"{_FAILURES[status]} It stopped after {found.steps} steps.")
        missed = [
            one for one in self.constraints if (found.relative_miss[one.rows] > self.tol).any()
        ]
        row = int(np.argmax(found.relative_miss))
        worst = next(one for one in missed if one.rows.start <= row < one.rows.stop)
        index = [int(i) for i in np.unravel_index(row - worst.first, worst.shape)]
        where = f" at {index}" if index else ""
        wanted = worst.kind.replace("_", " ").replace("equal", "equal to")
        message = (
            f"The constraint {worst.name!r} cannot be met{where}: it must "
            f"be {wanted} {target[row]:,.10g}, and the nearest value that can be reached is "
            f"{found.values[1 + row]:,.10g}."
        )
        if others := [repr(one.name) for one in missed if one is not worst]:
            message += f" That point also misses {listed(others)}."
        return InfeasibleError(
            f"{message} Relax it, the other constraints or the bounds. The search is local, so "
            "another start may help if the constraints are not linear."
        )
