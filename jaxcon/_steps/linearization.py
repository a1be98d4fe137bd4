"""Linearised constraints, and the steps that stay on them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, scale
from jaxcon._linalg.factored import FactoredRows
from jaxcon._linalg.jacobian import Linearization
from jaxcon._problem.box import Prox, step_prox
from jaxcon._problem.per_example import linearize_part
from jaxcon._problem.problem import Function
from jaxcon._steps.projection import project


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
