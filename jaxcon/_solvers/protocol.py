"""What the driver and a method hand to each other."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Residuals
from jaxcon._problem.scaling import Units
from jaxcon._problem.status import Status


class Report(NamedTuple):
    """One iterate as the method sees it, in the user's units."""

    x: Array
    multipliers: Array
    residuals: Residuals
    units: Units
    rounding: Array  # For each variable, the dual residual that rounding x explains.
    samples: Array  # How many oracle samples the residuals rest on.
    status: Array
    tangential: Array  # The kinds of step that left this iterate.
    normal: Array

    @classmethod
    def unmeasured(cls, problem: FlatProblem, x: Array) -> "Report":
        """A report to fill in with `_replace`."""
        unknown = problem.zeros() + jnp.inf
        return cls(
            x=x,
            multipliers=problem.zeros(problem.num_rows),
            residuals=Residuals(unknown, unknown, unknown),
            units=Units.ones(x, problem.num_rows),
            rounding=jnp.zeros_like(x),
            samples=jnp.int32(1),
            status=jnp.int32(Status.RUNNING),
            tangential=jnp.asarray(True),
            normal=jnp.asarray(True),
        )


class WarmStart(NamedTuple):
    """The multipliers of an earlier solution. Its x is the problem's start."""

    multipliers: Array
    lower: Array
    upper: Array


class Method(Protocol):
    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        """The method's own state at `problem.start`."""


class Budget(NamedTuple):
    """Where a solve stands."""

    steps: Array
    max_steps: int
    live: Array  # False for a finished member of a batch, which must not hold up the rest.


# Measures the current iterate, and then steps from it.
Step = Callable[[FlatProblem, PyTree, Budget], tuple[PyTree, Report]]
