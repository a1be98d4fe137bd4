"""What every optimizer does around its own step: checks, precision, skipping, and diagnostics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcon._arrays import PyTree, all_finite, concatenate, norm, select, varying_like
from jaxcon._compat import migration
from jaxcon._problem.box import within
from jaxcon.optim._core import checks, meshes
from jaxcon.optim._core.keywords import Constraints
from jaxcon.optim._core.moving import EVERY, Inner, Moving
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.terms import Terms, check_terms
from jaxcon.optim._state import ConstrainedState, Diagnostics, RowMultipliers, after_skip, stored

# In the outline of a state, a field that is no copy of the parameters.
UNRELATED: Any = 0
_MOST_RUNS = 16  # Rows that alternate more often are gathered, not sliced.

# The step under the rows that a holder leaves. Its values and multipliers are theirs alone.
Rest: TypeAlias = Callable[["Context"], "Result"]


class Context(NamedTuple):
    """What a method's step is given."""

    problem: TrainingProblem
    gradient: PyTree
    multipliers: Array
    steps: Array
    memory: PyTree
    inner: Inner
    inner_state: PyTree
    moving: Moving = EVERY  # The parameters that the inner optimizer does not leave alone.
    moments: PyTree = None  # The squared gradients by which it scales them, if any.


class Result(NamedTuple):
    step: PyTree
    values: Array
    multipliers: Array
    memory: PyTree
    inner_state: PyTree = ()
    finite: Array | bool = True
    known: Array | bool = True  # False while some minibatch row has no estimate.
    inner_update: PyTree = None
    # The rest are set outside any branch. If the step is the inner update, `finite` may cover it.
    unchecked: bool | None = None
    moving: Moving | None = None
    # Given the next memory and whether the step is taken, stores what is too large to select on.
    write: Callable[[PyTree, Array], PyTree] | None = None


class Method(NamedTuple):
    """What sets one optimizer apart."""

    start: Callable[[TrainingProblem], PyTree]  # Its memory at the first step.
    step: Callable[[Context], Result]
    # Its memory with the given value for each copy of the parameters, for `optax.tree_map_params`.
    outline: Callable[[PyTree], PyTree]
    plan: Callable[[TrainingProblem], list[str]]  # For each row, how it is held.
    forms_jacobian: bool = True


def transformation(
    constraints: Constraints, inner: optax.GradientTransformation | None, method: Method
) -> optax.GradientTransformationExtraArgs:
    wrapped = optax.with_extra_args_support(inner or optax.identity())

    def outline(side: str) -> Any:
        given = getattr(constraints, side), getattr(constraints.terms, side, None)
        return None if all(rows is None for rows in given) else UNRELATED

    def init(params: PyTree) -> ConstrainedState:
        if isinstance(params, _placeholder_type()):
            multipliers = RowMultipliers._make(map(outline, RowMultipliers._fields))
            report = Diagnostics(UNRELATED, multipliers, UNRELATED, UNRELATED)
            inner_state = wrapped.init(params) if inner else ()
            return ConstrainedState(report, inner_state, method.outline(params))
        problem = TrainingProblem(constraints, params)
        count, values = jnp.zeros((), jnp.int32), problem.values(problem.x)
        violation = stored(problem.violation(values))
        violation = violation if constraints.terms is None else jnp.full_like(violation, jnp.nan)
        multipliers = problem.named(problem.first_multipliers())
        report = Diagnostics(violation, multipliers, count, count + 0)
        inner_state = wrapped.init(problem.x) if inner else ()
        checks.check_init(problem, inner_state, method.forms_jacobian)
        state = ConstrainedState(report, inner_state, method.start(problem))
        return varying_like(state, problem.x, values)

    def update(
        updates: PyTree,
        state: ConstrainedState,
        params: PyTree = None,
        *,
        constraint_args: Any = None,
        terms: Terms | None = None,
        validation: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, ConstrainedState]:
        if "grad" in extra:  # Optax's line searches take the gradient twice.
            raise ValueError(
                "An inner optimizer with a line search would search on the unconstrained loss. Use "
                "one without, or `jaxcon.minimize` for full-batch problems."
            )
        if migration.is_outdated(state):  # As a pickle gives it.
            state = migration.upgraded(state, init(params))
        inner_update = functools.partial(wrapped.update, **extra)
        terms = _checked(constraints, terms, validation)
        problem = TrainingProblem(constraints, params, constraint_args, terms, validation)
        checks.check_update(problem, extra)
        if updates is None and constraints.residual is not None:
            gradient, updates = None, eqx.filter(params, _is_number_array)
        else:
            gradient = problem.widen(updates)
        mesh = meshes.explicit_mesh(params, problem.args, constraints.functions, terms)
        if constraints.residual is not None and not problem.residual_parts:  # An empty batch.
            step = jax.tree.map(jnp.zeros_like, problem.x)
            state = state._replace(diagnostics=after_skip(state.diagnostics))
        elif mesh is None:
            step, state = _step(method, inner_update, problem, gradient, state)
        else:
            step, state = _step_on_mesh(mesh, method, inner_update, problem, gradient, state)
        return _like(step, problem.params, updates), state

    def plan(params: PyTree) -> tuple[TrainingProblem, list[str]]:
        problem = TrainingProblem(constraints, params)
        return problem, method.plan(problem)

    init.plan = plan  # type: ignore[attr-defined]
    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _checked(constraints: Constraints, terms: Terms | None, validation: Any) -> Terms | None:
    """The terms that `update` was given, with only what a step reads."""
    if validation is not None and not constraints.sampled:
        raise ValueError("`validation` steers minibatch constraints, and this optimizer has none.")
    if constraints.terms is None and terms is not None:
        raise ValueError("`update` got `terms`, but the optimizer was made with no example.")
    if constraints.terms is not None and terms is None:
        raise ValueError(
            "This optimizer needs what `found, grads = jaxcon.optim.value_and_grad(...)(...)` "
            "gives: call `update(grads, state, params, terms=found)`."
        )
    if terms is not None and check_terms("`terms`", terms).probe is None:
        raise ValueError(
            "`terms` did not come from `jaxcon.optim.value_and_grad(...)`. Use that in place of "
            "your own `grad`, since the gradient must include the constraints."
        )
    return terms and dataclasses.replace(terms, aux=None)


@functools.cache
def _placeholder_type() -> type:
    """That of the stand-in for the parameters which `optax.tree_map_params` gives to `init`."""
    given: list[Any] = []
    optax.tree_map_params(given.append, lambda leaf: leaf, None)
    return type(given[0])


def _step(
    method: Method, update: Inner, problem: TrainingProblem, gradient: Any, state: ConstrainedState
) -> tuple[PyTree, ConstrainedState]:
    """The method's step and next state, or no change if anything is not finite."""
    old = state.diagnostics

    def inner(gradient: PyTree, own: PyTree = state.inner_state) -> tuple[PyTree, PyTree]:
        return update(gradient, own, problem.x)

    multipliers = problem.flat(old.multipliers)
    result = method.step(
        Context(problem, gradient, multipliers, old.steps, state.memory, inner, state.inner_state)
    )
    violation = stored(jnp.where(result.known, problem.violation(result.values), jnp.nan))
    checked = () if result.unchecked else (gradient, result.step)
    lengths = [norm(tree) for tree in checked if tree is not None]
    finite = all_finite(lengths, result.values, result.multipliers) & result.finite
    report = Diagnostics(violation, problem.named(result.multipliers), old.steps + 1, old.skipped)
    taken = ConstrainedState(report, result.inner_state, result.memory)
    taken = jax.tree.map(_cast_like, taken, state)
    step = within(problem.x, result.step, problem.box)
    step = (result.moving or EVERY).taken(step, result.inner_update)
    step = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), step)
    if not problem.has_new_args:  # No batch is to blame, so the last violation is out of date.
        lost = ~all_finite(result.values) & ~old.stalled & ~jnp.isnan(old.violation)
        old = old._replace(violation=jnp.where(lost, violation, old.violation))
    state = select(finite, taken, state._replace(diagnostics=after_skip(old)))
    if result.write is not None:
        state = state._replace(memory=result.write(state.memory, finite))
    return step, state


def _step_on_mesh(
    mesh: jax.sharding.AbstractMesh,
    method: Method,
    inner_update: Inner,
    problem: TrainingProblem,
    gradient: PyTree,
    state: ConstrainedState,
) -> tuple[PyTree, ConstrainedState]:
    """`_step` where the mesh has explicit axes. Everything keeps its sharding."""
    params = eqx.combine(problem.params, problem.rest)
    of_x, of_state = meshes.specs((problem.x, state))
    inner_update = functools.partial(
        meshes.explicit, mesh, inner_update, (of_x, of_state.inner_state, of_x)
    )
    given = meshes.with_explicit_functions(mesh, problem.keywords, params, problem.args)

    def step(functions: dict[str, Any], params: PyTree, batches: Any, *rest: Any) -> Any:
        inside = TrainingProblem(dataclasses.replace(given, **functions), params, *batches)
        inside.has_new_args = problem.has_new_args
        return _step(method, inner_update, inside, *rest)

    batches = (problem.args, problem.terms, problem.validation)
    inputs = (given.functions, params, batches, gradient, state)
    return meshes.automatic(mesh, step, (of_x, of_state), *inputs)


def _is_number_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.number)


def _cast_like(new: Any, old: Any) -> Any:
    return jnp.asarray(new, old.dtype) if new is not old and eqx.is_inexact_array(old) else new


def _like(step: PyTree, params: PyTree, gradient: PyTree) -> PyTree:
    """The step in the parameters' precision, with no change for leaves that are not floats."""

    def one(step: Any, param: Any, gradient: Any) -> Any:
        if step is not None:
            # For half precision, this lands on the float nearest the intended point.
            narrow, dtype = param.dtype.itemsize < 4, param.dtype
            return (param + step).astype(dtype) - param if narrow else step.astype(dtype)
        return jnp.zeros(gradient.shape, jnp.int8) if eqx.is_array(gradient) else gradient

    return jax.tree.map(one, step, params, gradient, is_leaf=lambda node: node is None)


class Holder(Protocol):
    @property
    def rows(self) -> np.ndarray:
        """Flags of the rows that it holds, among those that earlier holders left."""

    @property
    def how(self) -> str: ...

    def step(self, context: Context, rest: Rest) -> Result: ...


def step_through(stages: list[tuple[Holder, TrainingProblem]], context: Context) -> Result:
    """The step of these holders. Each comes with the problem that those before it leave."""
    (holder, _), *later = stages

    def rest(context: Context) -> Result:
        memory, at = context.memory, np.flatnonzero(~holder.rows)
        theirs = memory._replace(step_multipliers=memory.step_multipliers[at])
        left = context._replace(
            problem=later[0][1], multipliers=context.multipliers[at], memory=theirs
        )
        result, stopped = step_through(later, left), memory.step_multipliers
        if len(at):
            stopped = stopped.at[at].set(result.memory.step_multipliers)
        return result._replace(memory=result.memory._replace(step_multipliers=stopped))

    return holder.step(context, rest)


def merged(kept: np.ndarray, of_kept: Array, of_others: Array) -> Array:
    """One vector with an entry for each row."""
    both = concatenate([of_kept, of_others])
    places = np.argsort(np.argsort(~kept, stable=True))
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        return both[places]
    return jnp.concatenate([both[run[0] : run[-1] + 1] for run in runs])
