"""Linearised constraints, and the steps that stay on them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree, is_double, largest, ratio, scale, varying_like
from jaxcon._linalg.factored import FactoredRows
from jaxcon._linalg.jacobian import Jacobian, Linearization
from jaxcon._problem.box import Box, Prox, step_prox
from jaxcon._problem.per_example import linearize_part
from jaxcon._problem.problem import Function
from jaxcon._steps.projection import project

# A linear program's first projection is of a step this many times the box, and this many follow
# each other. Longer steps would lose the box to rounding.
_DOUBLE_STAGES, _SINGLE_STAGES = (1e2, 3), (1e1, 2)
_STAGE_GROWTH = 100


def linearize(constraints: Function, x: PyTree, *args: Any) -> Linearization:
    """The values c of `constraints(x, *args)` as one vector, and their Jacobian J.

    Args:
        constraints: It returns a pytree of rows, and may be a `jaxcon.per_example`.
        x: A pytree of floats. It is never flattened, so a sharded one stays sharded.
    """
    rows = FactoredRows([linearize_part("constraints", constraints, x, lambda x: x, args)], x)
    return Linearization(rows.values, rows.dense())


def project_on_tangent(rows: Linearization, gradient: PyTree) -> tuple[PyTree, Array]:
    """The projected gradient g_T = g + Jᵀλ, for which J g_T = 0, and the multipliers λ.

    This is step 1 of Gratton and Toint's ADSWITCH. Rows that depend on each other are allowed.
    """
    zeros = jnp.zeros_like(rows.constraints)
    rough = project(rows.jacobian, scale(gradient, -1.0), zeros)
    # Projecting twice is as accurate as the paper's QR. AdaGrad's early steps amplify any leak.
    descent = project(rows.jacobian, rough.step, zeros)
    return scale(descent.step, -1.0), rough.multipliers + descent.multipliers


def proximal_step(
    rows: Linearization, x: PyTree, wanted: PyTree, prox: Prox, normal: PyTree = None
) -> tuple[PyTree, Array]:
    """The step d = argmin ½‖d − wanted‖² + h(x + d) with J d = J·normal, and its multipliers.

    With wanted = normal − α g and h = α r, this is (2.5) of Dai, Qu and Robinson's
    proximal-gradient method. The prox is applied last, so zeros and bounds are exact.

    Args:
        prox: That of h, as a function of a point: `lambda z: jaxcon.L1(weight).prox(z, α)`.
        normal: A normal step, whose gain in feasibility is kept. None is zero.
    """
    target = jnp.zeros_like(rows.constraints) if normal is None else rows.jacobian.matvec(normal)
    found = project(rows.jacobian, wanted, target, prox=step_prox(x, None, prox))
    return found.step, found.multipliers


def linear_program(
    jacobian: Jacobian, gradient: Array, lower: Array, upper: Array, guess: Array, live: Array
) -> tuple[Array, Array]:
    """min gᵀd subject to J d = 0 and lower ≤ d ≤ upper, a finite box around 0; and its multipliers.

    This is the limit of the projection of -t g as t grows, and a finite t reaches it.
    """
    unit = ratio(largest(upper - lower), largest(gradient), 1.0)
    box = step_prox(jnp.zeros_like(gradient), Box(lower, upper))
    first, stages = _DOUBLE_STAGES if is_double(gradient) else _SINGLE_STAGES

    def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, multipliers = carry
        size = unit * first * _STAGE_GROWTH ** index.astype(unit.dtype)
        wanted, target = step - size * gradient, jnp.zeros_like(guess)
        found = project(jacobian, wanted, target, prox=box, guess=size * multipliers, live=live)
        return found.step, found.multipliers / size

    start = varying_like((jnp.zeros_like(gradient), guess), unit, guess, live)
    return lax.fori_loop(jnp.int32(0), jnp.int32(stages), stage, start)
