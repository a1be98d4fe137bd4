"""From the user's problem to a flat one: tracing its functions, checking and mending them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, concatenate, varying_like
from jaxcon._linalg.sharding import replicated
from jaxcon._platform import is_staging
from jaxcon._problem.flat import FlatProblem, Layouts
from jaxcon._problem.layout import Layout, broadcast_prefix, is_number, is_number_list
from jaxcon._problem.per_example import has_per_example, jacobian_rows
from jaxcon._problem.problem import AdaptedProblem, Function, Problem, SmoothedProblem
from jaxcon._problem.squares import Residual, Squares, WithAux, objective_of
from jaxcon._problem.traced import FitData, Traced, call_user
from jaxcon._programs.compilation import Origin, compiled
from jaxcon._programs.passes.kinks import is_zero
from jaxcon._programs.passes.limits import with_limits
from jaxcon._programs.passes.modes import adapted
from jaxcon._programs.passes.smoothing import smoothed
from jaxcon._programs.program import RECENT, Program, Staged, full_precision, only_outputs, stage

# As in other solvers, a bound this many times as far as 1 or the start plays no part in the
# iteration. The answer is still tested against it.
_NO_BOUND = 1e19


class _Traces(NamedTuple):
    """A problem's functions as programs, under the names of `FlatProblem`'s fields."""

    staged: dict[str, Staged]
    layouts: Layouts
    residual: Layout | None


def flatten(problem: Problem, prefix: str = "") -> FlatProblem:
    """Trace the user's functions. Errors put `prefix` before the names of the constraints."""
    variables, rest = eqx.partition(problem.x0, eqx.is_inexact_array)
    layout = Layout.of(variables)
    given = (jax.tree.leaves(variables), problem._lower, problem._upper)
    x0, lower, upper, stated = _pack(*jax.tree.map(replicated, given))
    fit = problem.objective if isinstance(problem.objective, Residual) else None
    objective = problem.objective if fit is None else fit.function
    functions = (objective, problem.equality, problem.inequality, problem.gradient)
    leaves, structure = jax.tree.flatten((functions, problem.regularizer, problem.args, rest))
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    key = None if problem.gradient is None else problem.key

    def fill(arrays: list[Array]) -> PyTree:
        supply = iter(arrays)
        return jax.tree.unflatten(structure, [next(supply) if a is None else a for a in static])

    def trace(x: Array) -> _Traces:
        traces = _trace(fill, arrays, x, key, layout, prefix, fit)
        if not isinstance(problem, AdaptedProblem):
            return traces
        smooth = isinstance(problem, SmoothedProblem)
        staged = mended(traces.staged, traces.layouts, smooth)
        data = arrays, [own.constants for own in staged.values()]
        if staged is not traces.staged and (kind := on_mesh_of(data, x)) is not None:
            traces = _trace(fill, arrays, kind, key, layout, prefix, fit)
            staged = mended(traces.staged, traces.layouts, smooth)
        return traces._replace(staged=staged)

    x0 = varying_like(x0, arrays)
    traces = trace(x0)
    # Under `shard_map`, x varies over the devices if anything that the functions close over does.
    varied = varying_like(x0, [staged.constants for staged in traces.staged.values()])
    if varied is not x0:
        x0, traces = varied, trace(varied)
    traced = {name: with_arguments(staged, arrays, x0) for name, staged in traces.staged.items()}
    squares = None
    if fit is not None and traces.residual is not None:
        data = varying_like(_data_of(fit, traces.residual, x0.dtype), x0)
        traced["objective"] = dataclasses.replace(traced["objective"], fit=data)
        squares = Squares(traced["residual"], data.weights, data.scale, fit.loss, traces.residual)
    return FlatProblem(
        x0=x0,
        start=x0,
        lower=lower,
        upper=upper,
        stated_bounds=stated,
        objective=traced.get("objective"),
        rows=traced["rows"],
        row_gradients=traced.get("row_gradients"),
        oracle=traced.get("oracle"),
        key=key,
        regularizer=traced.get("regularizer"),
        prox=traced.get("prox"),
        layouts=traces.layouts,
        has_lower=problem._lower is not None,
        has_upper=problem._upper is not None,
        origin=Origin(filter(callable, static)),
        squares=squares,
        aux=traced.get("aux"),
    )


@compiled
def _pack(
    variables: list[Array], lower: list[Array] | None, upper: list[Array] | None
) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """The start within the bounds, the bounds that matter, and all of them, as vectors."""
    layout, dtype = Layout.of(variables), jnp.finfo(variables[0].dtype).dtype
    x0 = layout.flatten(variables, dtype)
    low, high = (
        jnp.full_like(x0, none) if leaves is None else layout.spread(leaves, dtype)
        for leaves, none in ((lower, -jnp.inf), (upper, jnp.inf))
    )
    x0 = jnp.clip(x0, low, high)
    far = _NO_BOUND * jnp.maximum(1, jnp.abs(jax.lax.stop_gradient(x0)))
    near = jnp.where(low <= -far, -jnp.inf, low), jnp.where(high >= far, jnp.inf, high)
    return x0, *near, jax.lax.stop_gradient((low, high))


def _trace(
    fill: Callable[[list[Array]], PyTree],
    arrays: list[Array],
    x0: Array,
    key: Array | None,
    layout: Layout,
    prefix: str,
    fit: Residual | None,
) -> _Traces:
    """`fill(arrays)` gives the functions, the regulariser, `args`, and the constant part of x0."""
    outputs: dict[str, Layout] = {}
    structures: dict[str, Any] = {}
    names = (f"{prefix}equality", f"{prefix}inequality")

    def given(arrays: list[Array], x: Array) -> tuple[Any, PyTree, tuple[Any, ...]]:
        functions, _, args, rest = fill(arrays)
        return functions, eqx.combine(layout.unflatten(x), rest), args

    def objective(arrays: list[Array], x: Array) -> list[Array]:
        functions, tree, args = given(arrays, x)
        name = "objective" if fit is None else "residual"
        value, aux = call_user(name, functions[0], tree, *args), None
        if isinstance(functions[0], WithAux):
            value, aux = _with_aux(name, value)
        leaves, structures["aux"] = jax.tree.flatten(aux)
        if fit is None:
            return [_as_scalar(value, x), *leaves]
        structures["residual"], value = flat_rows(name, lambda _: value, None, (), x, True)
        if not value.size:
            raise ValueError("`residual` returned no numbers.")
        return [value, *leaves]

    def rows(arrays: list[Array], x: Array) -> Array:
        functions, tree, args = given(arrays, x)
        outputs["c"], c = flat_rows(names[0], functions[1], tree, args, x, True)
        outputs["g"], g = flat_rows(names[1], functions[2], tree, args, x)
        return concatenate([c, g])

    def row_gradients(arrays: list[Array], x: Array) -> Array:
        functions, tree, args = given(arrays, x)
        parts = [
            jax.vmap(lambda row: layout.flatten(row, x.dtype))(jacobian_rows(name, f, tree, args))
            for name, f, output in zip(names, functions[1:3], outputs.values(), strict=True)
            if output.size
        ]
        return concatenate(parts)

    def oracle(arrays: list[Array], x: Array, key: Array) -> Array:
        functions, tree, args = given(arrays, x)
        sample = call_user("gradient", functions[3], tree, key, *args)
        return layout.flatten(_like_variables(sample, layout), x.dtype)

    def value(arrays: list[Array], x: Array) -> Array:
        with full_precision():
            return fill(arrays)[1].value(layout.unflatten(x)).astype(x.dtype)

    def prox(arrays: list[Array], x: Array, size: Array) -> Array:
        with full_precision():
            return layout.flatten(fill(arrays)[1].prox(layout.unflatten(x), size), x.dtype)

    # Outside a jit, a new value of a closed-over float must not make a new program.
    scalars = not is_staging()
    stage_at = functools.partial(stage, scalars=scalars)
    functions, regularizer, *_ = fill(arrays)
    staged = {"rows": stage_at(rows, arrays, x0)}
    is_real = not (layout.complex_leaves or outputs["c"].complex_leaves)
    has_rows = any(layout.size for layout in outputs.values())
    if is_real and has_rows and any(map(has_per_example, functions[1:3])):
        staged["row_gradients"] = stage_at(row_gradients, arrays, x0)
    if functions[0] is not None:
        whole = staged["objective"] = stage_at(objective, arrays, x0)
        if isinstance(functions[0], WithAux):
            for name, part in (("objective", slice(1)), ("aux", slice(1, None))):
                staged[name] = whole._replace(program=only_outputs(whole.program.jaxpr, part))
    if functions[3] is not None:
        staged["oracle"] = stage_at(oracle, arrays, x0, key)
    if regularizer is not None:
        staged["regularizer"] = stage_at(value, arrays, x0)
        staged["prox"] = stage_at(prox, arrays, x0, np.zeros((), x0.dtype))
    if scalars:  # Copies, since a user may write into a NumPy array before a backward pass.
        for own in staged.values():
            own.constants[:] = (c if isinstance(c, Array) else np.array(c) for c in own.constants)
    staged |= {name: limited(staged[name]) for name in ("objective", "rows") if name in staged}
    if fit is not None:
        residual = staged["residual"] = staged["objective"]
        program, constants = objective_of(residual.program, fit.loss)
        staged["objective"] = Staged(program, [*constants, *residual.constants], residual.used)
    layouts = Layouts(layout, outputs["c"], outputs["g"], structures.get("aux"))
    return _Traces(staged, layouts, structures.get("residual"))


def _with_aux(name: str, returned: Any) -> tuple[Any, PyTree]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With `has_aux=True`, `{name}` must return a pair: its value, and aux.")
    for leaf in jax.tree.leaves(returned[1]):
        if not eqx.is_array_like(leaf):
            raise TypeError(f"`{name}`'s aux must hold only arrays, not a {type(leaf).__name__}.")
    return returned[0], jax.tree.map(jnp.asarray, returned[1])


def _data_of(fit: Residual, layout: Any, dtype: Any) -> FitData:
    like = layout.structure.unflatten(np.broadcast_to(0.0, shape) for shape in layout.shapes)
    weights = broadcast_prefix(fit.weights, like, 1.0, "`weights`")
    mask = broadcast_prefix(fit.mask, like, 1.0, "`mask`")
    for own, kept in zip(weights, mask, strict=True):
        is_known = isinstance(own, np.ndarray) and isinstance(kept, np.ndarray)
        if is_known and not np.all((kept == 0) | ((own >= 0) & (own < np.inf))):
            raise ValueError("`weights` must be finite, and 0 or more, wherever `mask` is True.")
    scale = fit.scale if isinstance(fit.scale, Array) else np.asarray(fit.scale, float)
    whole: Any = np.ones((), dtype)
    return FitData(*_weigh(layout, np.dtype(dtype), weights, mask, scale), curvature=whole)


@compiled
def _weigh(layout: Layout, dtype: Any, weights: Any, mask: Any, scale: Any) -> tuple[Array, Array]:
    """A negative weight that could not be checked becomes NaN, and so stops the solve."""
    weights, mask = layout.spread(weights, dtype), layout.spread(mask, dtype)
    return jnp.where(mask == 0, 0, jnp.where(weights < 0, jnp.nan, weights)), scale.astype(dtype)


def flat_rows(
    name: str,
    function: Function | None,
    x: PyTree,
    args: tuple[Any, ...],
    like: Array,
    may_be_complex: bool = False,
) -> tuple[Layout, Array]:
    """The layout of a constraint function's output, and that output as a vector."""
    rows = None if function is None else call_user(name, function, x, *args)
    if function is not None and rows is None:
        raise TypeError(f"`{name}` returned None. Return an array or a pytree of arrays.")
    for leaf in jax.tree.leaves(rows):
        kind = jnp.result_type(leaf).kind if eqx.is_array_like(leaf) else "O"
        if kind in ("bO" if may_be_complex else "bcO"):
            what = {"b": "booleans", "c": "complex numbers"}.get(kind, f"a {type(leaf).__name__}")
            raise TypeError(
                f"`{name}` returned {what}. Return real residuals: `a - b` for a == b or a <= b."
            )
    layout = Layout.of(rows)
    return layout, layout.flatten(jax.tree.map(replicated, rows), like.dtype)


def _as_scalar(value: Any, x: Array) -> Array:
    if not (eqx.is_array(value) or is_number(value)) or np.size(value) != 1:
        what = f"shape {value.shape}" if eqx.is_array(value) else f"a {type(value).__name__}"
        raise ValueError(
            f"`objective` must return a scalar, but it returned {what}. Reduce it, as with "
            "`jnp.sum`, or pass `has_aux=True` to return more beside it."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("`objective` returned a complex number. Return a real one.")
    return jnp.reshape(jnp.asarray(value), ()).astype(x.dtype)


def _like_variables(sample: PyTree, layout: Layout) -> PyTree:
    sample = np.asarray(sample) if is_number_list(sample) else sample
    found = Layout.of(eqx.filter(sample, eqx.is_array_like))
    if found.shapes != layout.shapes:
        raise ValueError(
            f"`gradient` returned shapes {list(found.shapes)}, but `x0` has {list(layout.shapes)}. "
            "Return a pytree like x0."
        )
    return eqx.filter(sample, eqx.is_array_like)


def limited(given: Staged) -> Staged:
    """With finite derivatives where its data, or an overflow, would make them 0·∞."""
    program, constants = _with_limits(given.program) or (given.program, [])
    return Staged(program, [*constants, *given.constants], given.used)


_with_limits = functools.lru_cache(maxsize=RECENT)(with_limits)


def mended(given: dict[str, Staged], layouts: Layouts, smooth: bool) -> dict[str, Staged]:
    """With widths only if `smooth`. The very same dict if there is nothing to mend."""
    parts = {"equality": layouts.equality, "inequality": layouts.inequality}
    rows = " or ".join(f"`{name}`" for name, part in parts.items() if part.size)
    changed = {}
    first = "`residual`" if "residual" in given else "`objective`"
    for field, name in (("objective", first), ("residual", first), ("rows", rows)):
        if (own := given.get(field)) is not None:
            zeros = tuple(map(is_zero, own.constants)) if smooth and field != "residual" else None
            if (found := _mend(own.program, name, zeros)) is not None:
                program, constants = found
                changed[field] = Staged(program, [*constants, *own.constants], own.used)
    staged = given | changed
    if "rows" in changed:
        staged.pop("row_gradients", None)
    return staged if changed else given


@functools.lru_cache(maxsize=RECENT)
def _mend(
    program: Program, name: str, zeros: tuple[bool, ...] | None
) -> tuple[Program, list[Any]] | None:
    """The mended program and its own constants, or None if it needs no mending."""
    smooth, constants = (zeros is not None and smoothed(program, zeros)) or (program, [])
    result = adapted(smooth, name)
    return None if result is program else (result, constants)


def on_mesh_of(data: PyTree, x: Array) -> Any:
    """The type of x on the data's mesh, if that has explicit axes and x lies on none; else None.

    What mending adds can be batched over such axes only if it was traced on their mesh.
    """
    if jax.typeof(x).sharding.mesh.empty:
        for mesh in (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(data)):
            if mesh.explicit_axes:
                return jax.typeof(x).update(sharding=jax.NamedSharding(mesh, jax.P(None)))
    return None


def with_arguments(staged: Staged, arrays: list[Any], x: Array) -> Traced:
    """The function with its arguments, and a width of zero for each kink."""
    count = staged.program.num_widths
    widths: Any = varying_like(np.zeros(count, x.dtype), x) if count else None
    return dataclasses.replace(Traced.of(staged, arrays), widths=widths)
