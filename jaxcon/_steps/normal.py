"""Steps that lower the violation."""

from jax import Array

from jaxcon._arrays import PyTree, Scalar, scale
from jaxcon._linalg.iterative import conjugate_gradients
from jaxcon._linalg.jacobian import Jacobian
from jaxcon._problem.box import Prox
from jaxcon._steps.projection import project

NORMAL_STEPS = ("gauss_newton", "steepest_descent", "truncated_cg")
# Truncated CG stops once its gradient has fallen to this share, or after this many steps.
_CG_ACCURACY, _MOST_CG_STEPS = 1e-4, 100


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
    return project(
        jacobian,
        scale(like, 0.0),
        -constraints,
        num_equalities=num_equalities,
        prox=box,
        softness=damping,
        live=live,
    ).step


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
    kind: str,
    jacobian: Jacobian,
    constraints: Array,
    like: PyTree,
    damping: Array,
    weights: Scalar = 1.0,
) -> PyTree:
    """One of `NORMAL_STEPS`, for equalities."""
    if kind == "gauss_newton":
        return gauss_newton(jacobian, constraints, like, damping)
    most_steps = 1 if kind == "steepest_descent" else min(2 * len(constraints), _MOST_CG_STEPS)
    return truncated_cg(jacobian, constraints, weights, most_steps)
