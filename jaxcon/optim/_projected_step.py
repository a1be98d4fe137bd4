"""An inner optimizer's update, projected on the linearised constraints with a normal step added."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, finite_or, norm, ratio, scale, select
from jaxcon._linalg.factored import FactoredRows
from jaxcon._linalg.jacobian import Jacobian, Linearization
from jaxcon._problem.box import move
from jaxcon.optim import _memory
from jaxcon.optim._constraints import TrainingProblem
from jaxcon.optim._keywords import Constraints
from jaxcon.optim._metric import ScaledProjector, moment_scales
from jaxcon.optim._moving import EVERY, Inner, Moving
from jaxcon.optim._projected import Projector
from jaxcon.optim._transformation import UNRELATED, Context, Result

# A step of this share of 1 + ‖params‖ is long. By default no normal step is longer.
_LONG_STEP = 0.01
# The prox acts over this many of the inner optimizer's steps, so that noise does not undo zeros.
_STICKINESS = 10.0
_NO_LIMIT = 1e15  # Room that no step can use up.
# The inner optimizer's step size is estimated over about ten steps. Until it has had a gradient,
# it is taken to be Adam's usual one, and it is kept positive because it divides.
_NORM_WEIGHT, _FIRST_STEP_SIZE, _LEAST_STEP_SIZE = 0.1, 1e-3, 1e-8
# A second-order correction that is longer than this share of the step is not of second order.
_MOST_CORRECTION = 0.5
_SETTLING = 200  # Chosen with the controller's other constants.

# From the rows' distance and the update's length, whether to take the normal step and the update.
Switch = Callable[[Array, Array], tuple[Array, Array]]


class ProjectedMemory(NamedTuple):
    step_multipliers: Array  # Those of the last step's projection, as a warm start.
    subgradient: PyTree  # Of the regulariser plus the box; None without either.
    update_norm: Array  # Running means, whose ratio is the inner optimizer's step size.
    gradient_norm: Array
    averages: _memory.Sampled | None  # All that minibatch constraints need; None without them.


class Rule(NamedTuple):
    """How an optimizer's steps are put together."""

    moments: PyTree = None  # The squared gradients by which the inner optimizer scales, if any.
    reach: float = _LONG_STEP  # Of the normal step, as a share of 1 + ‖params‖.
    switch: Switch | None = None  # None always takes both steps.
    corrects: bool = False  # Whether the constraints are evaluated again, to correct the step.
    settling: int = _SETTLING  # The batches after which the gains for minibatch rows fall.
    inner: Inner | None = None  # An optimizer that may leave some parameters alone.
    moving: Moving = EVERY  # Those that it does not.


class HeldRows(NamedTuple):
    """The rows that one step holds."""

    linearization: Linearization
    num_equalities: int
    positions: Array | slice  # Among all rows.


def start(problem: TrainingProblem) -> ProjectedMemory:
    return ProjectedMemory(
        step_multipliers=problem.zeros(problem.num_rows),
        subgradient=jax.tree.map(jnp.zeros_like, problem.x) if problem.has_prox else None,
        update_norm=problem.zeros(),
        gradient_norm=problem.zeros(),
        averages=_memory.start(problem) if problem.constraints.sampled else None,
    )


def outline(constraints: Constraints, x: PyTree) -> ProjectedMemory:
    has_box = any(side is not None for side in constraints.bounds or ())
    has_prox = has_box or constraints.regularizer is not None
    sampled = _memory.Sampled(UNRELATED, UNRELATED, UNRELATED, None)
    averages = sampled if constraints.sampled else None
    return ProjectedMemory(UNRELATED, x if has_prox else None, UNRELATED, UNRELATED, averages)


def step(context: Context, rule: Rule, rows: HeldRows) -> Result:
    problem, memory, (values, jacobian) = context.problem, context.memory, rows.linearization
    gradient = context.gradient
    if memory.subgradient is not None:
        gradient = add(gradient, memory.subgradient)
    projector = projector_for(problem, rule, jacobian, rows.num_equalities)
    fresh, stretch = problem.fresh_rows()[rows.positions], _LONG_STEP * (1 + norm(problem.x))
    cone = _cone(rows, memory, fresh, norm(gradient) / stretch)
    gradient, multipliers = projector.projected_gradient(gradient, cone, context.multipliers)
    update, inner_state = context.inner(gradient)
    if memory.subgradient is not None:
        memory = _with_norms(memory, update, gradient)

    reach = rule.reach * (1 + norm(problem.x))
    if isinstance(jacobian, FactoredRows):
        # Nearly dependent rows ask for long steps to remove tiny violations. Once the learning rate
        # has decayed, the inner optimizer could not undo what those do to the loss.
        reach = jnp.minimum(reach, jnp.maximum(norm(update), projector.distance(values)))
    target = projector.capped_target(values, reach)
    if rule.switch is not None:
        # A fresh row never vanishes, so it has no say, and its normal step is always taken.
        distance = projector.distance(jnp.where(fresh, 0, values))
        normal, tangential = rule.switch(distance, norm(update))
        target = jnp.where(normal | fresh, target, projector.room(values))
        update = scale(update, tangential.astype(problem.dtype))
        inner_state = select(tangential, inner_state, context.inner_state)

    def onto(target: Array, memory: ProjectedMemory) -> tuple[PyTree, ProjectedMemory]:
        return _projected(problem, projector, memory, update, target, rule)

    taken, after = onto(target, memory)
    if rule.corrects and problem.num_rows:
        bend = _bend(problem, rows, taken)
        again = onto(target - bend, memory._replace(step_multipliers=after.step_multipliers))
        slight = norm(add(again[0], taken, -1.0)) <= _MOST_CORRECTION * norm(taken)
        taken, after = select(slight, again, (taken, after))
    return Result(taken, values, multipliers, after, inner_state, all_finite(projector.squares))


def projector_for(
    problem: TrainingProblem, rule: Rule, jacobian: Jacobian, num_equalities: int
) -> Projector:
    solver = problem.constraints.solver
    if isinstance(jacobian, FactoredRows) and rule.moments is not None:
        return ScaledProjector(jacobian, num_equalities, solver, moment_scales(rule.moments))
    return Projector(jacobian, num_equalities, solver)


def _bend(problem: TrainingProblem, rows: HeldRows, taken: PyTree) -> Array:
    """What the rows' linear model misses over a step."""
    values, jacobian = rows.linearization
    reached = problem.values(move(problem.x, taken, problem.box))[rows.positions]
    return finite_or(reached - values - jacobian.matvec(taken), 0.0)


def _cone(rows: HeldRows, memory: ProjectedMemory, fresh: Array, stretch: Array) -> Array:
    """How far the gradient may raise each row. `stretch` is its length over that of a long step.

    A row counts as active if it stopped the last step, and the others may be crossed freely. A
    fresh row has no past, so it gets the room that a long step would have.
    """
    values = rows.linearization.constraints
    room = jnp.where(memory.step_multipliers > 0, 0, jnp.asarray(_NO_LIMIT, values.dtype))
    room = jnp.where(fresh, -values * stretch, room)
    return jnp.where((jnp.arange(len(values)) < rows.num_equalities) | (values >= 0), 0, room)


def _projected(
    problem: TrainingProblem,
    projector: Projector,
    memory: ProjectedMemory,
    update: PyTree,
    target: Array,
    rule: Rule,
) -> tuple[PyTree, ProjectedMemory]:
    """The step, with its multipliers and the subgradient where it lands noted in the memory."""
    if memory.subgradient is None:
        taken, multipliers = projector(update, target, memory.step_multipliers)
        return taken, memory._replace(step_multipliers=multipliers)
    size = _STICKINESS * _step_size(memory)
    # For any size, a step of zero means that the subgradient is one, and the point optimal.
    wanted = add(update, memory.subgradient, size)
    prox = problem.prox(size)
    assert prox is not None
    taken, multipliers = projector(
        wanted, target, memory.step_multipliers, lambda d: rule.moving.held(prox(d), update)
    )
    argument = add(wanted, projector.jacobian.rmatvec(multipliers), -1.0)
    subgradient = scale(add(argument, taken, -1.0), ratio(1.0, size))
    return taken, memory._replace(
        step_multipliers=multipliers, subgradient=rule.moving.held(subgradient, memory.subgradient)
    )


def _with_norms(memory: ProjectedMemory, update: PyTree, gradient: PyTree) -> ProjectedMemory:
    return memory._replace(
        update_norm=(1 - _NORM_WEIGHT) * memory.update_norm + _NORM_WEIGHT * norm(update),
        gradient_norm=(1 - _NORM_WEIGHT) * memory.gradient_norm + _NORM_WEIGHT * norm(gradient),
    )


def _step_size(memory: ProjectedMemory) -> Array:
    size = ratio(memory.update_norm, memory.gradient_norm, _FIRST_STEP_SIZE)
    return jnp.maximum(size, _LEAST_STEP_SIZE)
