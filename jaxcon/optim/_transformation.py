"""What every optimizer does around its own step: checks, precision, skipping, and diagnostics."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, all_finite, norm, select
from jaxcon.optim._constraints import Constraints, TrainingProblem
from jaxcon.optim._state import ConstrainedState, Diagnostics

Inner = Callable[[PyTree], tuple[PyTree, PyTree]]


class Context(NamedTuple):
    """What a method's step is given."""

    problem: TrainingProblem
    gradient: PyTree
    multipliers: Array
    steps: Array
    memory: PyTree
    inner: Inner  # From a gradient to the inner optimizer's update and next state.


class Result(NamedTuple):
    step: PyTree
    values: Array
    multipliers: Array
    memory: PyTree
    inner_state: PyTree = ()
    finite: Array | bool = True
    known: Array | bool = True  # False while some minibatch row has never been finite.


def transformation(
    constraints: Constraints,
    inner: optax.GradientTransformation | None,
    start: Callable[[TrainingProblem], PyTree],
    advance: Callable[[Context], Result],
) -> optax.GradientTransformationExtraArgs:
    if inner is not None and not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(f"`inner` must be an optimizer such as optax.adam(1e-3), not {inner!r}.")
    wrapped = optax.with_extra_args_support(inner or optax.identity())

    def init(params: PyTree) -> ConstrainedState:
        problem = TrainingProblem(constraints, params)
        count = jnp.zeros((), jnp.int32)
        violation = jnp.nan_to_num(problem.violation(problem.values(problem.x)))
        report = Diagnostics(
            violation, problem.named(problem.zeros(problem.num_rows)), count, count + 0
        )
        return ConstrainedState(report, wrapped.init(problem.x) if inner else (), start(problem))

    def update(
        updates: PyTree,
        state: ConstrainedState,
        params: PyTree = None,
        *,
        constraint_args: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, ConstrainedState]:
        problem, old = TrainingProblem(constraints, params, constraint_args), state.diagnostics
        gradient = problem.widen(updates)
        has_example = any(map(eqx.is_array, jax.tree.leaves(constraints.args)))
        if constraints.stochastic is True and has_example and constraint_args is None:
            warnings.warn(
                "With `stochastic=True` and no `constraint_args=`, the constraints see only the "
                "example batch in `args`. Pass each batch as `constraint_args=(batch,)`.",
                stacklevel=2,
            )
        if "grad" in extra:  # Optax's line searches take the gradient twice.
            raise ValueError(
                "An inner optimizer with a line search would search on the unconstrained loss. Use "
                "one without, or `jaxcon.minimize` for full-batch problems."
            )

        def run_inner(gradient: PyTree) -> tuple[PyTree, PyTree]:
            return wrapped.update(gradient, state.inner_state, problem.x, **extra)

        result = advance(
            Context(
                problem, gradient, problem.flat(old.multipliers), old.steps, state.memory, run_inner
            )
        )
        violation = jnp.where(result.known, problem.violation(result.values), jnp.nan)
        finite = all_finite(norm(gradient), norm(result.step), result.values, result.multipliers)
        finite &= result.finite
        report = Diagnostics(
            violation, problem.named(result.multipliers), old.steps + 1, old.skipped
        )
        taken = ConstrainedState(report, result.inner_state, result.memory)
        taken = jax.tree.map(_cast_like, taken, state)
        skipped = state._replace(diagnostics=old._replace(skipped=old.skipped + 1))
        step = jax.tree.map(
            lambda leaf: jnp.where(finite, leaf, 0), problem.within_bounds(result.step)
        )
        return _like(step, problem.params, updates), select(finite, taken, skipped)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _cast_like(new: Any, old: Any) -> Any:
    return jnp.asarray(new, old.dtype) if eqx.is_inexact_array(old) else new


def _like(step: PyTree, params: PyTree, gradient: PyTree) -> PyTree:
    """The step in the parameters' precision, with no change for leaves that are not floats."""

    def one(step: Any, param: Any, gradient: Any) -> Any:
        if step is not None:
            # For half precision, this lands on the float nearest the intended point.
            narrow = param.dtype.itemsize < 4
            return (
                ((param + step).astype(param.dtype) - param) if narrow else step.astype(param.dtype)
            )
        return jnp.zeros(gradient.shape, jnp.int8) if eqx.is_array(gradient) else gradient

    return jax.tree.map(one, step, params, gradient, is_leaf=lambda node: node is None)
