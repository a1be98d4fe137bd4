"""Damped Gauss-Newton steps for a sum of squares, under constraints."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, concatenate, dot, epsilon, norm, ratio, scale
from jaxcon._linalg.factored import Block, FactoredRows, entries
from jaxcon._problem.bounds import bounded_leaves
from jaxcon._problem.box import within
from jaxcon._problem.flat import excess, without_vacuous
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
_MOST_ROWS = {"residual": 2048, "equality": 1024, "inequality": 512, "bounds": 512}
# A leaf with so few entries may hold unknowns in units of their own. Each gets a unit that
# changes the rows by at least this share of what a unit step of the network does, and at most all.
_MOST_UNKNOWNS, _LEAST_EFFECT = 8, 0.1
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
    bounds: Any = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    linear_solver: LinearSolver = "auto",
) -> optax.GradientTransformationExtraArgs:
    """Minimise the sum of squares of `residual(params, *args)` under constraints, with no gradient.

    For residuals r and constraints c, with Jacobians J and A, each update is

        d ← argmin ‖r + J d‖² + μ‖d − 0.9 d_last‖²  subject to  c + A d = 0 (or ≤ 0)

    times the learning rate, followed by the normal step of `constrain`. The damping μ is set from
    the size of r and c and from how well the model predicted the step. The momentum is that of
    Goldshlager, Abrahamsen and Lin's SPRING, so that fresh batches add up.

    Beside a network, a scalar or an array of up to 8 entries may be of any size: as in Marquardt's
    method, each entry is scaled by its effect on the rows.

    Call it as `update(None, state, params, constraint_args=(batch,))`. A gradient that is given is
    only checked for NaN. Use `jaxcon.per_example` for residuals and constraints at many points.

    Args:
        residual: `residual(params, *args)`, a pytree; or a list or dict of such functions.
        equality: As for `constrain`.
        inequality: As for `constrain`.
        args: Every function's arguments at `init`, and whenever `update` has no `constraint_args`.
        bounds: As for `constrain`. The 512 nearest are rows of the step, and all are held exactly.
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
        equality, inequality, bounds, residual=residual, args=args, linear_solver=linear_solver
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
    """The rows that one step takes, linearised in the variables x / units."""

    residual: FactoredRows
    sampled: Chosen  # Of the residual's rows.
    constraints: FactoredRows  # Those of the working set, and then the bounds.
    working: working_set.WorkingSet
    units: PyTree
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
    residual = factored(problem, parts, None, sampled).blocks
    constraints = factored(problem, problem.parts, None, working.chosen).blocks
    units = _units(residual + constraints, problem.x)

    def scaled(blocks: list[Block]) -> FactoredRows:
        return FactoredRows(blocks, problem.x).scaled(units)

    like_x = jax.tree.unflatten(
        jax.tree.structure(problem.x), [1 if u is None else u for u in units]
    )
    held = scaled(constraints + _bounds(problem, like_x))
    return _Model(scaled(residual), sampled, held, working, like_x, tall)


def _units(blocks: list[Block], x: PyTree) -> list[Any]:
    """For each leaf, the units of its unknowns; or None if it is part of the network."""
    few = [leaf.size <= _MOST_UNKNOWNS for leaf in jax.tree.leaves(x)]
    effects = list(map(jnp.zeros_like, jax.tree.leaves(x)))
    for values, leaves in blocks:
        network = Block(values, [None if flag else a for a, flag in zip(leaves, few, strict=True)])
        whole = FactoredRows([network], x).squared_row_norms().sum()
        for at, leaf in enumerate(leaves):
            if few[at] and leaf is not None:
                effect = jnp.sqrt(ratio(jnp.sum(entries(leaf) ** 2, axis=0), whole))
                effects[at] = jnp.maximum(effects[at], effect)
    return [
        ratio(jnp.clip(effect, _LEAST_EFFECT, 1), effect, 1.0) if flag else None
        for effect, flag in zip(effects, few, strict=True)
    ]


def _bounds(problem: TrainingProblem, units: PyTree) -> list[Block]:
    """The nearest bounds, as inequalities."""
    if problem.box is None:
        return []
    layout = Layout.of(problem.x)
    x, lower, upper, unit = (
        layout.flatten(jax.tree.map(jnp.full_like, problem.x, tree), problem.dtype)
        for tree in (problem.x, *problem.box, units)
    )
    flags = bounded_leaves(problem.lower, problem.upper)
    count = sum(a.size for a, flag in zip(jax.tree.leaves(problem.x), flags, strict=True) if flag)
    values = jnp.concatenate([lower - x, x - upper])
    sides = sum(side is not None for side in (problem.lower, problem.upper))
    at = jax.lax.top_k(values / jnp.tile(unit, 2), min(sides * count, _MOST_ROWS["bounds"]))[1]
    signs = jnp.where(at < len(x), -1, 1) * jnp.isfinite(values[at])
    rows = jax.vmap(layout.unflatten)(
        signs[:, None] * jax.nn.one_hot(at % len(x), len(x), dtype=x.dtype)
    )
    leaves = [
        leaf if flag else None for leaf, flag in zip(jax.tree.leaves(rows), flags, strict=True)
    ]
    return [Block(without_vacuous(values[at]), leaves)]


def _rate(learning_rate: optax.ScalarOrSchedule | None, steps: Array) -> Any:
    if learning_rate is None:
        return _FIRST_RATE / jnp.sqrt(1 + steps / _STEPS_AT_FIRST_RATE)
    return learning_rate(steps) if callable(learning_rate) else learning_rate


def _step(learning_rate: optax.ScalarOrSchedule | None, context: Context) -> Result:
    problem, memory, model = context.problem, context.memory, _model(context)
    residual, _, constraints, working, units, tall = model
    times, over = (functools.partial(jax.tree.map, op) for op in (jnp.multiply, jnp.divide))
    values, reach = constraints.values, _REACH * (1 + norm(over(problem.x, units)))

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

    centre, solver = scale(over(memory.direction, units), _MOMENTUM), problem.constraints.solver
    held = len(working.positions)
    guess = jnp.zeros_like(values).at[:held].set(context.multipliers[working.positions] / 2)
    found = damped_step(
        rows, constraints, working.num_equalities, centre, damping, softness, guess, solver
    )
    rate = jnp.asarray(_rate(learning_rate, context.steps), problem.dtype)
    length = jnp.minimum(rate, ratio(reach, norm(found.step), rate))
    normal_softness = jnp.minimum(1, _NORMAL_SOFTNESS * jnp.maximum(softness, least))
    projector = Projector(constraints, working.num_equalities, solver, normal_softness)
    target = projector.capped_target(values, _NORMAL_REACH * reach)
    taken = times(projector(scale(found.step, length), target)[0], units)
    taken = within(problem.x, taken, problem.box)
    step = over(taken, units)

    change = residual.matvec(step)
    missed = _missed_curvature(problem, model, found, step, add(problem.x, taken))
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
    multipliers = jnp.zeros_like(working.values).at[working.positions].set(found.multipliers[:held])
    memory = GaussNewtonMemory(scale(times(found.step, units), kept), caution)
    finite = all_finite(residual.values)
    return Result(scale(taken, kept), working.values, weight * multipliers, memory, finite=finite)


def _missed_curvature(
    problem: TrainingProblem, model: _Model, found: Direction, step: PyTree, moved: PyTree
) -> Array:
    """The second-order change of the Lagrangian over a step, which Gauss-Newton's model omits."""
    residual, constraints, at = model.residual, model.constraints, model.working.positions
    pairs = zip(problem.residual_parts, model.sampled, strict=True)
    reached = concatenate(
        [problem.rows(part, moved)[... if rows is None else rows] for part, rows in pairs]
    )
    error = reached - residual.values - residual.matvec(step)
    bend = problem.values(moved)[at] - (constraints.values + constraints.matvec(step))[: len(at)]
    left = residual.values + residual.matvec(found.step)
    return dot(left + error / 2, error) + dot(found.multipliers[: len(at)], bend)
