"""An optimizer from a tangential step, a normal step and a switch, and its plan for each row."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar
from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.options import LinearSolver
from jaxcon._problem.per_example import Constraint
from jaxcon._steps.adagrad import ScaleByAdaGradState
from jaxcon._steps.normal import CappedGaussNewton
from jaxcon._steps.switching import SwitchedState
from jaxcon.optim._core import transformation
from jaxcon.optim._core.checks import check_optimizer
from jaxcon.optim._core.keywords import Constraints, check_flags
from jaxcon.optim._core.moving import moved_by
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.terms import Terms
from jaxcon.optim._core.transformation import UNRELATED, Context, Holder, Method, Result
from jaxcon.optim._exact import stiefel
from jaxcon.optim._exact.holders import last_holder
from jaxcon.optim._exact.projector import second_moments
from jaxcon.optim._exact.step import NormalStep, Parts, ProjectedMemory
from jaxcon.optim._minibatch import memory
from jaxcon.optim._minibatch.step import Minibatch
from jaxcon.optim._state import table


def compose(
    tangential: optax.GradientTransformation,
    normal: NormalStep = CappedGaussNewton(),  # noqa: B008
    switch: Callable[[Array, Array], Array] | None = None,
    *,
    exclusive: bool = False,
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    args: Any = (),
    stochastic: bool = False,
    linear_solver: LinearSolver = "auto",
    terms: Terms | None = None,
    multipliers: Any = None,
    gain: Scalar = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Make a constrained optimizer from parts, such as those in `jaxcon.steps`.

    For the projected gradient g + Jᵀλ and a normal step s, each update is the proximal step

        argmin ½‖d − tangential(g + Jᵀλ)‖² + t·r(x + d)  subject to  J d = J s (or ≤).

    The keywords from `equality` on are those of `constrain`, which is `compose(inner)`.

    Args:
        tangential: Any optax optimizer, with its learning rate.
        normal: A `steps.CappedGaussNewton`; or a function like `steps.normal_step`, from
            `(constraints, params, rows)` to a step. It sees a satisfied inequality as zero.
        switch: A function like `steps.switch`, which says whether to take the tangential step. It
            gets the distance to the linearised constraints and that step's length. None always
            does. A normal step that went the whole way is always followed by a tangential one.
        exclusive: Whether an update with a tangential step leaves out the normal one.

    Example:
        >>> tx = jaxcon.optim.compose(
        ...     optax.lion(1e-2), switch=jaxcon.steps.switch, equality=lambda w: w @ w - 1
        ... )
        >>> print(jaxcon.optim.plan(tx, jnp.ones(2)))
        equality  1 row  disjoint: one backward pass gives the Jacobian
    """
    check_flags(stochastic=stochastic, exclusive=exclusive)
    check_optimizer("tangential", tangential)
    if not (callable(normal) or isinstance(normal, CappedGaussNewton)):
        raise TypeError(f"`normal` must be a `steps.CappedGaussNewton` or a function: {normal!r}.")
    if not callable(switch) and (switch is not None or exclusive):
        raise TypeError(f"`switch` must be a function such as `steps.switch`, not {switch!r}.")
    constraints = Constraints(
        equality=equality,
        inequality=inequality,
        bounds=bounds,
        regularizer=regularizer,
        args=args,
        linear_solver=linear_solver,
        stochastic=stochastic,
        terms=terms,
        multipliers=multipliers,
        gain=gain,
    )
    parts = Parts(normal, switch, exclusive)
    method = Method(
        start=_start,
        step=functools.partial(_step, parts),
        outline=functools.partial(_outline, constraints),
        plan=lambda problem: describe(stages(problem, parts)),
    )
    return transformation.transformation(
        constraints, tangential if switch is None else _waits(tangential), method
    )


def _waits(tangential: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """With a flag in its state, which each of its updates clears."""
    wrapped = optax.with_extra_args_support(tangential)

    def update(gradient: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        step, new = wrapped.update(gradient, state.tangential, params, **extra)
        return step, SwitchedState(new, jnp.zeros_like(state.waited))

    return optax.GradientTransformationExtraArgs(
        lambda params: SwitchedState(wrapped.init(params), jnp.asarray(False)),
        update,  # type: ignore[arg-type]
    )


def _start(problem: TrainingProblem) -> ProjectedMemory:
    return ProjectedMemory(
        step_multipliers=problem.zeros(problem.num_rows),
        subgradient=jax.tree.map(jnp.zeros_like, problem.x) if problem.has_prox else None,
        update_norm=problem.zeros(),
        gradient_norm=problem.zeros(),
        averages=memory.start(problem) if problem.constraints.sampled else None,
    )


def _outline(constraints: Constraints, x: PyTree) -> ProjectedMemory:
    has_box = any(side is not None for side in constraints.bounds or ())
    has_prox = has_box or constraints.regularizer is not None
    averages = UNRELATED if constraints.sampled else None
    return ProjectedMemory(UNRELATED, x if has_prox else None, UNRELATED, UNRELATED, averages)


def _step(parts: Parts, context: Context) -> Result:
    state = own = context.inner_state
    if parts.switch is not None:
        own, parts = state.tangential, parts._replace(waited=state.waited)
        context = context._replace(inner_state=state._replace(waited=jnp.ones_like(state.waited)))
    context = context._replace(moments=second_moments(own, context.problem.x))
    holders = stages(context.problem, parts)
    exact = holders[1][1] if isinstance(holders[0][0], Minibatch) else context.problem
    if (exact.num_rows or exact.has_prox) and not isinstance(own, ScaleByAdaGradState):
        touched = [exact.has_prox or read for read in exact.leaves_read()]
        context = context._replace(moving=moved_by(context.inner, state, exact.x, touched))
    result = transformation.step_through(holders, context)
    return result._replace(moving=context.moving)


def stages(problem: TrainingProblem, parts: Parts) -> list[tuple[Holder, TrainingProblem]]:
    """The holders in the order that a step meets them, each with the rows that are left by then."""
    found: list[tuple[Holder, TrainingProblem]] = []
    if problem.constraints.sampled and not problem.exact_rows.all():
        found.append((Minibatch(~problem.exact_rows), problem))
        problem = problem.only(problem.exact_rows)
    if (closed := stiefel.find(problem)) is not None:
        found.append((closed, problem))
        problem = problem.only(~closed.rows)
    return [*found, (last_holder(problem, parts), problem)]


def describe(found: list[tuple[Holder, TrainingProblem]]) -> list[str]:
    """For each row, how it is held."""
    how: list[str] = []
    for holder, _ in reversed(found):
        later = iter(how)
        how = [holder.how if own else next(later) for own in holder.rows]
    return how


def plan(optimizer: optax.GradientTransformation, params: PyTree) -> str:
    """A table of how each constraint of a jaxcon optimizer is held, for such parameters."""
    if not hasattr(optimizer.init, "plan"):
        raise TypeError("`plan` needs a jaxcon optimizer itself, with no `optax.chain` round it.")
    problem, how = optimizer.init.plan(params)

    def lines() -> Iterator[list[str]]:
        positions = problem.named(np.arange(problem.num_rows))
        for path, rows in jax.tree.leaves_with_path(positions):
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            for way, count in collections.Counter(how[row] for row in rows.ravel()).items():
                yield [name, f"{count} row{'s' * (count > 1)}", way]
        for name in ("bounds", "regularizer"):
            if getattr(problem.constraints, name) is not None:
                yield [name, "", "proximal: exactly, in every step"]

    return table(list(lines()))
