"""Constrained optimization for JAX that can be jitted, vmapped, differentiated and trained with.

The public names are those in `__all__`, here and in `optim`, `papers`, `steps`, `scipy` and `plot`.
"""

import importlib
from types import ModuleType

from jaxcon import optim, papers, steps
from jaxcon._compat.names import keep_old_names
from jaxcon._fronts.batched import batched
from jaxcon._fronts.feasibility.front import find_feasible
from jaxcon._fronts.least_squares import least_squares
from jaxcon._fronts.minimize import minimize
from jaxcon._fronts.projection.front import project
from jaxcon._platform import target_platform
from jaxcon._problem.per_example import per_example
from jaxcon._problem.problem import Problem
from jaxcon._problem.ranges import between
from jaxcon._problem.solution import Solution, SolveError
from jaxcon._problem.status import Status
from jaxcon._solvers.adic import ADIC, ADSwitch, ProximalGradient
from jaxcon._solvers.extension import AbstractSolver, VectorProblem
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._steps.regularizers import L1, ElasticNet, GroupLasso, NuclearNorm, Regularizer
from jaxcon._steps.spectral_sets import PositiveSemidefinite, SpectralBall

__version__ = "0.4.0"

__all__ = [
    "ADIC",
    "L1",
    "ADSwitch",
    "AbstractSolver",
    "ElasticNet",
    "GroupLasso",
    "NuclearNorm",
    "PositiveSemidefinite",
    "PrimalDual",
    "Problem",
    "ProjectedLBFGS",
    "ProximalGradient",
    "Regularizer",
    "Solution",
    "SolveError",
    "SpectralBall",
    "Status",
    "VectorProblem",
    "batched",
    "between",
    "find_feasible",
    "least_squares",
    "minimize",
    "optim",
    "papers",
    "per_example",
    "project",
    "steps",
    "target_platform",
]

keep_old_names()


def __getattr__(name: str) -> ModuleType:
    """`jaxcon.scipy` and `jaxcon.plot` load on first use, since their imports are slow."""
    if name in ("plot", "scipy"):
        return importlib.import_module(f"jaxcon.{name}")
    raise AttributeError(f"module 'jaxcon' has no attribute {name!r}")
