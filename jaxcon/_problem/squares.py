"""An objective that is a sum of squares, and whose Hessian can be made Gauss-Newton's."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree, epsilon, type_like, while_loop
from jaxcon._linalg.matrix import product
from jaxcon._problem.layout import Layout
from jaxcon._problem.traced import STATIC, Traced
from jaxcon._programs.passes.affine import is_affine
from jaxcon._programs.program import RECENT, Program, only_outputs


@jax.custom_jvp  # So that its joint, which is smooth, is not taken for a kink.
def _huber(squares: Array) -> Array:
    return jnp.where(squares <= 1, squares, 2 * jnp.sqrt(squares) - 1)


_huber.defjvps(lambda change, _, squares: change * lax.rsqrt(jnp.where(squares <= 1, 1, squares)))

# Each is of a residual's square, in units of the scale, and starts out as that square.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda squares: squares,
    "soft_l1": lambda squares: 2 * squares / (1 + jnp.sqrt(1 + squares)),
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class WithAux(eqx.Module):
    """An objective that returns (value, aux)."""

    function: Callable[..., Any]

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)


class Residual(eqx.Module):
    """What stands as a problem's objective, to ask for the sum of this function's squares."""

    function: Callable[..., Any]
    weights: PyTree
    mask: PyTree
    scale: Any
    loss: str = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Squares:
    """½ scale² Σ loss(weights · residual² / scale²). An entry with no weight may be NaN."""

    residual: Traced
    weights: Array
    scale: Array
    loss: str = dataclasses.field(metadata=STATIC)
    layout: Layout = dataclasses.field(metadata=STATIC)

    @property
    def is_linear(self) -> bool:
        return self.loss == "linear" and is_affine(self.residual.program)

    def present(self, x: Array) -> Array:
        """The residuals, with zero for those that have no weight."""
        return jnp.where(self.weights == 0, 0, self.residual(x))

    def slopes(self, residuals: Array) -> Array:
        """The weights of the squares that touch the loss at these residuals."""
        total = functools.partial(_total, self.loss, self.weights, self.scale)
        return 2 * jax.grad(total)(residuals**2)

    def is_on_plateau(self, x: Array, start: Array, wanted: Array) -> Array:
        """Whether some term has saturated on its way from the start, as a decay or a peak can.

        Its parameters then outnumber the residuals that still feel them, which breaks Hall's
        condition for a Jacobian of full rank. A way down may lie below rounding.
        """

        def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            is_first = carry[0] == 0
            slopes = jnp.abs(jax.jacfwd(self.present)(jnp.where(is_first, x, start)))
            # A Hessian holds their squares. At the start, any dependence counts.
            share = is_first.astype(x.dtype) * epsilon(x) ** 0.5
            felt = (slopes > share * slopes.max(axis=0)).astype(x.dtype)
            shared, counts = product(felt.T, felt), felt.sum(axis=0)
            crowded = jnp.any(jnp.sum((shared == counts) & (counts > 0), 1, x.dtype) > counts)
            return carry[0] + 1, crowded == is_first

        return while_loop(lambda c: c[1] & (c[0] < 2), look, (jnp.int32(0), wanted), self, x)[1]


def _total(loss: str, weights: Array, scale: Array, squares: Array) -> Array:
    if loss == "linear":
        return jnp.sum(weights * squares) / 2
    return jnp.sum(LOSSES[loss](weights * squares / scale**2)) * scale**2 / 2


def _straightened(function: Callable[[Array], Array], x: Array, share: Array) -> Array:
    """function(x), with its own slope and this share of its curvature. Exact for a power of two."""
    fixed = lax.stop_gradient(x)
    value = function(fixed + share * (x - fixed))
    return lax.stop_gradient(value) + (value - lax.stop_gradient(value)) * (1 / share)


@functools.lru_cache(maxsize=RECENT)
def objective_of(residual: Program, loss: str) -> tuple[Program, list[Any]]:
    """A program of (*constants, *the residual's data, weights, scale, share, x), and the constants.

    Its Hessian is JᵀWJ, and that `share` of the rest. So every way of finding a Hessian, whether
    dense, by colours or by elements, gives Gauss-Newton's too.
    """

    def objective(*inputs: Array) -> Array:
        *data, weights, scale, share, x = inputs
        residuals = _straightened(functools.partial(residual, data), x, share)
        squares = jnp.where(weights == 0, 0, residuals) ** 2
        if loss == "linear":
            return _total(loss, weights, scale, squares)
        losses = _straightened(LOSSES[loss], weights * squares / scale**2, share)
        return jnp.sum(losses) * scale**2 / 2

    *data, x = (variable.aval for variable in residual.jaxpr.invars)
    vector, scalar = type_like(x, residual.jaxpr.outvars[0].aval.shape), type_like(x, ())  # type: ignore[attr-defined]
    closed = jax.make_jaxpr(objective)(*data, vector, scalar, scalar, x)
    return only_outputs(closed.jaxpr, slice(1)), list(closed.consts)
