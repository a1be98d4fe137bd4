"""What the first-order solvers share: a linearisation, and steps that respect the box."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import Scalar
from jaxcon._linalg.jacobian import Linearization, MatrixFree, Rows, SparseRows
from jaxcon._linalg.matrix import Sparse
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import residuals
from jaxcon._solvers.protocol import Report
from jaxcon._steps.projection import Prox, clip

_MOST_CG_STEPS = 500


def linearize(problem: FlatProblem, x: Array) -> Linearization:
    if problem.storage == "matrix_free":
        return Linearization(*MatrixFree.linearize(problem.constraints, x, _MOST_CG_STEPS))
    matrix = problem.jacobian(x)
    jacobian = SparseRows(matrix) if isinstance(matrix, Sparse) else Rows(matrix.entries)
    return Linearization(problem.constraints(x), jacobian)


def box_prox(problem: FlatProblem, x: Array) -> Prox | None:
    """Keeps x + step within the bounds."""
    if not problem.has_bounds:
        return None
    return lambda step: clip(step, problem.lower - x, problem.upper - x)


def full_prox(problem: FlatProblem, x: Array, size: Scalar) -> Prox | None:
    """The prox of `size` times the regulariser, plus the box, as a function of the step from x."""
    box, prox = box_prox(problem, x), problem.prox
    if prox is None:
        return box
    return lambda step: (box or jnp.asarray)(prox(x + step, jnp.asarray(size, x.dtype)) - x)


def move(problem: FlatProblem, x: Array, step: Array) -> Array:
    """x + step, landing exactly on any bound that the step was clipped to."""
    if not problem.has_bounds:
        return x + step
    moved = jnp.where(step <= problem.lower - x, problem.lower, x + step)
    return problem.clip(jnp.where(step >= problem.upper - x, problem.upper, moved))


def plain_report(
    problem: FlatProblem,
    x: Array,
    multipliers: Array,
    constraints: Array,
    gradient: Array,
    slope: Array,
) -> Report:
    """The report of a published method, which works in the user's units."""
    report = Report.unmeasured(problem, x)
    measured = residuals(problem, x, multipliers, constraints, gradient, slope, report.units)
    return report._replace(multipliers=multipliers, residuals=measured)
