"""The conditions of an optimum (Karush, Kuhn and Tucker), and Newton steps that make them hold.

With L = f − λ·(c − target), an optimum meets the constraints, has ∇L = 0 in every variable that no
bound holds, and has multipliers λ of the right sign, which are 0 where a constraint is slack. These
conditions alone decide whether a search has converged, whatever the solver says of itself.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize

from ._problem import Matrix, Problem, Vector

_NEWTON_STEPS = 60  # where a minimum is as flat as x⁴, a step gains only a third of the distance


@dataclass(frozen=True)
class Point:
    """A point, with how nearly it is an optimum, and the units in which its equations are alike."""

    x: Vector
    value: float
    multipliers: Vector
    binding: Vector  # the constraints that are held at their targets
    pinned: Vector  # -1 where a variable presses against its lower bound, 1 against its upper
    unit: Vector  # of each variable; the Hessian's diagonal is about 1 in these
    constraint_unit: Vector
    error: float  # the largest relative residual of the conditions
    downhill: Vector | None = None  # a direction of negative curvature, if there is one


def units(hessian: Matrix, slope: Vector, size: Vector, noise: float) -> Vector:
    """For each variable, the move that changes the objective by about 1.

    That follows from its curvature. Where it has none above the `noise`, it gets the curvature
    at which its `slope` would move it by its `size`.
    """
    curvature = np.abs(np.diag(hessian))
    curvature = np.where(curvature * size > noise * slope, curvature, slope / size)
    typical = np.max(curvature * size**2) or 1.0
    # What is lost in the rounding of the largest term is no curvature.
    return np.where(curvature * size**2 > 1e-30 * typical, curvature, typical / size**2) ** -0.5


def row_lengths(matrix: Matrix) -> Vector:
    lengths = np.linalg.norm(matrix, axis=1)
    return np.where(lengths > 0, lengths, 1)


def _least_squares(matrix: Matrix, right: Vector) -> Vector:
    """The shortest of the best solutions, since constraints may repeat one another."""
    if not matrix.size:
        return np.zeros(matrix.shape[1])
    return scipy.linalg.lstsq(matrix, right, 1e-13, lapack_driver="gelsy")[0]  # pyright: ignore


def _multipliers(
    problem: Problem, x: Vector, jacobian: Matrix, tight: Vector, unit: Vector
) -> Vector:
    """The multipliers of the `tight` constraints that best cancel the objective's gradient."""
    slope, normals, sense = jacobian[0] * unit, jacobian[1:][tight] * unit, problem.sense[tight]
    lengths = row_lengths(normals)
    normals = normals / lengths[:, None]
    low, high = x <= problem.lower, x >= problem.upper
    inside = ~low & ~high
    found = _least_squares(normals[:, inside].T, slope[inside])
    left = (slope - found @ normals) * (1.0 * low - high)
    if len(found) and (np.any(found * sense < 0) or np.any(left < 0)):
        # Some sign is wrong. Each inequality and bound may push one way, and an equality both.
        ways = np.vstack([np.eye(len(sense))[sense >= 0], -np.eye(len(sense))[sense <= 0]])
        pushes = np.vstack([ways @ normals, np.eye(len(x))[low], -np.eye(len(x))[high]])
        strength, _ = scipy.optimize.nnls(pushes.T, slope, maxiter=30 * len(pushes))
        found = strength[: len(ways)] @ ways
    multipliers = np.zeros(len(tight))
    multipliers[tight] = found / lengths
    return multipliers


def _downhill(hessian: Matrix, normals: Matrix, noise: float) -> Vector | None:
    """A direction along the constraints in which the Lagrangian curves down, as at a saddle."""
    along = scipy.linalg.null_space(normals) if normals.size else np.eye(len(hessian))
    if not along.size:
        return None
    curvatures, directions = np.linalg.eigh(along.T @ hessian @ along)
    if curvatures[0] >= -noise * max(curvatures[-1], 1):
        return None
    return along @ directions[:, 0]


def polish(problem: Problem, x: Vector, unit: Vector, steps: int) -> Point | None:
    """The best point within `steps` Newton steps of `x`, or None if `x` is not usable."""
    step = problem.eps ** (1 / 3)
    binding, best, hessian, stalls = problem.sense == 0, None, None, 0
    for bound in (problem.lower, problem.upper):
        x = np.where(np.abs(x - bound) <= 1e3 * problem.eps * problem.size(x), bound, x)
    for _ in range(min(1 + steps, _NEWTON_STEPS)):
        if not problem.usable(x):
            break
        values, jacobian, size = problem.values(x), problem.jacobian(x), problem.size(x)
        gap, wide = values[1:] - problem.target, problem.telling_size(x, jacobian)
        constraint_size = problem.constraint_size(x, jacobian)
        missed = problem.miss(values) != 0
        tight = binding | missed | (np.abs(gap) <= problem.tol * constraint_size)
        multipliers = _multipliers(problem, x, jacobian, tight, unit)
        weights = np.append(1, -multipliers)
        slope, terms = weights @ jacobian, np.abs(weights) @ np.abs(jacobian)
        if hessian is None:
            hessian = problem.hessian(x, weights, step * size)
        terms = terms + np.abs(hessian) @ size
        unit = units(hessian, terms, size, 100 * problem.eps / step)

        binding = (problem.sense == 0) | (multipliers != 0) | missed
        pinned = 1 * ((x >= problem.upper) & (slope < 0)) - ((x <= problem.lower) & (slope > 0))
        pinned[(problem.lower == problem.upper) & (pinned == 0)] = -1
        free = pinned == 0
        # A slope is measured against its own terms, but none is resolved below the rounding of all.
        terms = terms + problem.eps / problem.tol * np.max(terms * size) / wide
        residuals = np.abs(slope[free]) / np.where(terms > 0, terms, 1)[free]
        error = np.max([0, *residuals, *np.abs(gap[binding]) / constraint_size[binding]])

        constraint_unit = row_lengths(jacobian[1:] * unit * free)
        normals = (jacobian[1:] * unit / constraint_unit[:, None])[np.ix_(binding, free)]
        bend = (unit[:, None] * hessian * unit)[np.ix_(free, free)]
        if not (np.isfinite(bend).all() and np.isfinite(normals).all() and np.isfinite(error)):
            break
        gain = np.inf if best is None else best[0].error / max(error, 1e-300)
        if gain > 1:
            found = Point(x, values[0], multipliers, binding, pinned, unit, constraint_unit, error)
            best = found, bend, normals
        stalls = 0 if gain > 1.2 else stalls + 1
        if error <= 100 * problem.eps or stalls > 3 or (error <= problem.tol and gain < 10):
            break
        system = np.block([[bend, normals.T], [normals, np.zeros((len(normals),) * 2)]])
        right = np.append((slope * unit)[free], (gap / constraint_unit)[binding])
        x = x.copy()
        x[free] -= unit[free] * _least_squares(system, right)[: free.sum()]
        x = problem.clip(x)
        if gain < 10:
            hessian = None

    if best is None:
        return None
    found, bend, normals = best
    if found.error > problem.tol or (way := _downhill(bend, normals, 100 * step)) is None:
        return found
    downhill, free = np.zeros(len(x)), found.pinned == 0
    downhill[free] = way * found.unit[free]
    return replace(found, downhill=downhill)
