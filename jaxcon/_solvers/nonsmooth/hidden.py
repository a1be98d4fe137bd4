"""Kinks that no pass can see, as in the value of an inner solve.

Where the solver jams, the objective's gradient is sampled close around its best point. If a mix of
those gradients balances the constraints, the point is stationary, as in the stopping test of Burke,
Lewis and Overton's gradient sampling (2005).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import concatenate, dot, is_double, jitter, largest, select, when
from jaxcon._linalg.jacobian import Rows
from jaxcon._linalg.matrix import product
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint
from jaxcon._problem.status import Status, has
from jaxcon._problem.traced import Traced
from jaxcon._programs.operations import primitives
from jaxcon._programs.program import Program
from jaxcon._programs.table import MAY_HIDE_A_KINK
from jaxcon._solvers.driver import Report, SolverState
from jaxcon._solvers.nonsmooth.stages import least_sizes
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._steps.projection import project

_MOST_ORDER = 60  # Of variables and rows together. The test is dense, with a few samples for each.
_SAMPLES_PER_VARIABLE, _MORE_SAMPLES = 2, 2  # On each side. They must reach every piece.
_PATIENCE = 10  # The solver has jammed if its error has not halved in this many steps.
_RADIUS = 1e-6, 1e-3  # Of each variable's size, in double and in single precision.
# At a kink the gradient turns by at least this share of its size, and the samples miss their
# planes by at most the second share of what that turn adds.
_LEAST_TURN, _MOST_MISMATCH = 1e-2, 0.1


class Watch(NamedTuple):
    """What a solve carries beside its solver's own state."""

    record: Array  # The solver's error when it last halved,
    idle: Array  # and the steps since.
    change: Array  # From the gradient at the best point to the mix, once one has passed.


def may_have_hidden_kinks(solver: object, problem: FlatProblem) -> bool:
    if not isinstance(solver, PrimalDual) or solver._published or problem.objective is None:
        return False
    is_small = problem.size + problem.num_rows <= _MOST_ORDER
    return is_small and bool(MAY_HIDE_A_KINK & primitives(problem.objective.program.jaxpr))


def begin(problem: FlatProblem, state: SolverState) -> SolverState:
    watch = Watch(problem.zeros() + jnp.inf, jnp.int32(0), problem.zeros(problem.size))
    return state._replace(method=(state.method, watch))


def advance(
    solver: PrimalDual, problem: FlatProblem, before: SolverState, max_steps: int
) -> SolverState:
    own, watch = before.method
    state = solver._iterate(problem, before._replace(method=own), max_steps)
    progress, tolerance = state.least_error < watch.record / 2, solver._tolerance(problem)
    idle = jnp.where(progress, 0, watch.idle + 1)
    watch = watch._replace(record=jnp.where(progress, state.least_error, watch.record), idle=idle)
    jammed = ((idle > 0) & (idle % _PATIENCE == 0)) | has(state.status, Status.STALLED)
    jammed &= ~before.done & ~(state.best.residuals.error <= tolerance.accept)

    def test(state: SolverState) -> SolverState:
        x, (own, watch) = state.iterate, state.method
        multipliers, gradient, change, is_kink = _mix(problem, x, state)
        rows, forces = problem.forces(x, multipliers)
        at = KKTPoint(x, multipliers, rows, gradient + change, gradient + change + forces)
        best = Report.of(problem, at, state.best.units)
        method, status = (own, watch._replace(change=change)), jnp.int32(Status.CONVERGED)
        passed = state._replace(best=best, status=status, method=method)
        return select(is_kink & (best.residuals.error <= tolerance.accept), passed, state)

    return when(jammed, test, state._replace(method=(state.method, watch)))


def _mix(problem: FlatProblem, x: Array, state: SolverState) -> tuple[Array, Array, Array, Array]:
    """The multipliers, the gradient at x, the mix less that, and whether the kink is convex."""
    sizes = jnp.maximum(jnp.abs(x), least_sizes(problem, state.best.units))
    radii, count = _RADIUS[0 if is_double(x) else 1] * sizes, _SAMPLES_PER_VARIABLE * len(x)
    seeds = jnp.arange(count + _MORE_SAMPLES, dtype=x.dtype)[:, None]
    moves = radii * jitter(x, seeds)
    points = problem.clip(jnp.vstack([x, x + moves, x - moves]))
    values, gradients = lax.map(problem.objective_and_gradient, points)

    jacobian, rows = problem.jacobian(x).dense(), problem.constraints(x)
    active = problem.is_equality | (-rows <= product(jnp.abs(jacobian), radii))
    normals = [
        jnp.where(active[:, None], jacobian, 0),
        jnp.where(problem.is_equality[:, None], -jacobian, 0),
        jnp.diag(-(x - problem.lower <= radii).astype(x.dtype)),
        jnp.diag((problem.upper - x <= radii).astype(x.dtype)),
    ]
    # One more row asks the gradients' weights to sum to 1.
    forces = (concatenate([gradients, *normals]) * sizes).T / largest(gradients * sizes)
    is_sample = (jnp.arange(forces.shape[1]) < len(points)).astype(x.dtype)
    target = jnp.append(jnp.zeros_like(x), jnp.ones(1, x.dtype))
    # Least squares in weights that are not negative is the dual of projecting on their polar cone.
    cone = Rows(jnp.vstack([forces, is_sample]).T)
    weights = project(cone, target, jnp.zeros_like(is_sample), num_equalities=0).multipliers
    shares, pushes, pulls, _ = jnp.split(
        weights / dot(weights, is_sample), [len(points) + k * len(rows) for k in range(3)]
    )
    mixed, steps = product(shares, gradients), points - x
    is_convex = dot(shares, jnp.sum((gradients - mixed) * steps, axis=1)) > 0
    # On a kink, each sample's value lies on its own plane through x. On a smooth curve it misses
    # that by half of what the gradient's turn adds, and beside a pole or a jump by more.
    rises, turns = (jnp.sum(g * steps, axis=1) for g in (gradients, gradients - gradients[0]))
    # There the gradient at x is vast, so the turn is measured from the mix as well.
    turn = jnp.minimum(largest(turns), largest(rises - product(steps, mixed)))
    is_flat = largest(values - values[0] - rises) <= _MOST_MISMATCH * turn
    # As in the usual test, a large gradient in one variable must excuse no other.
    spreads = jnp.max(jnp.abs(forces[:, : len(points)] - forces[:, :1]), axis=1)
    allowed = spreads + _RADIUS[0 if is_double(x) else 1] * product(jnp.abs(forces), weights)
    is_balanced = jnp.all(jnp.abs(product(forces, weights)) <= allowed)
    is_kink = is_convex & is_flat & is_balanced & (spreads.max() > _LEAST_TURN)
    return pushes - pulls, gradients[0], mixed - gradients[0], is_kink


class _Tilted(Program):
    """A function's own values. Its last datum is added to its gradient."""

    def __init__(self, own: Program) -> None:
        super().__init__(own.jaxpr)
        self.own = own

    def __call__(self, data: Sequence[Array], *inputs: Array) -> Array:
        (*given, change), (x,) = data, inputs
        return self.own(given, x) + dot(change, x - lax.stop_gradient(x))


def conclude(problem: FlatProblem, state: SolverState) -> tuple[FlatProblem, SolverState, Array]:
    """The problem with the mix as its gradient, the solver's own state, and whether it has one."""
    (own, watch), objective = state.method, problem.objective
    assert objective is not None
    tilted = Traced([], [*objective.data, watch.change], _Tilted(objective.program))
    problem = dataclasses.replace(problem, objective=tilted)
    return problem, state._replace(method=own), jnp.any(watch.change != 0)
