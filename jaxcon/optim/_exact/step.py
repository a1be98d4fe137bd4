"""An inner optimizer's update, projected on the linearised constraints with a normal step added."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, finite_or, norm, ratio, scale, select
from jaxcon._linalg.factored import FactoredRows
from jaxcon._linalg.jacobian import DisjointRows, Jacobian, Linearization, Rows
from jaxcon._problem.box import move
from jaxcon._problem.flat import excess
from jaxcon._steps.normal import CappedGaussNewton
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.transformation import Context, Result
from jaxcon.optim._exact.projector import Projector, ScaledProjector, moment_scales

# A step of this share of 1 + ‖params‖ is long.
_LONG_STEP = 0.01
# The prox acts over this many of the inner optimizer's steps, so that noise does not undo zeros.
_STICKINESS = 10.0
_NO_LIMIT = 1e15  # Room that no step can use up.
# The inner optimizer's step size is estimated over about ten steps. Until it has had a gradient,
# it is taken to be Adam's usual one, and it is kept positive because it divides.
_NORM_WEIGHT, _FIRST_STEP_SIZE, _LEAST_STEP_SIZE = 0.1, 1e-3, 1e-8
# A second-order correction that is longer than this share of the step is not of second order.
_MOST_CORRECTION = 0.5

NormalStep = (
    CappedGaussNewton | Callable[[Callable[[PyTree], Array], PyTree, Linearization], PyTree]
)


class ProjectedMemory(NamedTuple):
    step_multipliers: Array  # Those of the last step's projection, as a warm start.
    subgradient: PyTree  # Of the regulariser plus the box; None without either.
    update_norm: Array  # Running means, whose ratio is the inner optimizer's step size.
    gradient_norm: Array
    averages: PyTree  # The `MinibatchMemory`; None without minibatch constraints.


class Parts(NamedTuple):
    """As `compose` was given them."""

    normal: NormalStep
    switch: Callable[[Array, Array], Array] | None
    exclusive: bool
    waited: Array | bool = False  # Whether the last update had no tangential step.


class HeldRows(NamedTuple):
    """The rows that one step holds."""

    linearization: Linearization
    num_equalities: int
    positions: Array | slice  # Among all rows.


def projected_step(context: Context, parts: Parts, rows: HeldRows) -> Result:
    problem, memory, (values, jacobian) = context.problem, context.memory, rows.linearization
    gradient = context.gradient
    if memory.subgradient is not None:
        gradient = add(gradient, memory.subgradient)
    projector = projector_for(context, jacobian, rows.num_equalities)
    fresh, size = problem.fresh_rows()[rows.positions], 1 + norm(problem.x)

    # The tangential step.
    cone = _cone(rows, memory, fresh, gradient, _LONG_STEP * size)
    gradient, multipliers = projector.projected_gradient(gradient, cone, context.multipliers)
    update, inner_state = context.inner(gradient)
    if memory.subgradient is not None:
        memory = _with_norms(memory, update, gradient)

    # The normal step, as the change that it asks of each row.
    capped = parts.normal if isinstance(parts.normal, CappedGaussNewton) else CappedGaussNewton()
    target = _target(problem, parts.normal, projector, rows, norm(update), capped.reach * size)

    if parts.switch is not None:
        # A fresh row never vanishes, so it has no say, and its normal step is always taken.
        distance = projector.distance(jnp.where(fresh, 0, values))
        # Rounding and nearly dependent rows leave a violation that no normal step removes.
        forced = parts.waited & (distance <= capped.reach * size)
        tangential = forced | parts.switch(distance, norm(update))
        if parts.exclusive:
            target = jnp.where(tangential & ~fresh, projector.room(values), target)
        update = scale(update, tangential.astype(problem.dtype))
        inner_state = select(tangential, inner_state, context.inner_state)

    # The proximal step joins the two.
    taken, after = _joined(context, projector, memory, update, target)
    if capped.corrects and problem.num_rows:
        warm = memory._replace(step_multipliers=after.step_multipliers)
        again = _joined(context, projector, warm, update, target - _bend(problem, rows, taken))
        slight = norm(add(again[0], taken, -1.0)) <= _MOST_CORRECTION * norm(taken)
        taken, after = select(slight, again, (taken, after))
    finite = all_finite(projector.squares)
    return Result(taken, values, multipliers, after, inner_state, finite, inner_update=update)


def projector_for(context: Context, jacobian: Jacobian, num_equalities: int) -> Projector:
    solver = context.problem.constraints.solver
    if isinstance(jacobian, FactoredRows) and context.moments is not None:
        return ScaledProjector(jacobian, num_equalities, solver, moment_scales(context.moments))
    return Projector(jacobian, num_equalities, solver)


def _target(
    problem: TrainingProblem,
    normal: NormalStep,
    projector: Projector,
    rows: HeldRows,
    update_length: Array,
    reach: Array,
) -> Array:
    """J s for the normal step s. Satisfied rows keep their room."""
    (values, jacobian), split = rows.linearization, rows.num_equalities
    if not isinstance(normal, CappedGaussNewton):
        violations = Linearization(excess(values, split), jacobian)
        step = normal(
            lambda x: excess(problem.values(x)[rows.positions], split), problem.x, violations
        )
        return jnp.where(violations.constraints == values, jacobian.matvec(step), -values)
    if isinstance(jacobian, FactoredRows):
        # Nearly dependent rows ask for long steps to remove tiny violations. Once the learning rate
        # has decayed, the inner optimizer could not undo what those do to the loss.
        reach = jnp.minimum(reach, jnp.maximum(update_length, projector.distance(values)))
    return projector.capped_target(values, reach)


def _bend(problem: TrainingProblem, rows: HeldRows, taken: PyTree) -> Array:
    """What the rows' linear model misses over a step."""
    values, jacobian = rows.linearization
    reached = problem.values(move(problem.x, taken, problem.box))[rows.positions]
    return finite_or(reached - values - jacobian.matvec(taken), 0.0)


def _cone(
    rows: HeldRows, memory: ProjectedMemory, fresh: Array, gradient: PyTree, long_step: Array
) -> Array:
    """How far the descent direction may raise each row.

    A row counts as active if it stopped the last step, and the others may be crossed freely. A
    fresh row has no past, so it gets the room that a long step would have.
    """
    values, jacobian = rows.linearization
    to_zero = -values * norm(gradient) / long_step
    room = jnp.where(memory.step_multipliers > 0, 0, jnp.asarray(_NO_LIMIT, values.dtype))
    room = jnp.where(values >= 0, 0, jnp.where(fresh, to_zero, room))
    change: Array | float = 0.0
    # An equality that is flat where it holds stays about a step away, and its gradient keeps
    # turning. Taking out a descent towards it feeds that swing. Only a lone row is let go so.
    if isinstance(jacobian, DisjointRows | Rows) and len(values) == 1:
        least, most = jnp.minimum(to_zero, 0), jnp.maximum(to_zero, 0)
        change = jnp.clip(-jacobian.matvec(gradient), least, most)
    return jnp.where(jnp.arange(len(values)) < rows.num_equalities, change, room)


def _joined(
    context: Context, projector: Projector, memory: ProjectedMemory, update: PyTree, target: Array
) -> tuple[PyTree, ProjectedMemory]:
    """The step, with its multipliers and the subgradient where it lands noted in the memory."""
    if memory.subgradient is None:
        taken, multipliers = projector(update, target, memory.step_multipliers)
        return taken, memory._replace(step_multipliers=multipliers)
    size = _STICKINESS * _step_size(memory)
    # For any size, a step of zero means that the subgradient is one, and the point optimal.
    wanted = add(update, memory.subgradient, size)
    prox = context.problem.prox(size)
    assert prox is not None
    taken, multipliers = projector(
        wanted, target, memory.step_multipliers, lambda d: context.moving.held(prox(d), update)
    )
    argument = add(wanted, projector.jacobian.rmatvec(multipliers), -1.0)
    subgradient = scale(add(argument, taken, -1.0), ratio(1.0, size))
    subgradient = context.moving.held(subgradient, memory.subgradient)
    return taken, memory._replace(step_multipliers=multipliers, subgradient=subgradient)


def _with_norms(memory: ProjectedMemory, update: PyTree, gradient: PyTree) -> ProjectedMemory:
    return memory._replace(
        update_norm=(1 - _NORM_WEIGHT) * memory.update_norm + _NORM_WEIGHT * norm(update),
        gradient_norm=(1 - _NORM_WEIGHT) * memory.gradient_norm + _NORM_WEIGHT * norm(gradient),
    )


def _step_size(memory: ProjectedMemory) -> Array:
    size = ratio(memory.update_norm, memory.gradient_norm, _FIRST_STEP_SIZE)
    return jnp.maximum(size, _LEAST_STEP_SIZE)
