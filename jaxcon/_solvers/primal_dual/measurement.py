"""How far an iterate is from a solution, and what need not be made smaller."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import epsilon, largest, when
from jaxcon._linalg.cholesky import DIAGONAL_ULPS
from jaxcon._linalg.matrix import absolute
from jaxcon._problem import componentwise
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.optimality import GRADIENT_ROUNDING, KKTPoint, Tolerance
from jaxcon._solvers.driver import Report
from jaxcon._solvers.primal_dual.state import TILT, PrimalDualState, Scaled
from jaxcon._solvers.primal_dual.steering import SOLVED, Floors
from jaxcon._solvers.primal_dual.subproblem import Subproblem

# Multipliers have run away when they are this many times the gradient. This late in an
# attempt, they are taken not to exist.
_RUNAWAY, _RUNAWAY_AGE = 1e3, 50
# The barrier has been refined in vain a few times when it is this share of its usual floor.
_LONG_REFINED = 1e-3


class Measurement(NamedTuple):
    report: Report
    sizes: componentwise.Sizes
    runaway: Array  # Whether the multipliers are growing without bound.
    # The backward errors; infinite until the residuals in norm are acceptable.
    row_error: Array
    dual_error: Array


def measure(
    problem: FlatProblem,
    state: PrimalDualState,
    point: Expansion,
    x: Array,
    multipliers: Array,
    tolerance: Tolerance,
    live: Array,
) -> Measurement:
    units = state.units
    sizes = componentwise.sizes_from_hessian(problem, x, point, units)
    if problem.num_rows > problem.num_equalities:
        # The Hessian has the slacks' tilt in it, which is no part of the problem.
        view = Scaled(problem, units)
        tilts = view.pad(view.inequalities(units.objective / units.rows))
        sizes = sizes.without_forces(point.jacobian, TILT * state.weights.barrier * tilts)
    rounding = GRADIENT_ROUNDING * epsilon(x) * sizes.curvature * float(state.model is None)
    forces, scaled = multipliers * units.rows, point.gradient * units.variables
    scaled = jnp.where(problem.lower < problem.upper, scaled, 0)
    runaway = largest(forces) > _RUNAWAY * jnp.maximum(units.objective, largest(scaled))
    rounding = jnp.where(runaway, 0, rounding)  # Huge multipliers inflate this allowance.
    unbalanced = point.gradient + point.jacobian.rmatvec(multipliers)
    at = KKTPoint(x, multipliers, point.constraints, point.gradient, unbalanced)
    report = Report.of(problem, at, units, rounding)
    stationarity = report.residuals.stationarity + 0 * point.objective
    report = report._replace(residuals=report.residuals._replace(stationarity=stationarity))

    def backward_error(_: tuple[Array, Array]) -> tuple[Array, Array]:
        own = sizes
        if state.model is not None:  # The model knows nothing of directions that it has not tried.
            gradient_at = functools.partial(problem.lagrangian_gradient, multipliers=multipliers)
            own = componentwise.sizes_from_probes(problem, at, gradient_at, units)
            # But it has seen a pole that a probe steps over, beside which x is not on its bound.
            own = own._replace(variables=jnp.minimum(own.variables, sizes.variables))
        rows, dual = componentwise.backward_error(problem, at, point.jacobian, own, tolerance)
        # Forces so large that their rounding alone exceeds the tolerance prove no balance.
        force = largest(absolute(point.jacobian, finite=True).rmatvec(jnp.abs(multipliers)))
        noise = float(np.finfo(float).eps) * force / jnp.maximum(1, largest(point.gradient))
        return rows, jnp.where(noise > tolerance.accept, jnp.maximum(dual, 1), dual)

    near, unknown = live & (report.residuals.error <= tolerance.accept), problem.zeros() + jnp.inf
    return Measurement(report, sizes, runaway, *when(near, backward_error, (unknown, unknown)))


def slope_left(sub: Subproblem, step: Array, shift: Array) -> Array:
    """The gradient that a step leaves, as its Hessian was shifted or rounded; relative, in norm.

    None of it is rounding, since that shows only where there is curvature, and the step removes it.
    It is a true slope, as along a narrow valley, whose walls dwarf it in each component.
    """
    point, sizes = sub.point, jnp.maximum(jnp.abs(sub.iterate.x), 1)
    added = shift + sub.flat + DIAGONAL_ULPS * epsilon(step) * jnp.abs(point.hessian.diagonal())
    least = 1 / jnp.maximum(sub.view.units.objective, 1)
    return largest(added * step * sizes) / jnp.maximum(least, largest(point.gradient * sizes))


def floors(
    point: Expansion, state: PrimalDualState, tolerance: Tolerance, measured: Measurement
) -> Floors:
    units, report = state.units, measured.report
    gradient_scale = largest(point.gradient)
    # Where no multipliers exist, each gain in feasibility raises them and spoils stationarity.
    settle = measured.runaway & (state.attempt.age >= _RUNAWAY_AGE)
    settle &= report.residuals.infeasibility <= tolerance.accept / 2
    relative = jnp.clip(gradient_scale, 1 / jnp.maximum(units.objective, 1), 1)
    barrier = tolerance.target / (SOLVED + 1) * relative
    violation = jnp.where(settle, jnp.inf, tolerance.target / 2 / jnp.max(units.rows, initial=1.0))
    resolved = measured.row_error <= componentwise.relative_tolerance(tolerance, barrier).accept
    return Floors(
        barrier=barrier,
        residual=tolerance.target,
        rounding=report.rounding * units.variables / units.objective,
        violation=jnp.where(resolved | jnp.isinf(measured.row_error), violation, 0),
        faint_curvature=resolved & (state.weights.barrier < _LONG_REFINED * barrier),
    )
