"""AdaGrad's step sizes, which need no objective value and no line search."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar, norm, scale

OFFSET = 1e-5  # ς, in both of Gratton and Toint's papers.
# The square of Adam's ε. The papers' ς is for a whole gradient, and would swamp single entries.
_COMPONENT_OFFSET = 1e-16
# Each of n parameters gets the learning rate times this over √n, so that a few of them can travel
# far; or times the second number if that is more, which was chosen on the training benchmarks.
_FEW_PARAMETERS_SHARE, _LEAST_SHARE = 0.5, 1 / 80
# The momentum starts as Adam's does, and becomes an average over the last tenth of the run.
_MOMENTUM_GAIN, _MOMENTUM_DELAY = 10, 100
_RATE_DECAY = 0.25  # With a short momentum, the rate falls as this power of the steps instead.


class ScaleByAdaGradState(NamedTuple):
    count: Array  # type: ignore[assignment]
    accumulator: PyTree  # A scalar, or one for each parameter.
    momentum: PyTree  # None unless componentwise.


def adagrad_size(
    accumulator: Array, measure: Array, learning_rate: Scalar, offset: float = OFFSET
) -> Array:
    """α = η / √(Γ + ω² + ς), for a criticality measure ω."""
    return learning_rate / jnp.sqrt(accumulator + measure**2 + offset)


def rate_at(learning_rate: optax.ScalarOrSchedule, count: Array, like: PyTree) -> Array:
    rate = learning_rate(count) if callable(learning_rate) else learning_rate
    return jnp.asarray(rate, _precision(like))


def _precision(tree: PyTree) -> jnp.dtype:
    return jnp.result_type(jnp.float32, *jax.tree.leaves(tree))


def scale_by_adagrad_norm(
    learning_rate: optax.ScalarOrSchedule = 2.0, offset: float = OFFSET
) -> optax.GradientTransformation:
    """The update −α g with one step size, α = η / √(Σ‖g‖² + ς), summed over all gradients so far.

    This is the tangential step of Gratton and Toint's ADSWITCH, given the projected gradient.

    Args:
        learning_rate: η; a number or a schedule.
        offset: ς.
    """

    def init(params: PyTree) -> ScaleByAdaGradState:
        total = jnp.zeros((), _precision(params))
        return ScaleByAdaGradState(jnp.zeros((), jnp.int32), total, None)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        measure, rate = norm(gradient), rate_at(learning_rate, state.count, gradient)
        size = adagrad_size(state.accumulator, measure, rate, offset)
        total = state.accumulator + measure**2
        return scale(gradient, -size), ScaleByAdaGradState(state.count + 1, total, None)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def scale_by_adagrad_componentwise(
    learning_rate: optax.ScalarOrSchedule = 2.0, *, short_momentum: bool = False
) -> optax.GradientTransformation:
    """The update −η' m / √Σ, with a sum of squares Σ for each parameter and a momentum m.

    The sizes are Duchi, Hazan and Singer's, except that the square from step i counts i / t times
    at step t, so that the first large gradients do not set them for good. A gradient has the weight
    10 / (t + 100) in the momentum, whose growing span stands in for a decaying rate.

    Args:
        learning_rate: η; a number or a schedule. For n parameters, η' is η times the greater of
            1 / (2√n) and 1 / 80, so the default gives a network 0.025.
        short_momentum: Whether the momentum keeps its first span while the rate falls instead. The
            multipliers of minibatch constraints need that, as a long lag makes them oscillate.
    """

    def init(params: PyTree) -> ScaleByAdaGradState:
        zeros = (jax.tree.map(jnp.zeros_like, params) for _ in range(2))
        return ScaleByAdaGradState(jnp.zeros((), jnp.int32), *zeros)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        rate = rate_at(learning_rate, state.count, gradient)
        count, size = state.count.astype(rate.dtype), sum(map(jnp.size, jax.tree.leaves(gradient)))
        weight = _MOMENTUM_GAIN / (count + _MOMENTUM_DELAY)
        rate *= max(_FEW_PARAMETERS_SHARE / math.sqrt(size), _LEAST_SHARE)
        if short_momentum:
            first = _MOMENTUM_GAIN / _MOMENTUM_DELAY
            weight, rate = jnp.full_like(weight, first), rate * (weight / first) ** _RATE_DECAY
        momentum = jax.tree.map(lambda m, g: m + weight * (g - m), state.momentum, gradient)
        sums = scale(state.accumulator, (count + 1) / (count + 2))
        sizes = jax.tree.map(
            lambda total, g: adagrad_size(total, g, rate, _COMPONENT_OFFSET), sums, gradient
        )
        sums = jax.tree.map(lambda total, g: total + g**2, sums, gradient)
        step = jax.tree.map(lambda size, m: -size * m, sizes, momentum)
        return step, ScaleByAdaGradState(state.count + 1, sums, momentum)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
