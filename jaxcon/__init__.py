"""Constrained optimization for JAX that can be jitted, vmapped, differentiated and trained with.

The public names are those in `__all__`, here and in `optim`, `scipy` and `plot`.
"""

from jaxcon import optim
from jaxcon._minimize import minimize
from jaxcon._problem.problem import Problem
from jaxcon._regularizers import L1, ElasticNet, GroupLasso, NuclearNorm, Regularizer
from jaxcon._solution import Solution, SolveError
from jaxcon._solvers.adic import ADIC
from jaxcon._solvers.adswitch import ADSwitch
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.proximal_gradient import ProximalGradient
from jaxcon._status import Status

__all__ = [
    "ADIC",
    "L1",
    "ADSwitch",
    "ElasticNet",
    "GroupLasso",
    "NuclearNorm",
    "PrimalDual",
    "Problem",
    "ProximalGradient",
    "Regularizer",
    "Solution",
    "SolveError",
    "Status",
    "minimize",
    "optim",
]
