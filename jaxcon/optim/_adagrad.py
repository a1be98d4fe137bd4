"""ADSWITCH and ADIC for training: their AdaGrad steps and switch, in `constrain`'s projection.

That projection is what takes minibatch constraints, a regulariser and a step size for each
parameter. A second-order correction stands in for the papers' line search.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, norm, scale
from jaxcon._problem.layout import Layout
from jaxcon._steps.switching import is_nearly_feasible
from jaxcon._steps.tangential import adagrad_size
from jaxcon.optim import _held_rows, _projected_step
from jaxcon.optim._constraints import TrainingProblem
from jaxcon.optim._keywords import Constraints
from jaxcon.optim._projected_step import Rule
from jaxcon.optim._transformation import UNRELATED, Context, Method, Result

# Each of n parameters gets the learning rate times this over √n, so that a few of them can travel
# far; or times the second number if that is more, which was chosen on the training benchmarks.
_FEW_PARAMETERS_SHARE, _LEAST_SHARE = 0.5, 1 / 80
# After t steps, a gradient has the weight 10 / (t + 100) in the momentum. It starts as Adam's does,
# and becomes an average over the last tenth of the run, which stands in for a decaying rate.
_MOMENTUM_GAIN, _MOMENTUM_DELAY = 10, 100
# Under minibatch constraints, the rate falls as this power of the weight that the momentum would
# have had. No schedule ends the jitter, so the controller's gains fall after this few batches.
_PROMPT_DECAY, _SETTLING = 0.25, 20
# The square of Adam's ε. The papers' 1e-5 is for a whole gradient, and would drown single entries.
_COMPONENT_OFFSET = 1e-16
# A normal step is at most this share of 1 + ‖params‖. No tangential step is taken until that is
# enough to reach the constraints, so it is longer than that of `constrain`.
_NORMAL_REACH = 0.1


class Settings(NamedTuple):
    rate: Callable[[Context], Array]
    switch_ratio: Scalar
    componentwise: bool
    exclusive: bool  # Whether an iteration takes only one kind of step, as ADSWITCH's does.


class AdaGradState(NamedTuple):
    accumulator: PyTree  # A scalar, or one for each parameter.
    momentum: PyTree  # None unless componentwise.
    last_tangential: Array  # The number of updates up to the last that had a tangential step.


class AdaGradMemory(NamedTuple):
    adagrad: AdaGradState
    projection: _projected_step.ProjectedMemory


def method(constraints: Constraints, settings: Settings) -> Method:
    def blank(like_x: Callable[[], PyTree], scalar: PyTree, count: PyTree) -> AdaGradState:
        if settings.componentwise:
            return AdaGradState(like_x(), like_x(), count)
        return AdaGradState(scalar, None, count)

    def keeping_force(
        memory: _projected_step.ProjectedMemory, like_x: Callable[[], PyTree]
    ) -> _projected_step.ProjectedMemory:
        """These steps never fall to zero, so a batch with no Jᵀλ would leave a lasting jitter."""
        if memory.averages is None or constraints.terms is not None:
            return memory
        return memory._replace(averages=memory.averages._replace(force=like_x()))

    def start(problem: TrainingProblem) -> AdaGradMemory:
        def zeros() -> PyTree:
            return jax.tree.map(jnp.zeros_like, problem.x)

        adagrad = blank(zeros, problem.zeros(), jnp.zeros((), jnp.int32))
        return AdaGradMemory(adagrad, keeping_force(_projected_step.start(problem), zeros))

    def outline(x: PyTree) -> AdaGradMemory:
        adagrad = blank(lambda: x, UNRELATED, UNRELATED)
        return AdaGradMemory(
            adagrad, keeping_force(_projected_step.outline(constraints, x), lambda: x)
        )

    return Method(start, functools.partial(_advance, settings), outline)


def _advance(settings: Settings, context: Context) -> Result:
    x, (old, projection), steps = context.problem.x, context.memory, context.steps
    prompt = projection.averages is not None
    each = functools.partial(_componentwise_step, prompt=prompt)
    tangential = each if settings.componentwise else _norm_step

    def switch(distance: Array, length: Array) -> tuple[Array, Array]:
        near = is_nearly_feasible(distance, length, settings.switch_ratio)
        # Rounding and nearly dependent rows leave a violation that no normal step removes. So one
        # that was not cut short is always followed by a tangential step.
        near |= (old.last_tangential < steps) & (distance <= _NORMAL_REACH * (1 + norm(x)))
        return ~near | (not settings.exclusive), near

    moments = old.accumulator if settings.componentwise else None
    rule = Rule(moments, _NORMAL_REACH, switch, corrects=True, settling=_SETTLING)
    inner = functools.partial(tangential, old, settings.rate(context), steps)
    result = _held_rows.advance(
        context._replace(memory=projection, inner=inner, inner_state=old), rule
    )
    return result._replace(memory=AdaGradMemory(result.inner_state, result.memory), inner_state=())


def _norm_step(
    old: AdaGradState, rate: Array, steps: Array, gradient: PyTree
) -> tuple[PyTree, AdaGradState]:
    """The papers' step: one size, from the norms of all projected gradients so far."""
    measure = norm(gradient)
    size = adagrad_size(old.accumulator, measure, rate)
    return scale(gradient, -size), AdaGradState(old.accumulator + measure**2, None, steps + 1)


def _componentwise_step(
    old: AdaGradState, rate: Array, steps: Array, gradient: PyTree, prompt: bool
) -> tuple[PyTree, AdaGradState]:
    """A size for each parameter, times the momentum.

    The square from step i counts i / t times at step t. Otherwise the large gradients at the start
    would set the step sizes for the whole run.

    The controller of minibatch constraints needs a `prompt` answer, or it would ring. The momentum
    then stays as short as it starts, and the rate falls instead.
    """
    count = steps.astype(rate.dtype)
    weight, kept = _MOMENTUM_GAIN / (count + _MOMENTUM_DELAY), (count + 1) / (count + 2)
    rate *= max(_FEW_PARAMETERS_SHARE / math.sqrt(Layout.of(gradient).size), _LEAST_SHARE)
    if prompt:
        first = _MOMENTUM_GAIN / _MOMENTUM_DELAY
        weight, rate = jnp.full_like(weight, first), rate * (weight / first) ** _PROMPT_DECAY
    momentum = jax.tree.map(lambda m, g: m + weight * (g - m), old.momentum, gradient)
    sums = scale(old.accumulator, kept)
    update = jax.tree.map(
        lambda a, g, m: -adagrad_size(a, g, rate, _COMPONENT_OFFSET) * m, sums, gradient, momentum
    )
    sums = jax.tree.map(lambda a, g: a + g**2, sums, gradient)
    return update, AdaGradState(sums, momentum, steps + 1)
