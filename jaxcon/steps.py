"""The parts that jaxcon's methods are made of, each a pure function or an optax transformation.

A tangential step lowers the objective along the constraints, a normal step lowers the violation,
and a proximal step takes a nonsmooth term. `jaxcon.optim.compose` makes an optimizer of them.
"""

from jaxcon._linalg.jacobian import Linearization
from jaxcon._steps.adagrad import scale_by_adagrad_componentwise, scale_by_adagrad_norm
from jaxcon._steps.linearization import linearize, project_on_tangent, proximal_step
from jaxcon._steps.normal import CappedGaussNewton, normal_step
from jaxcon._steps.switching import switch

__all__ = [
    "CappedGaussNewton",
    "Linearization",
    "linearize",
    "normal_step",
    "project_on_tangent",
    "proximal_step",
    "scale_by_adagrad_componentwise",
    "scale_by_adagrad_norm",
    "switch",
]
