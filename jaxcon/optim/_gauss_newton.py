"""Damped Gauss-Newton steps for a sum of squares, under constraints."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, concatenate, dot, epsilon, norm, ratio, scale
from jaxcon._linalg.factored import FactoredRows
from jaxcon._problem.flat import excess
from jaxcon._problem.layout import Layout
from jaxcon._problem.options import LinearSolver, check_linear_solver
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.storage import MATRIX_FREE_ENTRIES
from jaxcon._steps.least_squares import LEAST_DAMPING, Direction, compressed, damped_step, rounding
from jaxcon.optim._core.keywords import Constraints
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.transformation import UNRELATED, Context, Method, Result, transformation
from jaxcon.optim._exact import working_set
from jaxcon.optim._exact.linearization import Chosen, factored
from jaxcon.optim._exact.projector import Projector

# The rows of each kind that one step takes, since its cost grows with their cube.
_MOST_ROWS = {"residual": 2048, "equality": 1024, "inequality": 512}
_REACH = 0.1  # A step is at most this share of 1 + ‖params‖, and distances are measured by it.
_NORMAL_REACH = 0.1  # The share of that for the normal step, as in `constrain`.
_MOMENTUM = 0.9  # How much of the last direction is kept where this batch says nothing.
# The default rate falls as one over the root of the steps, which averages the batches' noise.
_FIRST_RATE, _STEPS_AT_FIRST_RATE = 0.2, 100
# Damping and softness fall with the distance to a solution, as Levenberg-Marquardt's must for fast
# convergence. Constraints get a tenth as much, so that they win a conflict with the residuals.
_DAMPING, _SOFTNESS = 0.02, 0.002
# The normal step does not see the residuals. It is this much softer than the Gauss-Newton step, so
# that it leaves alone the nearly dependent rows which that step traded against them.
_NORMAL_SOFTNESS = 1e4
# The damping doubles when the curvature that the model leaves out takes this share of the decrease
# that it predicts, and otherwise falls back.
_MOST_MISSED, _GROWTH, _DECAY = 0.5, 2.0, 0.8


class GaussNewtonMemory(NamedTuple):
    direction: PyTree  # The last estimate of the whole Gauss-Newton step.
    caution: Array  # The factor, at least 1, by which the damping is raised.


def gauss_newton(
    residual: Constraint,
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    args: Any = (),
    *,
    learning_rate: optax.ScalarOrSchedule | None = None,
    linear_solver: LinearSolver = "auto",
) -> optax.GradientTransformationExtraArgs:
    """Minimise the sum of squares of `residual(params, *args)` under constraints, with no gradient.

    For residuals r and constraints c, with Jacobians J and A, each update is

        d ← argmin ‖r + J d‖² + μ‖d − 0.9 d_last‖²  subject to  c + A d = 0 (or ≤ 0)

    times the learning rate, followed by the normal step of `constrain`. The damping μ is set from
    the size of r and c and from how well the model predicted the step. The momentum is that of
    Goldshlager, Abrahamsen and Lin's SPRING, so that fresh batches add up.

    Call it as `update(None, state, params, constraint_args=(batch,))`. A gradient that is given is
    only checked for NaN. Use `jaxcon.per_example` for residuals and constraints at many points.

    Args:
        residual: `residual(params, *args)`, a pytree; or a list or dict of such functions.
        equality: As for `constrain`.
        inequality: As for `constrain`.
        args: Every function's arguments at `init`, and whenever `update` has no `constraint_args`.
        learning_rate: The share of d that is taken; a number or a schedule, best not above 0.3.
            None is 0.2 / √(1 + steps / 100).
        linear_solver: "auto" for Cholesky, or a lineax solver. It is given the residual's Gram
            matrix with a right-hand side for each constraint, so a direct one is best.

    Example:
        >>> tx = jaxcon.optim.gauss_newton(lambda w: w - jnp.array([3, 4]), lambda w: w @ w - 1)
        >>> params = jnp.array([1.0, 0.0])
        >>> state, update = tx.init(params), jax.jit(tx.update)
        >>> for _ in range(200):
        ...     updates, state = update(None, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [0.6 0.8]
    """
    if residual is None:
        raise TypeError("`residual` must be a function of (params, *args), not None.")
    check_linear_solver(linear_solver, ())
    constraints = Constraints(
        residual=residual,
        equality=equality,
        inequality=inequality,
        args=args,
        linear_solver=linear_solver,
    )
    method = Method(
        start=_start,
        step=functools.partial(_step, learning_rate),
        outline=lambda x: GaussNewtonMemory(x, UNRELATED),
        plan=lambda problem: ["working set: in the Gauss-Newton step"] * problem.num_rows,
    )
    return transformation(constraints, None, method)


def _start(problem: TrainingProblem) -> GaussNewtonMemory:
    if not problem.residual_parts:
        raise ValueError("`residual` returned no rows. Return the errors whose squares are summed.")
    return GaussNewtonMemory(jax.tree.map(jnp.zeros_like, problem.x), 1 + problem.zeros())


class _Model(NamedTuple):
    """The rows that one step takes, linearised."""

    residual: FactoredRows
    sampled: Chosen  # Of the residual's rows.
    constraints: FactoredRows
    working: working_set.WorkingSet
    tall: bool  # Whether the residual's rows are better compressed to one for each parameter.


def _model(context: Context) -> _Model:
    problem, parts = context.problem, context.problem.residual_parts
    rows, size = sum(part.size for part in parts), Layout.of(problem.x).size
    tall = size < rows and size <= _MOST_ROWS["residual"] and rows * size <= MATRIX_FREE_ENTRIES
    counts = working_set.quotas(problem, parts + problem.parts, _MOST_ROWS)
    # Every part is sampled at one rate, since anything else would reweight the sum of squares.
    share = 1.0 if tall else sum(counts[: len(parts)]) / rows
    sampled = [
        working_set.sample(part.size, math.ceil(share * part.size), context.steps) for part in parts
    ]
    working = working_set.choose(problem, counts[len(parts) :], context.multipliers, context.steps)
    constraints = factored(problem, problem.parts, None, working.chosen)
    return _Model(factored(problem, parts, None, sampled), sampled, constraints, working, tall)


def _rate(learning_rate: optax.ScalarOrSchedule | None, steps: Array) -> Any:
    if learning_rate is None:
        return _FIRST_RATE / jnp.sqrt(1 + steps / _STEPS_AT_FIRST_RATE)
    return learning_rate(steps) if callable(learning_rate) else learning_rate


def _step(learning_rate: optax.ScalarOrSchedule | None, context: Context) -> Result:
    problem, memory, model = context.problem, context.memory, _model(context)
    residual, _, constraints, working, tall = model
    values, reach = constraints.values, _REACH * (1 + norm(problem.x))

    # Each value over its row's norm is a distance, so the units of the rows do not matter.
    square = residual.squared_row_norms().mean()
    square = jnp.where(square > 0, square, 1)
    distance = jnp.sqrt(jnp.mean(residual.values**2) / square) / reach
    gaps = ratio(excess(values, working.num_equalities), jnp.sqrt(constraints.squared_row_norms()))
    gap = norm(gaps) / math.sqrt(max(1, len(gaps))) / reach
    rows = compressed(residual, problem.x) if tall else residual
    least = rounding(values, len(rows.values) + len(values))
    relative = jnp.maximum(_DAMPING * (distance + gap), LEAST_DAMPING * least)
    damping, softness = memory.caution * square * relative, _SOFTNESS * gap

    centre, guess = scale(memory.direction, _MOMENTUM), context.multipliers[working.positions] / 2
    solver = problem.constraints.solver
    found = damped_step(
        rows, constraints, working.num_equalities, centre, damping, softness, guess, solver
    )
    rate = jnp.asarray(_rate(learning_rate, context.steps), problem.dtype)
    length = jnp.minimum(rate, ratio(reach, norm(found.step), rate))
    normal_softness = jnp.minimum(1, _NORMAL_SOFTNESS * jnp.maximum(softness, least))
    projector = Projector(constraints, working.num_equalities, solver, normal_softness)
    target = projector.capped_target(values, _NORMAL_REACH * reach)
    step = projector(scale(found.step, length), target)[0]

    change = residual.matvec(step)
    missed = _missed_curvature(problem, model, found, step)
    share = ratio(length * missed, dot(change, change) + damping * dot(step, step))
    # After a shorter step, rounding is all that the model misses.
    measurable = norm(step) > math.sqrt(epsilon(values)) * reach
    factor = jnp.where(measurable, jnp.where(share > _MOST_MISSED, _GROWTH, _DECAY), 1)
    kept = jnp.where(measurable, 1 / jnp.maximum(share, 1), 1)
    # A step that leaves the functions' domain is not taken.
    factor = jnp.where(jnp.isfinite(missed), factor, _GROWTH)
    kept = jnp.where(jnp.isfinite(missed), kept, 0)
    caution = jnp.clip(memory.caution * factor, 1, 1 / epsilon(values))

    # The loss is the whole sum of squares, not half that of the sampled rows.
    weight = 2 * sum(part.size for part in problem.residual_parts) / len(residual.values)
    multipliers = jnp.zeros_like(working.values).at[working.positions].set(found.multipliers)
    memory = GaussNewtonMemory(scale(found.step, kept), caution)
    finite = all_finite(residual.values)
    return Result(scale(step, kept), working.values, weight * multipliers, memory, finite=finite)


def _missed_curvature(
    problem: TrainingProblem, model: _Model, found: Direction, step: PyTree
) -> Array:
    """The second-order change of the Lagrangian over a step, which Gauss-Newton's model omits."""
    residual, constraints, moved = model.residual, model.constraints, add(problem.x, step)
    pairs = zip(problem.residual_parts, model.sampled, strict=True)
    reached = concatenate(
        [problem.rows(part, moved)[... if at is None else at] for part, at in pairs]
    )
    error = reached - residual.values - residual.matvec(step)
    bend = problem.values(moved)[model.working.positions] - constraints.values
    bend -= constraints.matvec(step)
    left = residual.values + residual.matvec(found.step)
    return dot(left + error / 2, error) + dot(found.multipliers, bend)
