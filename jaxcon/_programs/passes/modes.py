"""Programs that lack a mode of differentiation, or cannot be batched, made to have them all.

The derivative of such a program is its Jacobian, formed by whichever mode it has, times the
tangent. That product can be transposed and batched. The Jacobian is a program too, and is treated
in the same way, so every order is reached that some sequence of modes reaches. Each such program
gives the lower orders as well, so that the highest is the only copy of the function.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxcon._arrays import concatenate, varying_like
from jaxcon._programs.operations import primitives
from jaxcon._programs.program import Program
from jaxcon._programs.table import MAY_LACK_A_MODE

# At most this many directions are pushed at once, since a Hessian holds the square of it.
_MOST_DIRECTIONS = 64
_FORWARD, _REVERSE = "forward", "reverse"

# It gives what is differentiated, and what is kept beside that.
WithValue = Callable[..., tuple[Array, Array]]


class NoDerivativeError(TypeError):
    """A function has no derivative of the order that is needed, in either mode."""


def adapted(program: Program, name: str) -> Program:
    """The program of one input, x, as it is if all modes apply to it in x; else `Adapted`."""
    if not MAY_LACK_A_MODE & primitives(program.jaxpr, with_rules=True):
        return program  # So that most programs cost no further tracing.
    avals = [variable.aval for variable in program.jaxpr.invars]

    def newton(*inputs: Array) -> Any:
        def derivative(x: Array) -> tuple[Array, Array]:
            function = functools.partial(program, inputs[:-1])
            value, pull_back = jax.vjp(function, x)
            # The Jacobian of rows is taken in forward mode too.
            return function(x) if value.ndim else value, pull_back(value)[0]

        return jax.vmap(lambda x: jax.jvp(derivative, (x,), (x,)))(jnp.stack([inputs[-1]] * 2))

    if not isinstance(_try(newton, avals), Exception):
        return program
    result = Adapted(program.jaxpr, name)
    result.probe = program.probe and Adapted(program.probe.jaxpr, name)
    result.original = program.original and Adapted(program.original.jaxpr, name)
    result.num_widths, result.has_choices = program.num_widths, program.has_choices
    return result


def _try(function: Callable[..., Any], avals: Sequence[Any]) -> Any:
    """The function's jaxpr, or the error that says why it has none that can run."""
    try:
        closed = jax.make_jaxpr(function)(*avals)
    except Exception as error:  # Each of JAX's rules, and each library, refuses in its own way.
        return error
    if "custom_lin" in primitives(closed.jaxpr):
        return TypeError("Forward mode does not apply to a `custom_vjp`.")
    return closed


class Adapted(Program):
    """`order` counts the derivatives that lead to it from the user's function of this `name`."""

    def __init__(
        self, jaxpr: core.Jaxpr, name: str, order: int = 0, constants: Sequence[Any] = ()
    ) -> None:
        super().__init__(jaxpr)
        self.name, self.order, self.constants = name, order, constants
        self.mode: str | None = None  # That which made it, if it is a derivative.
        self._avals: list[Any] = [variable.aval for variable in jaxpr.invars]
        self._jacobians: dict[int, Adapted | Exception] = {}

    def __call__(self, data: Sequence[Array], *inputs: Array) -> Array:
        return _evaluate(self, *data, *inputs)

    def as_written(self, *inputs: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *inputs)[0]

    def _twice(self, *inputs: Array) -> tuple[Array, Array]:
        return (self.as_written(*inputs),) * 2

    @functools.cached_property
    def batches(self) -> bool:
        def pair(*inputs: Array) -> Array:
            return jax.vmap(self.as_written)(*(jnp.stack([array] * 2) for array in inputs))

        return not isinstance(_try(pair, self._avals), Exception)

    @functools.cached_property
    def has_forward(self) -> bool:
        """Whether forward mode applies to it in x twice over, and to many directions at once."""

        def second(*inputs: Array) -> Array:
            def first(x: Array) -> Array:
                return jax.jvp(functools.partial(self.as_written, *inputs[:-1]), (x,), (x,))[1]

            return jax.vmap(lambda x: jax.jvp(first, (x,), (x,))[1])(jnp.stack([inputs[-1]] * 2))

        return not isinstance(_try(second, self._avals), Exception)

    def jacobian(self, position: int = -1) -> "Adapted":
        """The value, and then its Jacobian in one input, as one vector. Or `NoDerivativeError`."""
        position %= len(self._avals)
        if position not in self._jacobians:
            self._jacobians[position] = self._differentiate(self._twice, self._avals, position)
        return self._or_raise(self._jacobians[position])

    @functools.cached_property
    def _weighted_gradient(self) -> "Adapted | Exception":
        def total(weights: Array, *inputs: Array) -> tuple[Array, Array]:
            value = self.as_written(*inputs)
            return jnp.sum(jnp.where(jnp.isneginf(value), 0, weights) * value), value

        avals = [self.jaxpr.outvars[0].aval, *self._avals]
        return self._differentiate(total, avals, len(self._avals))

    def value_and_forces(
        self, weights: Array, data: Sequence[Array], x: Array
    ) -> tuple[Array, Array]:
        """And Jᵀw, without the entries of -∞. Its derivative is a matrix, and J's is a tensor."""
        both = self._or_raise(self._weighted_gradient)([weights, *data], x)
        return both[: weights.size].reshape(weights.shape), both[weights.size :]

    @functools.cached_property
    def has_hessian(self) -> bool:
        try:
            self._or_raise(self._weighted_gradient).jacobian()
        except NoDerivativeError:
            return False
        return True

    @property
    def has_reverse(self) -> bool:
        return getattr(self._weighted_gradient, "mode", None) == _REVERSE

    def describe(self) -> str:
        """How its first derivative is taken."""
        gradient = self._weighted_gradient
        if isinstance(gradient, Exception):
            return f"{self.name} not differentiated"
        return f"{self.name} by {gradient.mode} mode" + ("" if self.batches else ", unbatched")

    def _differentiate(
        self, function: WithValue, avals: list[Any], position: int
    ) -> "Adapted | Exception":
        """By the mode with fewer passes if it applies, and with them batched if they can be."""
        is_wide = jax.eval_shape(function, *avals)[0].size <= avals[position].size
        modes = (_REVERSE, _FORWARD) if is_wide else (_FORWARD, _REVERSE)
        errors = []
        for mode in modes:
            for batched in (True, False):
                found = _try(functools.partial(_jacobian, function, position, mode, batched), avals)
                if not isinstance(found, Exception):
                    result = Adapted(found.jaxpr, self.name, self.order + 1, found.consts)
                    result.mode = mode
                    return result
            errors.append(found.with_traceback(None))
        return errors[0]

    def _or_raise(self, found: "Adapted | Exception") -> "Adapted":
        if not isinstance(found, Exception):
            return found
        if self.order:
            raise NoDerivativeError(
                f"JAX cannot differentiate {self.name} {self.order + 1} times, in either mode. "
                'Use PrimalDual(hessian="bfgs"), or make its derivative rule differentiable.'
            ) from found
        raise NoDerivativeError(
            f"JAX cannot differentiate {self.name}, in either mode: {found}\nGive the part that "
            "has no derivative a `jax.custom_jvp`, or use `jaxcon.scipy.minimize`, which takes "
            "finite differences."
        ) from found


def _jacobian(
    function: WithValue, position: int, mode: str, batched: bool, *inputs: Array
) -> Array:
    def of_one(array: Array) -> tuple[Array, Array]:
        return function(*inputs[:position], array, *inputs[position + 1 :])

    def over_basis(product: Callable[[Array], Any], like: Array) -> Any:
        def one(index: Array) -> Any:
            direction = (jnp.arange(like.size) == index).astype(like.dtype).reshape(like.shape)
            return product(varying_like(direction, like))

        indices = jnp.arange(like.size)
        if like.size == 1:
            return jax.tree.map(lambda array: array[None], one(indices[0]))
        if batched and like.size <= _MOST_DIRECTIONS:
            return jax.vmap(one)(indices)
        # JAX would add a second copy of the function for a last batch that is not full.
        padded = jnp.arange(like.size + (-like.size % _MOST_DIRECTIONS if batched else 0))
        found = lax.map(one, padded, batch_size=_MOST_DIRECTIONS if batched else None)
        return jax.tree.map(lambda array: array[: like.size], found)

    at = inputs[position]
    if mode == _FORWARD:
        columns, kept = over_basis(lambda v: jax.jvp(of_one, (at,), (v,), has_aux=True)[1:], at)
        value, jacobian = kept[0], jnp.moveaxis(columns, 0, -1)
    else:
        result, pull_back, value = jax.vjp(of_one, at, has_aux=True)
        jacobian = over_basis(lambda w: pull_back(w)[0], result)
    return concatenate([value.ravel(), jacobian.ravel().astype(value.dtype)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(program: Adapted, *inputs: Array) -> Array:
    return (program.as_written if program.batches else sequential_vmap(program.as_written))(*inputs)


def _rule(program: Adapted, primals: Any, tangents: Any) -> tuple[Array, Array]:
    kind: Any = program.jaxpr.outvars[0].aval
    values, changes = [], []
    for position, tangent in enumerate(tangents):
        if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
            continue
        if tangent.size:
            value, entries = jnp.split(program.jacobian(position)(primals), [kind.size])
            jacobian, move = entries.reshape(*kind.shape, tangent.size), tangent.astype(kind.dtype)
            values.append(value.reshape(kind.shape))
            changes.append(jnp.matmul(jacobian, move.ravel(), precision="highest"))
    value = values[0] if values else _evaluate(program, *primals)
    return value, sum(changes, jnp.zeros_like(value))


_evaluate.defjvp(_rule, symbolic_zeros=True)
