"""What the first-order solvers share: a linearisation, and steps that respect the box."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, all_finite, when
from jaxcon._linalg.iterative import GivenSolver
from jaxcon._linalg.jacobian import Linearization, MatrixFree, Rows, SparseRows, solved_by
from jaxcon._linalg.matrix import Sparse
from jaxcon._problem import box
from jaxcon._problem.componentwise import first_order_error, with_relative_error
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint, Tolerance
from jaxcon._problem.status import Status
from jaxcon._solvers.driver import Report

_CG_STEPS = 500  # A solver needs far more accurate projections than a training step does.


def linearize(problem: FlatProblem, x: Array, solver: GivenSolver = None) -> Linearization:
    if problem.storage == "matrix_free":
        values, products = MatrixFree.linearize(problem.constraints, x, _CG_STEPS)
        return Linearization(values, solved_by(products, solver))
    matrix = problem.jacobian(x)
    jacobian = SparseRows(matrix) if isinstance(matrix, Sparse) else Rows(matrix.entries)
    return Linearization(problem.constraints(x), solved_by(jacobian, solver))


def box_of(problem: FlatProblem) -> box.Box | None:
    return box.Box(problem.lower, problem.upper) if problem.has_bounds else None


def full_prox(problem: FlatProblem, x: Array, size: Scalar) -> box.Prox | None:
    """The prox of `size` times the regulariser, plus the box, as a function of the step from x."""
    prox, size = problem.prox, jnp.asarray(size, x.dtype)
    return box.step_prox(x, box_of(problem), None if prox is None else lambda x: prox(x, size))


def move(problem: FlatProblem, x: Array, step: Array) -> Array:
    return box.move(x, step, box_of(problem))


def with_component_test(
    problem: FlatProblem, at: KKTPoint, report: Report, tolerance: Tolerance, wanted: Array
) -> Report:
    """The report, failing if it passes in norm but some component does not."""
    wanted &= report.residuals.error <= tolerance.accept
    test = functools.partial(first_order_error, problem, at, report.units, tolerance)
    error = when(wanted, lambda _: test(), problem.zeros())
    return report._replace(residuals=with_relative_error(report.residuals, error, tolerance))


def check_solves(
    problem: FlatProblem, solver: GivenSolver, report: Report, finite: Array, *results: PyTree
) -> Report:
    """The report, with its own status if finite functions gave results that are not.

    That is how CG and lineax solvers fail. The factorisations recover by themselves.
    """
    if solver is None and problem.storage != "matrix_free":
        return report
    failed = finite & ~all_finite(report.multipliers, results)
    status = jnp.where(failed, jnp.int32(Status.LINEAR_SOLVER_FAILED), report.status)
    return report._replace(status=status, multipliers=jnp.where(failed, 0, report.multipliers))
