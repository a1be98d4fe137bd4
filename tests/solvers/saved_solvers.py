"""The solves whose states the second release stored, each three steps in."""

import jax
import numpy as np

from jaxcon import ADIC, L1, ADSwitch, PrimalDual, Problem, ProjectedLBFGS, ProximalGradient
from tests.problems import HS71, HS71_X, nearest_on_sphere

_SPHERE = nearest_on_sphere([2.0, 1.0, 2.0])
SOLVES = {
    "primal_dual": (PrimalDual(), Problem(**HS71)),
    "bfgs": (PrimalDual(hessian="bfgs"), Problem(**HS71)),
    "lbfgs_l1": (ProjectedLBFGS(), Problem(**_SPHERE, regularizer=L1(0.1))),
    "primal_dual_paper": (PrimalDual.paper(), Problem(**_SPHERE)),
    "adswitch_paper": (ADSwitch.paper(), Problem(**_SPHERE)),
    "adic_paper": (ADIC.paper(tol=1e-5), Problem(**_SPHERE)),
    "proximal_gradient_paper": (ProximalGradient.paper(), Problem(**_SPHERE)),
}
_SHRUNK = np.array([1.95, 0.95, 1.95])
# Where they are not the nearest point on the sphere.
ANSWERS = {"primal_dual": HS71_X, "bfgs": HS71_X, "lbfgs_l1": _SHRUNK / np.linalg.norm(_SHRUNK)}


def _noisy(x, key, p):
    return 2 * (x - p) * (1 + 0.05 * jax.random.normal(key, x.shape))


# The third release stored this one too, and each solver beside its state.
NOISY = {"noisy": (ProjectedLBFGS(), Problem(**_SPHERE, gradient=_noisy, key=jax.random.key(0)))}
