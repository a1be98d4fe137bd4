"""Set-ups that would run, but not do what they seem to."""

import contextlib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import optax

from jaxcon._arrays import PyTree, nodes_of
from jaxcon._problem.per_example import goes_forward, parts
from jaxcon._programs.operations import primitives, read
from jaxcon.optim._core.problem import Part, TrainingProblem

# With fewer rows than this, a backward pass over all points for each row costs little.
_MANY_ROWS = 100
# A linear map stores one activation for each point, and one hidden layer two.
_MOST_ACTIVATIONS = 2
_MOST_CALLS = 2  # A constraint's helpers are searched this deep. Further in are libraries.


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _called_from(function: Callable[..., Any]) -> bool:
    """Whether the function, or one defined in it, is on the stack. Wrappers leave no other sign."""
    code = inspect.unwrap(function).__code__
    own = {id(code), *(id(inner) for inner in code.co_consts if inspect.iscode(inner))}
    frame = inspect.currentframe()
    while frame is not None and id(frame.f_code) not in own:
        frame = frame.f_back
    return frame is not None


def check_optimizer(name: str, given: object) -> None:
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise TypeError(f"`{name}` must be an optimizer such as optax.adam(1e-3), not {given!r}.")


def check_init(problem: TrainingProblem, inner_state: PyTree, forms_jacobian: bool) -> None:
    private = nodes_of(optax.contrib.DifferentiallyPrivateAggregateState, inner_state)
    if private and problem.num_rows:
        raise ValueError(
            "`optax.contrib.dpsgd` cannot go inside: the multipliers would come from gradients "
            "that it has not clipped, so its privacy bound would not hold. Put "
            "`differentially_private_aggregate` before jaxcon in an `optax.chain`, with "
            "constraints that read no private data."
        )
    free = nodes_of(optax.contrib.ScheduleFreeState, inner_state)
    if free or _called_from(optax.contrib.schedule_free):
        _warn(
            "A schedule-free optimizer is evaluated at other weights than those that jaxcon keeps "
            "feasible and reports on, so `schedule_free_eval_params` can violate the constraints. "
            "Use an optimizer with a decaying learning rate."
        )
    traced = jax.make_jaxpr(problem.values)(problem.x)
    if _takes_spectral_norm(traced) or "eigh" in primitives(traced.jaxpr):
        _warn(
            "A constraint takes a spectral norm or eigenvalues, which have no derivative where "
            "they tie, as they do at a limit. Training may stop short of the optimum. Pass "
            "`jaxcon.SpectralBall(radius)` or `jaxcon.PositiveSemidefinite()` as `regularizer=`."
        )
    exact = problem.only(problem.exact_rows) if problem.constraints.sampled else problem
    dense = exact.parts if forms_jacobian and not exact.matrix_free else []
    for part in dense + problem.residual_parts:
        costly = part.size >= _MANY_ROWS and not goes_forward(part.size, problem.x)
        if costly and not part.per_example and _looks_pointwise(problem, part):
            _warn(
                f"`{part.name}` has {part.size} rows, and each takes a backward pass over all its "
                "points. If each row reads one point, `jaxcon.per_example(function, points)` gets "
                "them all from one pass."
            )


def _takes_spectral_norm(jaxpr: Any) -> bool:
    """As `jnp.linalg.norm(matrix, 2)` does: a maximum taken straight from an SVD."""
    for operation in read(jaxpr).operations:
        source = operation.inputs[0].source if operation.name == "reduce_max" else None
        if (source and source.name == "svd") or any(map(_takes_spectral_norm, operation.inner)):
            return True
    return False


def _looks_pointwise(problem: TrainingProblem, part: Part) -> bool:
    """Whether the backward pass stores several activations with a row for each of many outputs."""
    outputs = jax.eval_shape(lambda x: part.function(problem.whole(x), *problem.args), problem.x)
    counts = {a.shape[0] for a in jax.tree.leaves(outputs) if a.ndim and a.shape[0] >= _MANY_ROWS}
    rows = functools.partial(problem.rows, part)
    stored = jax.eval_shape(lambda x: jax.tree.leaves(jax.vjp(rows, x)[1]), problem.x)
    floats = [a.shape for a in stored if jax.dtypes.issubdtype(a.dtype, jax.numpy.inexact)]
    return sum(len(shape) > 1 and shape[0] in counts for shape in floats) > _MOST_ACTIVATIONS


def _closes_over_statistics(function: Any, depth: int = _MOST_CALLS) -> bool:
    """Whether a function, or one that it names, reads an `nnx.BatchStat` that is a constant."""
    kind = getattr(sys.modules.get("flax.nnx"), "BatchStat", None)
    if kind is None:
        return False
    if isinstance(function, functools.partial):
        named = [function.func, function.args, function.keywords]
    elif inspect.isfunction(function):
        try:
            variables = inspect.getclosurevars(function)
        except ValueError:  # A name that is not bound yet.
            return False
        named = [*variables.nonlocals.values(), *variables.globals.values()]
    else:
        named = [function]
    for value in named:
        with contextlib.suppress(TypeError, ValueError):  # A dict whose keys cannot be sorted.
            for node in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, kind)):
                if isinstance(node, kind):
                    if not isinstance(jax.tree.leaves(node)[0], jax.core.Tracer):
                        return True
                elif callable(node) and depth and _closes_over_statistics(node, depth - 1):
                    return True
    return False


def check_update(problem: TrainingProblem, other_keywords: dict[str, Any]) -> None:
    given = problem.constraints
    has_example = any(map(eqx.is_array, jax.tree.leaves(given.args)))
    if "args" in other_keywords and has_example and not problem.has_new_args:
        _warn(
            "`update` got `args=`, which the constraints do not see: they still have the `args` "
            "that the optimizer was made with. Pass each batch as `constraint_args=(batch,)`."
        )
    elif given.stochastic is True and has_example and not problem.has_new_args:
        _warn(
            "With `stochastic=True` and no `constraint_args=`, the constraints see only the "
            "example batch in `args`. Pass each batch as `constraint_args=(batch,)`."
        )
    if any(_closes_over_statistics(part) for f in given.functions.values() for part in parts(f)):
        _warn(
            "A constraint closes over a Flax NNX model's batch statistics. Under `jit` those stay "
            "as they are now, so if the model updates its own, the violation that is held and "
            "reported is not the live model's. Pass them in `constraint_args`, or return the "
            "constraint in `Terms` and use `jaxcon.optim.value_and_grad`."
        )
    has_batch = problem.has_new_args or problem.terms is not None
    if has_batch and _called_from(optax.MultiSteps.update):
        _warn(
            "`optax.MultiSteps` throws away all but the last of each group of updates, so jaxcon "
            "sees only the last microbatch's constraints, and holds and reports the wrong "
            "ones. Put it inside, as in `constrain(optax.MultiSteps(inner, k), ...)`."
        )
