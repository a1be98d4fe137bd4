"""Any optax optimizer, made to keep constraints."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, norm, ratio, scale
from jaxcon._problem.problem import Function
from jaxcon._regularizers import AbstractRegularizer
from jaxcon.optim import _averaging
from jaxcon.optim._constraints import Constraints, TrainingProblem, held
from jaxcon.optim._dependence import dependence
from jaxcon.optim._projected import Projector
from jaxcon.optim._transformation import Context, Inner, Result, transformation

# A normal step is at most this share of 1 + ‖params‖.
_NORMAL_REACH = 0.01
# The prox acts over this many of the inner optimizer's steps, so that noise does not undo zeros.
_STICKINESS = 10.0
_NO_LIMIT = 1e15  # Room that no step can use up.


class Memory(NamedTuple):
    step_multipliers: Array  # Those of the last step's projection, as a warm start.
    subgradient: PyTree  # Of the regulariser plus the box; None without either.
    update_norm: Array  # Running means, whose ratio is the inner optimizer's step size.
    gradient_norm: Array
    averages: _averaging.Averages | None


def constrain(
    inner: optax.GradientTransformation,
    equality: Function | None = None,
    inequality: Function | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    args: Any = (),
    stochastic: bool = False,
    *,
    linear_solver: str = "auto",
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimizer so that it keeps constraints, with no penalty or dual rate to tune.

    The gradient is projected on the constraints' tangent cone and given to `inner`. Its update is
    projected again, with a Gauss-Newton step towards feasibility added:

        update = argmin ½‖d − inner(g + Jᵀλ)‖² + t·r(x + d)  subject to  c + J d = 0 (or ≤ 0)

    Put it last in a chain, since rescaling its update would undo the projection. A leaf that
    `inner` ends by setting to zero, as `optax.set_to_zero` does, is frozen for the projection too.

    Args:
        inner: The optimizer, with its learning rate.
        equality: `equality(params, *args)`, a pytree to hold at 0.
        inequality: `inequality(params, *args)`, a pytree to hold at or below 0.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree (or a prefix of one) like params.
        regularizer: A nonsmooth term such as `jaxcon.L1(weight)`. Leave it out of the loss.
        args: The constraints' arguments at `init`, and whenever `update` has no `constraint_args`.
        stochastic: Whether the constraints are minibatch estimates. Their running means are then
            used, and a row that is NaN on one batch is left out of that step.
        linear_solver: "dense", "matrix_free" for memory linear in the rows, or "auto".

    Example:
        >>> tx = jaxcon.optim.constrain(optax.adam(1e-2), equality=lambda w: w @ w - 1)
        >>> params = jnp.array([0.6, 0.8])
        >>> updates, state = tx.update(jnp.array([1.0, 0.0]), tx.init(params), params)
        >>> print(jnp.linalg.norm(optax.apply_updates(params, updates)).round(3))
        1.0
    """
    constraints = Constraints(
        equality, inequality, bounds, regularizer, args, linear_solver, stochastic
    )
    if isinstance(stochastic, jax.Array):
        raise TypeError("`stochastic` must be a Python bool. List it in `static_args`.")
    return transformation(constraints, inner, functools.partial(_start, stochastic), _advance)


def _start(stochastic: bool, problem: TrainingProblem) -> Memory:
    return Memory(
        step_multipliers=problem.zeros(problem.num_rows),
        subgradient=jax.tree.map(jnp.zeros_like, problem.x) if problem.has_prox else None,
        update_norm=problem.zeros(),
        gradient_norm=problem.zeros(),
        averages=_averaging.start(problem) if stochastic else None,
    )


def _advance(context: Context) -> Result:
    problem, gradient, _, _, memory, inner = context
    moves = _moving_leaves(inner, gradient)
    values, jacobian = problem.linearize(moves, whole=memory.averages is not None)
    if memory.subgradient is not None:
        gradient = add(gradient, memory.subgradient)

    if memory.averages is None:
        averages, projector = None, Projector(problem, jacobian)
        # A row counts as active if it stopped the last step. The others may be crossed freely.
        active = problem.is_equality | (memory.step_multipliers > 0) | (values >= 0)
        cone = jnp.where(active, 0, problem.zeros() + _NO_LIMIT)
        descent, multipliers = projector(scale(gradient, -1.0), cone, context.multipliers)
        gradient = scale(descent, -1.0)
    else:
        exact = problem.exact_rows()
        averages, fresh = _averaging.observe(memory.averages, values, jacobian, gradient, exact)
        values, projector = averages.values, Projector(problem, averages.jacobian)
        multipliers = _averaging.multipliers(averages, projector, _step_size(memory))
        gradient = add(gradient, fresh.rmatvec(multipliers))
    update, inner_state = inner(gradient)
    if averages is not None or memory.subgradient is not None:
        memory = _with_norms(memory, update, gradient)

    target = projector.capped_target(values, _NORMAL_REACH * (1 + norm(problem.x)))
    if averages is not None:
        target = _averaging.damped_target(problem, averages, target, exact)
    guess = memory.step_multipliers
    if memory.subgradient is None:
        step, step_multipliers = projector(update, target, guess)
    else:
        size = _STICKINESS * _step_size(memory)
        # For any size, a step of zero means that the subgradient is one, and the point optimal.
        wanted = add(update, memory.subgradient, size)
        prox = problem.prox(size)
        assert prox is not None
        step, step_multipliers = projector(
            wanted, target, guess, lambda d: held(prox(d), update, moves)
        )
        argument = add(wanted, projector.jacobian.rmatvec(step_multipliers), -1.0)
        subgradient = held(
            scale(add(argument, step, -1.0), ratio(1.0, size)), memory.subgradient, moves
        )
        memory = memory._replace(subgradient=subgradient)
    if averages is not None:
        averages = averages._replace(values=values + projector.jacobian.matvec(step))
    memory = memory._replace(step_multipliers=step_multipliers, averages=averages)
    finite, known = all_finite(projector.squares), averages is None or jnp.all(averages.seen > 0)
    return Result(step, values, multipliers, memory, inner_state, finite, known)


def _with_norms(memory: Memory, update: PyTree, gradient: PyTree) -> Memory:
    return memory._replace(
        update_norm=0.9 * memory.update_norm + 0.1 * norm(update),
        gradient_norm=0.9 * memory.gradient_norm + 0.1 * norm(gradient),
    )


def _step_size(memory: Memory) -> Array:
    return jnp.maximum(ratio(memory.update_norm, memory.gradient_norm, 1e-3), 1e-8)


def _moving_leaves(inner: Inner, gradient: PyTree) -> PyTree:
    """For each leaf, whether the inner optimizer's update depends on the gradient at all."""
    sets = dependence(lambda gradient: inner(gradient)[0], gradient)
    return jax.tree.unflatten(jax.tree.structure(gradient), [any(leaf.flat) for leaf in sets])
