"""A pickle names each class by its module. These are the names that releases have written."""

import importlib
import sys
import types

# From an old module to the one that holds its classes now.
_MODULES = {
    "_regularizers": "_steps.regularizers",
    "_solution": "_problem.solution",
    "_solvers.accelerated": "_solvers.lbfgs.state",
    "_solvers.accelerated.state": "_solvers.lbfgs.state",
    "_solvers.adic_iteration": "_solvers.published.adic",
    "_solvers.primal_dual.paper": "_solvers.published.primal_dual",
    "_solvers.projected_lbfgs": "_solvers.lbfgs.solver",
    "_spectral_ball": "_steps.spectral_sets",
    "_status": "_problem.status",
    "_steps.tangential": "_solvers.lbfgs.state",
    "optim._adagrad": "_compat.migration",
    "optim._averaging": "_compat.migration",
    "optim._examples": "optim._minibatch.examples",
    "optim._memory": "_compat.migration",
    "optim._probes": "optim._core.terms",
    "optim._projected_step": "optim._exact.step",
    "optim._terms": "optim._core.terms",
    "optim._working_set": "optim._exact.working_set",
    "_problem.regularizer": "_problem.box",
    "_solvers.adswitch": "_solvers.adic",
    "_solvers.protocol": "_solvers.driver",
    "_solvers.proximal_gradient": "_solvers.adic",
}
_CLASSES = {
    "_solvers.adic._State": "_solvers.published.adic.ADICState",
    "_solvers.adswitch._State": "_solvers.published.adswitch.ADSwitchState",
    "_solvers.driver.State": "_solvers.driver.SolverState",
    "_solvers.extension.State": "_solvers.extension.ExtensionState",
    "_solvers.lbfgs.state.State": "_solvers.lbfgs.state.LbfgsState",
    "_solvers.primal_dual.quasi_newton.Memory": "_solvers.primal_dual.quasi_newton.BfgsModel",
    "_solvers.primal_dual.state.State": "_solvers.primal_dual.state.PrimalDualState",
    "_solvers.proximal_gradient._State": "_solvers.published.proximal_gradient.ProximalState",
    "_solvers.published.adic.State": "_solvers.published.adic.ADICState",
    "_solvers.published.adswitch.State": "_solvers.published.adswitch.ADSwitchState",
    "_solvers.published.primal_dual.State": "_solvers.published.primal_dual.SPDOPTState",
    "_solvers.published.primal_dual.PaperPrimalDualState": "_solvers.published.primal_dual.State",
    "_solvers.published.proximal_gradient.State": (
        "_solvers.published.proximal_gradient.ProximalState"
    ),
    "optim._adagrad.Memory": "optim._adagrad.AdaGradMemory",
    "optim._constrain.Memory": "optim._projected_step.ProjectedMemory",
    "optim._gauss_newton.Memory": "optim._gauss_newton.GaussNewtonMemory",
    "optim._lagrangian.Memory": "optim._lagrangian.LagrangianMemory",
    "optim._papers.Memory": "optim._papers.PaperMemory",
    "optim._projected_step.Memory": "optim._projected_step.ProjectedMemory",
}


def keep_old_names() -> None:
    for old, new in _MODULES.items():
        # A module of its own, since two old ones may have given one name to different classes.
        own = sys.modules[f"jaxcon.{old}"] = types.ModuleType(f"jaxcon.{old}")
        vars(own)["__getattr__"] = importlib.import_module(f"jaxcon.{new}").__getattribute__
    for names in _CLASSES.items():
        (old_home, old), (home, new) = (f"jaxcon.{name}".rsplit(".", 1) for name in names)
        found = getattr(importlib.import_module(home), new)
        setattr(importlib.import_module(old_home), old, found)
