"""Optax optimizers that keep constraints."""

from jaxcon._compat.migration import migrate
from jaxcon.optim._compose import compose, plan
from jaxcon.optim._constrain import constrain
from jaxcon.optim._core.terms import Terms, indexed
from jaxcon.optim._gauss_newton import gauss_newton
from jaxcon.optim._lagrangian import lagrangian
from jaxcon.optim._minibatch.one_pass import value_and_grad
from jaxcon.optim._papers import adic, adswitch
from jaxcon.optim._ready_made import (
    churn,
    decisions,
    false_positive_rate,
    group_gap,
    norm_excess,
    orthogonality,
    precision,
    rate_ratio,
    recall,
    surrogate,
)
from jaxcon.optim._report import diagnostics

__all__ = [
    "Terms",
    "adic",
    "adswitch",
    "churn",
    "compose",
    "constrain",
    "decisions",
    "diagnostics",
    "false_positive_rate",
    "gauss_newton",
    "group_gap",
    "indexed",
    "lagrangian",
    "migrate",
    "norm_excess",
    "orthogonality",
    "plan",
    "precision",
    "rate_ratio",
    "recall",
    "surrogate",
    "value_and_grad",
]
