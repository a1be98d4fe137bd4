"""Finding the patterns of a problem's Jacobian and Hessian, and checking them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon._linalg.matrix import Pattern
from jaxcon._platform import for_cpu
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.problem import Patterns
from jaxcon._problem.sparsity import Sparsity
from jaxcon._problem.traced import Traced
from jaxcon._programs.interpreter.call import Interpretation
from jaxcon._programs.operations import Unreadable, primitives
from jaxcon._programs.structure.colouring import Compression
from jaxcon._programs.structure.dependence import pattern_of
from jaxcon._programs.structure.elements import Elements
from jaxcon._programs.table import UNSAFE_TO_TRY
from jaxcon._programs.values import Value

# Elements are taken unless they need this many times the arithmetic of one entry for each nonzero.
_MOST_WORK_PER_ENTRY = 500
_PROBES = 8
_MADE_UP = 0.3, 0.9  # Logarithms, roots and arcsines are all defined here.

Differentiated = Callable[[FlatProblem, Array, Array], Array]


def _rows(problem: FlatProblem, x: Array, multipliers: Array) -> Array:
    return problem.forward_constraints(x)


def _gradient(problem: FlatProblem, x: Array, multipliers: Array) -> Array:
    return problem.gradient(x)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """JAX's operations change between its releases. One that surprises us must not stop a solve."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise Unreadable(f"an operation has an unknown form ({error!r})") from error


def leaf_values(problem: FlatProblem) -> list[Value]:
    """One for each leaf, known if a pattern may rest on it. Floats in `args` are mere data."""

    def values(node: Any) -> list[Value]:
        if not isinstance(node, Traced):
            return [Value.of(node)]
        given = jax.tree.leaves((node.arguments, node.fit, node.widths))
        indices = [Value.of(a, jnp.issubdtype(a.dtype, jnp.integer)) for a in given]
        return [Value.of(array, known=True) for array in node.constants] + indices

    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Traced))
    return [value for node in nodes for value in values(node)]


def find_sparsity(
    problem: FlatProblem, leaves: list[Value], second_order: bool, given: Patterns | None, most: int
) -> Sparsity:
    """By elements if the functions are made of them, and else by colours. May be `Unreadable`.

    `leaves` are the problem's `leaf_values`. The result rests on those that are then `consulted`.
    """
    n, m = problem.size, problem.num_rows
    reason = ""
    if second_order and given is None:
        try:
            return _by_elements(problem, leaves, most)
        except Unreadable as error:
            reason = f"no elements, since {error}"

    def detect(function: Differentiated, wanted: bool, height: int) -> Pattern:
        if not wanted:
            return Pattern.of(np.zeros(0, int), np.zeros(0, int), (height, n))
        return _detect(function, problem, leaves, most)

    patterns = given or Patterns(None, None)
    jacobian = patterns.jacobian or detect(_rows, m > 0, m)
    forward_only = problem.has_forward_rows
    curved = _gradient if forward_only else FlatProblem.lagrangian_gradient
    hessian = patterns.hessian or detect(curved, second_order, n)
    for name, pattern, shape in (("Jacobian", jacobian, (m, n)), ("Hessian", hessian, (n, n))):
        if pattern.shape != shape:
            raise ValueError(
                f"The {name} in `sparsity` has shape {pattern.shape}, but the problem's has "
                f"{shape}. Rows are the flattened equalities, then the inequalities."
            )
    rows, columns = hessian.rows, hessian.columns
    if forward_only and second_order and not patterns.hessian:  # A row may curve in all it reads.
        if np.sum(np.bincount(jacobian.rows) ** 2) > most:
            raise Unreadable("the derivatives are too dense")
        first, second = jacobian.pairs(np.ones(m, bool))
        rows = np.r_[rows, jacobian.columns[first]]
        columns = np.r_[columns, jacobian.columns[second]]
    both = np.r_[rows, columns], np.r_[columns, rows]
    return Sparsity(
        Compression(jacobian, forward_only=forward_only),
        Compression(Pattern.of(*both, (n, n)), symmetric=True),
        second_order,
        given is not None,
        reason=reason,
    )


def _by_elements(problem: FlatProblem, leaves: list[Value], most_entries: int) -> Sparsity:
    symbolic = jax.tree.unflatten(jax.tree.structure(problem), leaves)
    functions = symbolic.objective, symbolic.rows
    if any(function is None or function.program.jaxpr.effects for function in functions):
        raise Unreadable("a function is missing or has effects")
    programs = [(function.program, function.data) for function in functions if function]
    with _reading():
        elements = Elements(programs, problem.size, problem.start.dtype, most_entries)
    entries = len(elements.gradients.rows) + len(elements.hessian.rows) + problem.size
    if elements.cost > _MOST_WORK_PER_ENTRY * entries:
        raise Unreadable("they are too large")
    parts = Compression(elements.jacobian), Compression(elements.hessian, symmetric=True)
    if for_cpu():
        return Sparsity(*parts, second_order=True, elements=elements)
    # Their table is a long series of small kernels, and JAX's own derivatives are a few wide ones.
    return Sparsity(*parts, second_order=True, reason="colours suit an accelerator")


def _detect(
    function: Differentiated, problem: FlatProblem, leaves: list[Value], most_entries: int
) -> Pattern:
    def push(problem: FlatProblem, x: Array, multipliers: Array, tangent: Array) -> Array:
        return jax.jvp(lambda x: function(problem, x, multipliers), (x,), (tangent,))[1]

    x, multipliers = problem.start, jnp.zeros_like(problem.start, shape=problem.num_rows)
    try:
        jaxpr = jax.make_jaxpr(push)(problem, x, multipliers, x)
    except (TypeError, ValueError) as error:  # The solver will say more, if it needs that mode.
        raise Unreadable("the functions lack a mode of differentiation") from error
    if "custom_lin" in primitives(jaxpr.jaxpr):
        raise Unreadable("the functions have no forward derivative")
    data = [*leaves, Value.of(x), Value.of(multipliers)]
    with _reading():
        return pattern_of(jaxpr, data, Value.of(x, varies=True), most_entries)


def covers_derivatives(problem: FlatProblem, sparsity: Sparsity) -> bool:
    """Whether directional derivatives at a random point are zero wherever the patterns say so.

    Each direction moves a random share of the variables, so that about half of the rows read none
    of them. Data that are not known are made up.
    """
    functions = [function.program for function in problem.functions]
    if any(f.jaxpr.effects or primitives(f.jaxpr) & UNSAFE_TO_TRY for f in functions):
        return True
    if not jax.sharding.get_abstract_mesh().empty:  # Its programs cannot run outside the mesh.
        return True
    random = np.random.default_rng(0)

    def made_up(value: Value) -> Any:
        if value.known is not None:
            return value.known
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return jnp.zeros(value.shape, value.dtype)
        return random.uniform(*_MADE_UP, value.shape).astype(value.dtype)

    # The elements' Hessian is derived from their gradients, and costly to compile again by JAX.
    with_hessian = sparsity.second_order and sparsity.elements is None
    parts = [sparsity.of_jacobian, *[sparsity.of_hessian] * with_hessian]

    def images(problem: FlatProblem, x: Array, multipliers: Array, directions: Array) -> Array:
        def outputs(x: Array) -> Array:
            gradient = [problem.lagrangian_gradient(x, multipliers)] if with_hessian else []
            return concatenate([problem.forward_constraints(x), *gradient])

        return jax.vmap(lambda direction: jax.jvp(outputs, (x,), (direction,))[1])(directions)

    dtype, n, m = problem.start.dtype, problem.size, problem.num_rows
    entries, height = np.sum([(len(p.pattern.rows), p.pattern.shape[0]) for p in parts], axis=0)
    share = min(0.5, np.log(2) * height / max(int(entries), 1))
    moved = random.random((_PROBES, n)) < share
    with jax.core.eval_context():
        data = jax.tree.unflatten(jax.tree.structure(problem), map(made_up, leaf_values(problem)))
        x, multipliers = (made_up(Value((size,), dtype)) for size in (n, m))
        directions = (moved * random.normal(size=moved.shape)).astype(dtype)
        given = data, x, multipliers, directions
        once = Interpretation(jax.make_jaxpr(images)(*given), may_compile=True)
        found = np.asarray(once(*jax.tree.leaves(given))[0])
    expected = np.vstack([part.pattern.marks() @ moved.T for part in parts]).T
    return not np.any(np.isfinite(found) & (found != 0) & ~expected)
