"""The search: SciPy's SLSQP (Kraft 1988) in units that suit the problem, and then a polish."""

import enum
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize

from ._polish import Point, polish, row_lengths, units
from ._problem import Matrix, Problem, Vector

_ROUNDS = 6
_MANY = 50  # variables, from which the cubic cost of an SLSQP step is worth avoiding
_PROBE = 1e-3  # the share of its size by which a variable is moved to find its curvature


class Status(enum.IntEnum):
    CONVERGED = 0
    INFEASIBLE = 1
    STALLED = 2
    NOT_FINITE = 3


@dataclass
class Budget:
    """The solver's iterations, over all the runs that one search makes."""

    most: int
    used: int = 0


def first_sizes(x: Vector, lower: Vector, upper: Vector) -> Vector:
    """A guess at each variable's size. Zeros, and the specks that rounding leaves, say nothing."""
    telling = np.abs(x) > 1e-10 * np.abs(x).max()
    width = np.where(upper > lower, upper - lower, 1)
    return np.where(telling, np.abs(x), np.minimum(width, 1))


def _sizes(problem: Problem, x: Vector) -> Vector:
    return np.maximum(first_sizes(x, problem.lower, problem.upper), problem.least_size)


def _room(problem: Problem, x: Vector, unit: Vector) -> scipy.optimize.Bounds:
    """The bounds on a step from `x`, in these units."""
    down, up = (problem.lower - x) / unit, (problem.upper - x) / unit
    return scipy.optimize.Bounds(down, up)  # pyright: ignore[reportArgumentType]


def _scales(problem: Problem, x: Vector, attempt: int) -> tuple[Vector, float]:
    """Units for the variables and the objective, in which the optimum is about 1 away.

    SLSQP starts from the identity as its Hessian, and its tolerances are absolute. In units taken
    from the curvature, it solves a weighted sum of squares under linear constraints in one step.
    No guess suits every problem, so each attempt makes another.
    """
    values, jacobian = problem.values(x), problem.jacobian(x)
    size = _sizes(problem, x)
    if attempt % 4 in (1, 2):
        size = np.maximum(size, problem.telling_size(x, jacobian))
    slope = np.abs(jacobian[0])
    if attempt % 2 == 0:
        hessian = problem.hessian(x, 1.0 * (np.arange(len(values)) == 0), _PROBE * size)
        unit = units(hessian, slope, size, 100 * problem.eps / _PROBE)
    else:
        unit = size / np.sqrt(np.max(slope * size) or 1.0)
    to_constraints = np.abs(problem.miss(values)) / row_lengths(jacobian[1:] * unit)
    distance = np.max([*slope * unit, *to_constraints, _PROBE * np.max(size / unit)])
    return unit * distance, distance**2


def _run(
    problem: Problem, start: Vector, unit: Vector, height: float, budget: Budget, *, quick: bool
) -> Vector:
    """One run of the solver, on `x = start + unit * z`. `quick` allows L-BFGS-B."""
    first = problem.values(start)
    lengths = row_lengths(problem.jacobian(start)[1:] * unit)
    factor = np.where(problem.sense < 0, -1, 1) / lengths
    objective_only = 1.0 * (np.arange(len(first)) == 0)

    def at(z: Vector) -> Vector:
        return problem.clip(start + unit * z)

    def objective(z: Vector) -> tuple[float, Vector]:
        values, slope = problem.values(at(z)), problem.gradient(at(z), objective_only)
        if not (np.isfinite(values).all() and np.isfinite(slope).all()):
            return 1e30, np.zeros_like(z)  # the line search then steps back
        return (values[0] - first[0]) / height, slope * unit / height

    def constraint(kind: str, rows: Vector) -> dict[str, object]:
        def gaps(z: Vector) -> Vector:
            gap = (problem.values(at(z))[1:] - problem.target) * factor
            return np.where(np.isfinite(gap), gap, 0)[rows]

        def normals(z: Vector) -> Matrix:
            return (problem.jacobian(at(z))[1:] * unit * factor[:, None])[rows]

        return {"type": kind, "fun": gaps, "jac": normals}

    equal = problem.sense == 0
    kinds = {
        "eq": _independent(problem.jacobian(start)[1:] * unit / lengths[:, None], equal),
        "ineq": ~equal & np.isfinite(problem.target),
    }
    constraints = [constraint(kind, rows) for kind, rows in kinds.items() if rows.any()]
    method, cheaper, options = "SLSQP", 1, {"ftol": problem.eps**0.75}
    if quick and not constraints:
        # It takes many more steps, each far cheaper, so ten of them count as one.
        method, cheaper, options = "L-BFGS-B", 10, {"ftol": problem.eps, "gtol": 0, "maxcor": 20}
    # A run that cycles, as between constraints that conflict, must leave steps for the next.
    steps = min(budget.most - budget.used, 150 + 3 * len(start))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = scipy.optimize.minimize(
            objective,
            np.zeros_like(start),
            jac=True,
            method=method,
            bounds=_room(problem, start, unit),
            constraints=constraints,
            options=options | {"maxiter": cheaper * steps},
        )
    budget.used += found.get("nit", 0) // cheaper
    x = at(found.x)
    for bound in (problem.lower, problem.upper):
        x = np.where(np.abs(x - bound) <= problem.eps**0.75 * unit, bound, x)
    return x if problem.usable(x) else start


def _independent(normals: Matrix, rows: Vector) -> Vector:
    """Those of `rows` that do not follow from the others. SLSQP stops at one that does."""
    kept = np.zeros_like(rows)
    if rows.any():
        triangle, order = scipy.linalg.qr(normals[rows].T, mode="r", pivoting=True)  # pyright: ignore
        rank = np.sum(np.abs(np.diag(triangle)) > 1e-12)
        kept[np.flatnonzero(rows)[order[:rank]]] = True
    return kept


def _descend(
    problem: Problem, x: Vector, budget: Budget, attempt: int
) -> tuple[Vector, Point | None]:
    """Where one run of the solver ends, and the optimum there if it is one."""
    unit, height = _scales(problem, x, attempt)
    if not (np.isfinite(unit).all() and 0 < height < np.inf):
        return x, None
    x = _run(problem, x, unit, height, budget, quick=len(x) > _MANY and attempt % 3 < 2)
    point = polish(problem, x, unit, max(budget.most - budget.used, 1))
    return x, point if point and point.error <= problem.tol else None


def _leave_saddle(problem: Problem, point: Point, budget: Budget) -> Point | None:
    """`point` if it is a minimum, and otherwise the one below it, or None if none is found."""
    while point.downhill is not None:
        size = _sizes(problem, point.x)
        move = 0.1 * point.downhill / np.max(np.abs(point.downhill) / size)
        rounding = problem.tol * abs(point.value)
        for start in (problem.clip(point.x + move), problem.clip(point.x - move)):
            if not problem.usable(start):
                continue
            x, other = _descend(problem, start, budget, 0)
            if other and other.value < point.value - rounding:
                point = other
                break
            if not other and problem.values(x)[0] < point.value - rounding and problem.feasible(x):
                return None
        else:
            break  # constraints that hold without pressing bar both ways down
    return point


def _out_of_reach(problem: Problem, x: Vector) -> bool:
    """Whether no step meets the linearised constraints. SLSQP takes far longer to find that out."""
    if problem.feasible(x):
        return False
    jacobian, size = problem.jacobian(x), _sizes(problem, x)
    scale = row_lengths(jacobian[1:] * size)
    gap = (problem.target - problem.values(x)[1:]) / scale
    reachable = scipy.optimize.LinearConstraint(
        jacobian[1:] * size / scale[:, None],
        np.where(problem.sense >= 0, gap, -np.inf),  # pyright: ignore[reportArgumentType]
        np.where(problem.sense <= 0, gap, np.inf),  # pyright: ignore[reportArgumentType]
    )
    found = scipy.optimize.milp(0 * x, constraints=reachable, bounds=_room(problem, x, size))
    return found.status == 2


def _minimum(
    problem: Problem, x: Vector, budget: Budget, first: int = 0
) -> tuple[Vector, Point | None]:
    """Run the solver again in new units, for as long as it ends feasible but short of a minimum."""
    for attempt in range(first, first + _ROUNDS):
        if budget.used >= budget.most or (len(x) > _MANY and _out_of_reach(problem, x)):
            break
        x, point = _descend(problem, x, budget, attempt)
        if point and (point := _leave_saddle(problem, point, budget)):
            return point.x, point
        if not problem.feasible(x):
            break
    return x, None


def _least_miss(problem: Problem, rows: Vector, x: Vector) -> Problem:
    """The problem of least squared misses of the constraints `rows`, with the others met."""
    # A miss counts against the target, and against what a step to the constraints would change.
    reach, miss = (
        np.abs(problem.jacobian(x)[1:]) @ _sizes(problem, x),
        problem.miss(problem.values(x)),
    )
    distances = np.abs(miss / reach)[(miss != 0) & (reach > 0)]
    step = max(np.median(distances), 1) if len(distances) else 1
    scale = np.nan_to_num(np.abs(problem.target), posinf=0) + step * reach
    weight = rows / np.where(scale > 0, scale, 1) ** 2

    def values(x: Vector) -> Vector:
        found = problem.values(x)
        return np.append(weight @ problem.miss(found) ** 2 / 2, found[1:])

    def gradient(x: Vector, weights: Vector) -> Vector:
        pull = weights[0] * weight * problem.miss(problem.values(x))
        return problem.gradient(x, np.append(0, weights[1:] + pull))

    def jacobian(x: Vector) -> Matrix:
        normals = problem.jacobian(x)[1:]
        return np.vstack([weight * problem.miss(problem.values(x)) @ normals, normals])

    return replace(
        problem,
        values=values,
        gradient=gradient,
        jacobian=jacobian,
        target=np.where(rows, -np.inf, problem.target),
        sense=np.where(rows, 1, problem.sense),
    )


def _restore(problem: Problem, first: Vector, last: Vector, budget: Budget) -> tuple[Vector, bool]:
    """The point that misses the constraints by least, and whether none near it does better."""
    relaxed = _least_miss(problem, np.ones(len(problem.target), bool), first)
    x, point = _minimum(relaxed, min(first, last, key=lambda x: relaxed.values(x)[0]), budget)
    # A constraint that is flat here, as under a slack quota, may well respond further away.
    size = _sizes(problem, x)
    for start in [problem.clip(x + reach * size) for reach in (-0.5, 1, -0.99, 10, -10, 1e3)]:
        missed = problem.miss(problem.values(x)) != 0
        if problem.jacobian(x)[1:][missed].any(axis=1).all():
            break
        if problem.usable(start):
            there, other = _minimum(relaxed, start, budget)
            if relaxed.values(there)[0] < relaxed.values(x)[0]:
                x, point = there, other
    return x, point is not None or (budget.used < budget.most and _out_of_reach(problem, x))


def _nearest(problem: Problem, x: Vector, groups: Sequence[Vector], budget: Budget) -> Vector:
    """From the least miss `x`, a point that misses one named constraint only, if there is one."""
    allowed = problem.tol * problem.constraint_size(x, problem.jacobian(x))
    missed = np.abs(problem.miss(problem.values(x))) > allowed
    suspects = [rows for rows in groups if missed[rows].any()]
    if len(suspects) > 1:
        for rows in reversed(suspects):
            there, point = _minimum(_least_miss(problem, rows, x), x, budget)
            if point:
                return there
    return x


def search(
    problem: Problem, start: Vector, groups: Sequence[Vector], budget: Budget
) -> tuple[Status, Vector, Point | None]:
    """How the search ended, where, and the optimum. `groups` masks the rows of each constraint."""
    x = problem.clip(start)
    if not problem.usable(x):
        return Status.NOT_FINITE, x, None
    for attempt in range(4):
        before = x
        x, point = _minimum(problem, x, budget, attempt)
        if point:
            return Status.CONVERGED, x, point
        if problem.feasible(x):
            break
        x, settled = _restore(problem, before, x, budget)
        if settled and not problem.feasible(x):
            x = _nearest(problem, x, groups, budget)
            if not problem.feasible(x):
                return Status.INFEASIBLE, x, None
    return Status.STALLED, x, None
