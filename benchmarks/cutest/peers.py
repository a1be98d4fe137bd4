"""IPOPT, POUNCE and SLSQP on a CUTEst problem, given compiled JAX derivatives."""

import importlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from benchmarks.cutest.loader import CutestProblem

_OPTIONS = {"print_level": 0, "sb": "yes", "constr_viol_tol": 1e-7}


class Result(NamedTuple):
    x: np.ndarray
    steps: int
    claimed: bool
    multipliers: np.ndarray | None = None


class Callbacks:
    """The methods that IPOPT and POUNCE call, with dense derivatives."""

    most_iterations, most_seconds = 3000, 60.0

    def __init__(self, problem: CutestProblem) -> None:
        self.problem, self.steps, self.deadline = problem, 0, 0.0
        self.num_rows = problem.num_equalities + problem.num_inequalities
        self.objective, self.gradient = (
            on_host(problem.objective),
            on_host(jax.grad(problem.objective)),
        )
        self.constraints = on_host(problem.constraints)
        self._add_derivatives()
        start, x = time.perf_counter(), problem.x0
        for first_order in (self.objective, self.gradient, self.constraints, self.jacobian):
            first_order(x)
        self.hessian(x, np.ones(self.num_rows), 1.0)
        self.compile_time = time.perf_counter() - start

    def _add_derivatives(self) -> None:
        problem, n = self.problem, len(self.problem.x0)
        self._entries, self._triangle = np.nonzero(np.ones((self.num_rows, n))), np.tril_indices(n)
        self.jacobian = on_host(lambda x: jax.jacfwd(problem.constraints)(x).ravel())
        self.hessian = on_host(lambda *point: jax.hessian(self.lagrangian)(*point)[self._triangle])

    def lagrangian(self, x: jax.Array, multipliers: jax.Array, weight: float) -> jax.Array:
        return weight * self.problem.objective(x) + multipliers @ self.problem.constraints(x)

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return self._entries

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return self._triangle

    def intermediate(self, *progress: Any, **named: Any) -> bool:
        self.steps = int(progress[1] if progress else named["iter_count"])
        return time.perf_counter() < self.deadline


def on_host(function: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    compiled = jax.jit(function)
    return lambda *inputs: np.array(compiled(*inputs))


def interior_point(package: str, callbacks: Callbacks, x0: np.ndarray) -> Result:
    """`package` is "cyipopt" or "pounce", which have one interface."""
    problem = callbacks.problem
    low = np.r_[np.zeros(problem.num_equalities), np.full(problem.num_inequalities, -np.inf)]
    nlp = importlib.import_module(package).Problem(
        n=len(x0),
        m=len(low),
        problem_obj=callbacks,
        lb=problem.lower,
        ub=problem.upper,
        cl=low,
        cu=np.zeros(len(low)),
    )
    limits = {"max_iter": callbacks.most_iterations, "max_wall_time": float(callbacks.most_seconds)}
    for name, value in (_OPTIONS | limits).items():
        nlp.add_option(name, value)
    callbacks.steps, callbacks.deadline = 0, time.perf_counter() + callbacks.most_seconds
    x, info = nlp.solve(np.array(x0))
    return Result(np.asarray(x), callbacks.steps, info["status"] in (0, 1), info["mult_g"])


def slsqp(callbacks: Callbacks, x0: np.ndarray) -> Result:
    problem, split = callbacks.problem, callbacks.problem.num_equalities

    def rows(kind: str, sign: int, which: slice) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: sign * callbacks.constraints(x)[which],
            "jac": lambda x: sign * callbacks.jacobian(x).reshape(-1, len(x0))[which],
        }

    constraints = [rows("eq", 1, slice(split))] * (split > 0)
    constraints += [rows("ineq", -1, slice(split, None))] * (problem.num_inequalities > 0)
    if split > len(x0):  # SLSQP refuses these.
        return Result(x0, 0, False)
    result = scipy.optimize.minimize(
        callbacks.objective,
        x0,
        jac=callbacks.gradient,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": callbacks.most_iterations},
    )
    return Result(result.x, result.get("nit", 0), bool(result.success))


PEERS: dict[str, Callable[[Callbacks, np.ndarray], Result]] = {
    "ipopt": lambda callbacks, x0: interior_point("cyipopt", callbacks, x0),
    "pounce": lambda callbacks, x0: interior_point("pounce", callbacks, x0),
    "slsqp": slsqp,
}
