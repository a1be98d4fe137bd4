"""The half of the success test that no choice of units can fool.

Each variable and each row is measured against its own terms, so the result is a relative error that
stays the same when a variable, a row or the objective is rescaled, and a large gradient entry or
multiplier excuses no other component. This is a componentwise backward error, as Oettli and Prager
define it for linear systems.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import finite_or, is_double, jitter, largest, ratio, stack
from jaxcon._linalg.matrix import Matrix, absolute, scaled
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.optimality import KKTPoint, Residuals, Tolerance, projected_gradient
from jaxcon._problem.scaling import Units


class _Limits(NamedTuple):
    """What rounding allows in one precision."""

    target: float  # The relative error that a solver aims for,
    accept: float  # and the one that still counts as success.
    small_start: float  # A start shows a variable's size down to this share of its unit.
    vanished: float  # An objective that has fallen to this share of its unit counts as zero.
    underflow: float  # So does a variable at this share of its start, as x log x can drive it.
    row_share: float  # A row resolves its variables to this share of their size.
    coupling: float  # The share of the rows' forces that may count among a variable's terms.
    conditioning: float  # A Newton step this many times the backward error is a flat direction.


_DOUBLE = _Limits(1e-6, 3e-5, 1e-6, 1e-14, 1e-16, 1e-6, 1e-3, 1e5)
_SINGLE = _Limits(3e-4, 3e-3, 1e-2, 1e-8, 1e-8, 1e-2, 1e-2, 1e3)
# The `row_share` of one that is violated beyond the tolerance, which only rounding can excuse.
_HUGE_ROW_SHARE = 1e-10
# A variable near zero is measured against this share of the length over which it matters.
_NEAR_ZERO = 0.1
# This share of |f| counts as variation, since a solution at zero has none of its own.
_VALUE_SHARE = 1e-2
# Near a pole of a slack row, the barrier's curvature is at most this many times its force.
_POLE_ORDER = 100.0
# A gradient says less than a curvature of how far a residual moves x, so it counts for less.
_GRADIENT_SHARE = 0.1
# The relative error may be this many times a user's `tol`, which is about residuals.
_PER_TOL = 30.0
_PROBE = 1e-2  # The relative length of the move over which a gradient's change is measured.


def _limits(like: Array) -> _Limits:
    return _DOUBLE if is_double(like) else _SINGLE


def relative_tolerance(tolerance: Tolerance, like: Array) -> Tolerance:
    """The relative errors that go with a tolerance on residuals."""
    limits = _limits(like)
    target = max(limits.target, _PER_TOL * tolerance.target)
    return Tolerance(target, max(limits.accept, _PER_TOL * tolerance.accept))


class Sizes(NamedTuple):
    """What the components of a point are measured against, in the user's units."""

    variables: Array
    reference: Array  # Their sizes at the start, or their units.
    variation: Array  # The most that the objective changes as one variable moves by its size.
    curvature: Array  # How much each entry of the gradient changes as all of them do.

    @property
    def above_underflow(self) -> Array:
        """What a move is measured against, so that a variable may end its fall to zero."""
        return jnp.maximum(self.variables, _limits(self.variables).underflow * self.reference)

    def without_forces(self, jacobian: Matrix, multipliers: Array) -> "Sizes":
        """With none of the curvature that rows could owe to these spurious multipliers."""
        forces = absolute(jacobian, finite=True).rmatvec(jnp.abs(multipliers))
        return self._replace(curvature=jnp.maximum(self.curvature - _POLE_ORDER * forces, 0))


def _reference_lengths(problem: FlatProblem, units: Units) -> Array:
    least = jnp.where(problem.x0 == 0, 1, _limits(problem.x0).small_start) * units.variables
    lengths = jnp.fmax(jnp.abs(problem.x0), least)
    return jnp.where(problem.lower < problem.upper, lengths, 0)


def _variation(x: Array, terms: Array, objective: Array, units: Units) -> Array:
    limits = _limits(x)
    floor = jnp.fmax(_VALUE_SHARE * jnp.abs(objective), limits.vanished * units.objective)
    return jnp.max(finite_or(jnp.abs(x) * terms, 0.0), initial=0.0) + floor


def sizes_from_hessian(problem: FlatProblem, x: Array, point: Expansion, units: Units) -> Sizes:
    reference = _reference_lengths(problem, units)
    steepness, curvatures = jnp.abs(point.gradient), jnp.abs(point.hessian.diagonal())
    terms = jnp.where(reference > 0, steepness + curvatures * jnp.abs(x), 0)
    variation = _variation(x, terms, point.objective, units)
    # The second length is short where the curvature is singular, as that of x log x is at zero.
    length = jnp.fmin(variation / steepness, (steepness + variation / reference) / curvatures)
    length = jnp.fmin(jnp.fmin(length, jnp.sqrt(variation / curvatures)), reference)
    sizes = jnp.maximum(jnp.abs(x), _NEAR_ZERO * length)
    sizes = jnp.where(reference > 0, sizes, 0)
    curvature = absolute(point.hessian, finite=True).matvec(sizes)
    return Sizes(sizes, reference, variation, curvature)


def sizes_from_probes(
    problem: FlatProblem, at: KKTPoint, lagrangian_gradient: Callable[[Array], Array], units: Units
) -> Sizes:
    """With no second derivatives: from how the Lagrangian's gradient changes over short moves."""
    x, gradient, reference = at.x, at.gradient, _reference_lengths(problem, units)
    sizes = jnp.where(reference > 0, jnp.maximum(jnp.abs(x), _NEAR_ZERO * reference), 0)
    # Two moves, since the terms of one can cancel.
    moves = _PROBE * sizes * stack([0 * x, jitter(x), jitter(x, 1.0)])
    probes = problem.clip(jnp.where(problem.clip(x + moves) == x + moves, x + moves, x - moves))
    probed = jax.vmap(lagrangian_gradient)(probes)
    curvature = finite_or(jnp.abs(probed[1:] - probed[0]), 0.0).max(axis=0) / _PROBE
    terms = jnp.where(reference > 0, jnp.abs(gradient) + curvature, 0)
    variation = _variation(x, terms, problem.zeros(), units)
    return Sizes(sizes, reference, variation, curvature)


def backward_error(
    problem: FlatProblem, at: KKTPoint, jacobian: Matrix, sizes: Sizes, tolerance: Tolerance
) -> tuple[Array, Array]:
    """The largest relative residual of any row, and of any variable's stationarity."""
    x, multipliers, constraints, gradient, _ = at
    limits, magnitudes = _limits(x), absolute(jacobian, finite=True)
    is_huge = jnp.abs(problem.excess(constraints)) > tolerance.accept
    shares = jnp.where(is_huge, _HUGE_ROW_SHARE, limits.row_share)
    resolution = magnitudes.matvec(jnp.abs(x)) + shares * magnitudes.matvec(sizes.variables)
    # A row whose gradient vanishes has no terms to be measured against.
    distance = ratio(jnp.abs(constraints), resolution)
    # A slack row exerts no force, whatever a barrier has left in its multiplier.
    slack = ~problem.is_equality & (constraints < 0)
    slack &= (distance > relative_tolerance(tolerance, x).accept) | (resolution == 0)
    curvature = sizes.without_forces(jacobian, jnp.where(slack, multipliers, 0)).curvature
    multipliers = jnp.where(slack, 0, multipliers)
    unbalanced = gradient + jacobian.rmatvec(multipliers)

    # Rounding elsewhere reaches a variable through the multipliers of its rows.
    spans = magnitudes.matvec(jnp.maximum(sizes.variables, sizes.reference))
    typical = ratio(sizes.variation, spans)
    forces = magnitudes.rmatvec(jnp.where(slack, 0, jnp.abs(multipliers) + typical))
    terms = curvature + _GRADIENT_SHARE * jnp.abs(gradient) + limits.coupling * forces
    left, room = projected_gradient(problem, x, unbalanced, largest(terms))
    dual = jnp.minimum(ratio(left, terms), ratio(room, sizes.above_underflow))
    return largest(jnp.where(slack, 0, distance)), largest(dual)


def forward_error(step: Array, sizes: Sizes, backward: Array) -> Array:
    """The relative distance to the solution, from the next Newton step.

    Where the solution is not unique, that step is rounding divided by no curvature. So it counts
    for no more than the backward error times the worst conditioning that the precision resolves.
    """
    length = largest(ratio(jnp.abs(step), sizes.above_underflow))
    return jnp.maximum(backward, jnp.fmin(length, _limits(step).conditioning * backward))


def hidden_error(left: Array, gradient: Array, sizes: Sizes, backward: Array) -> Array:
    """The distance that a damped step may hide: the residual it has `left`, at worst conditioning.

    In single precision that is seldom small enough, so the step is taken at its word.
    """
    if not is_double(left):
        return jnp.zeros_like(backward)
    # A variable with little curvature is measured against a share of the objective's largest force.
    force = _DOUBLE.coupling * ratio(largest(gradient * sizes.variables), sizes.variables)
    relative = largest(ratio(left, jnp.maximum(sizes.curvature, force)))
    return _DOUBLE.conditioning * jnp.fmin(relative, backward)


def with_relative_error(measured: Residuals, error: Array, tolerance: Tolerance) -> Residuals:
    """The residuals, with a stationarity that fails the tolerance if the relative error does."""
    fails = ~(error <= relative_tolerance(tolerance, error).accept)
    least = jnp.where(fails, jnp.asarray(2 * tolerance.accept, error.dtype), 0)
    return measured._replace(stationarity=jnp.maximum(measured.stationarity, least))


def first_order_error(
    problem: FlatProblem, at: KKTPoint, units: Units, tolerance: Tolerance
) -> Array:
    """The backward error, for a solver that has neither a Hessian nor a Newton step."""
    x, multipliers, _, gradient, _ = at

    def lagrangian_gradient(x: Array) -> Array:
        return problem.gradient_sample(x) + problem.forces(x, multipliers)[1]

    sizes = sizes_from_probes(problem, at, lagrangian_gradient, units)
    if problem.storage == "matrix_free":  # With no entries, the rows' force is one more term.
        unbalanced = lagrangian_gradient(x)
        force = largest(unbalanced - gradient)
        terms = jnp.abs(gradient) + sizes.curvature + _limits(x).coupling * force
        return largest(ratio(jnp.where(sizes.variables > 0, jnp.abs(unbalanced), 0), terms))
    jacobian = problem.jacobian(x)
    # A row's multiplier may be off by what the most sensitive of its variables would not notice.
    own = sizes.curvature + _GRADIENT_SHARE * jnp.abs(gradient)
    leeway = ratio(1.0, scaled(jacobian, jnp.ones_like(multipliers), ratio(1.0, own)).largest(1))
    leeway = jnp.where(problem.is_equality | (multipliers > 0), leeway, 0)
    sizes = sizes._replace(curvature=sizes.curvature + absolute(jacobian, True).rmatvec(leeway))
    return jnp.maximum(*backward_error(problem, at, jacobian, sizes, tolerance))
