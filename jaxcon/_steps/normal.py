"""Steps that lower the violation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, add, norm, scale
from jaxcon._linalg.iterative import conjugate_gradients
from jaxcon._linalg.jacobian import Jacobian, Linearization, least_shift
from jaxcon._problem.box import Prox
from jaxcon._problem.options import check_choice
from jaxcon._steps.lengths import armijo, cap
from jaxcon._steps.projection import project

NORMAL_STEPS = ("gauss_newton", "steepest_descent", "truncated_cg")
# Truncated CG stops once its gradient has fallen to this share, or after this many steps.
_CG_ACCURACY, _MOST_CG_STEPS = 1e-4, 100


@dataclass(frozen=True)
class CappedGaussNewton:
    """The normal step for training, s = −Jᵀ(JJᵀ)⁻¹c with no line search, as a part for `compose`.

    It is found in the same projection as the tangential step, so it costs almost nothing.

    Args:
        reach: It is cut to this share of 1 + ‖params‖.
        corrects: Whether the constraints are evaluated again where the whole step lands, for a
            second-order correction (Nocedal and Wright, section 15.6).
    """

    reach: float = 0.01
    corrects: bool = False


def normal_step(
    constraints: Callable[[PyTree], Array],
    x: PyTree,
    rows: Linearization,
    *,
    kind: str = "gauss_newton",
    damping: Scalar = 1e-5,
    reach: Scalar = 1e3,
    live: Array | bool = True,
) -> PyTree:
    """The step s = −Jᵀ(JJᵀ + δI)⁻¹c, cut to θ‖Jᵀc‖ and halved until ‖c‖ falls by Armijo's rule.

    This is the normal step of Gratton and Toint's ADSWITCH. It needs no gradient of the objective.

    Args:
        constraints: The vector c, as a function of x.
        rows: Its linearisation at x.
        kind: "gauss_newton"; or for another direction, "steepest_descent" or "truncated_cg".
        damping: δ.
        reach: θ.
        live: False skips the search and gives zero, as for a finished member of a batch.
    """
    check_choice("kind", kind, NORMAL_STEPS)
    values, jacobian = rows
    shift = jnp.maximum(damping, least_shift(jacobian))
    direction = normal_direction(kind, jacobian, values, x, shift)
    most = reach * norm(jacobian.rmatvec(values))
    return backtracked(jacobian, direction, values, lambda s: constraints(add(x, s)), most, live)


def backtracked(
    jacobian: Jacobian,
    direction: PyTree,
    excess: Array,
    excess_after: Callable[[PyTree], Array],
    reach: Scalar,
    live: Array | bool = True,
) -> PyTree:
    """The direction, cut to `reach` and then halved until the violation falls."""
    change, first = jacobian.matvec(direction), cap(direction, reach)
    along = functools.partial(scale, direction)
    return along(armijo(lambda t: excess_after(along(t)), excess, change, first, jnp.asarray(live)))


def gauss_newton(
    jacobian: Jacobian,
    constraints: Array,
    like: PyTree,
    damping: Array,
    num_equalities: int | None = None,
    box: Prox | None = None,
    live: Array | bool = True,
) -> PyTree:
    """-Jᵀ(JJᵀ + diag(damping))⁻¹c, and its extension to inequalities and a box."""
    zero, target = scale(like, 0.0), -constraints
    found = project(jacobian, zero, target, num_equalities, prox=box, softness=damping, live=live)
    return found.step


def truncated_cg(
    jacobian: Jacobian, constraints: Array, weights: Scalar, most_steps: int
) -> PyTree:
    """Conjugate gradients on ‖weights (c + J s)‖. One step gives the steepest-descent minimiser."""

    def downhill(residual: Array) -> PyTree:
        return jacobian.rmatvec(weights * (weights * residual))

    def curvature(step: PyTree) -> PyTree:
        return downhill(jacobian.matvec(step))

    return conjugate_gradients(curvature, downhill(-constraints), _CG_ACCURACY, most_steps)[0]


def normal_direction(
    kind: str, jacobian: Jacobian, values: Array, like: PyTree, shift: Array, weights: Scalar = 1.0
) -> PyTree:
    """One of `NORMAL_STEPS`, for equalities."""
    if kind == "gauss_newton":
        return gauss_newton(jacobian, values, like, shift)
    most_steps = 1 if kind == "steepest_descent" else min(2 * len(values), _MOST_CG_STEPS)
    return truncated_cg(jacobian, values, weights, most_steps)
