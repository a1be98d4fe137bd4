"""Derivatives of solutions against central differences of re-solves, on the small set.

Each problem gets a parameter t that moves its right-hand sides and adds a linear term to its
objective, along one random direction.
"""

import jax
import numpy as np
import scipy.linalg

import jaxcon
from benchmarks import harness
from benchmarks.cutest import sets
from benchmarks.cutest.loader import CutestProblem
from benchmarks.harness import Row

_AGREEMENT = 1e-4
_MARGIN = 1e-4  # By which each condition of regularity must hold, relative to its scale.


def is_regular(problem: CutestProblem, solution: jaxcon.Solution) -> bool:
    """LICQ, strict complementarity and second-order sufficiency, in NumPy."""
    x, (equality, inequality, lower, upper) = jax.tree.map(
        np.asarray, (solution.x, solution.multipliers)
    )
    multipliers = np.r_[equality, inequality]

    def lagrangian(x: jax.Array) -> jax.Array:
        return problem.objective(x) + multipliers @ problem.constraints(x)

    functions = (
        problem.inequality,
        jax.grad(problem.objective),
        jax.jacfwd(problem.constraints),
        jax.hessian(lagrangian),
    )
    values, gradient, jacobian, hessian = map(
        np.asarray, jax.jit(lambda x: [f(x) for f in functions])(x)
    )
    free, eye = problem.lower < problem.upper, np.eye(len(x))
    rows = np.r_[jacobian[len(equality) :], eye[free], eye[free]]
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    distance = np.r_[-values, (x - problem.lower)[free], (problem.upper - x)[free]] / lengths
    force = np.r_[inequality, lower[free], upper[free]] * lengths / max(1, np.abs(gradient).max())
    if np.any(np.maximum(distance, force) < 10 * _MARGIN):
        return False
    active = np.r_[jacobian[: len(equality)], eye[~free], rows[force > distance]]
    active = active / np.maximum(np.linalg.norm(active, axis=1, keepdims=True), 1e-300)
    if len(active) > len(x) or (len(active) and scipy.linalg.svdvals(active).min() < _MARGIN):
        return False
    basis = scipy.linalg.null_space(active) if len(active) else eye
    curvatures = np.linalg.eigvalsh(basis.T @ hessian @ basis)
    return bool(np.all(curvatures > _MARGIN * max(1e-2, 1e-2 * np.abs(curvatures).max(initial=0))))


def measure(name: str) -> Row:
    problem, random = sets.build("small", name), np.random.default_rng(0)
    sizes = (len(problem.x0), problem.num_equalities, problem.num_inequalities)
    tilt, *shifts = (random.standard_normal(size) for size in sizes)
    keywords = problem.keywords() | {
        "objective": lambda x, t: problem.objective(x) + t * tilt @ x,
        "equality": lambda x, t: problem.equality(x) - t * shifts[0],
        "inequality": lambda x, t: problem.inequality(x) - t * shifts[1],
    }

    @jax.jit
    def solve(t: float, x0: jax.Array) -> tuple[jax.Array, jax.Array, jaxcon.Solution]:
        def at(t: float) -> tuple[jax.Array, jaxcon.Solution]:
            solution = jaxcon.minimize(**keywords | {"x0": x0}, args=(t,))
            return solution.x, solution

        return jax.jvp(at, (t,), (1.0,), has_aux=True)

    _, derivative, solution = solve(0.0, problem.x0)
    if not (solution.success and is_regular(problem, solution)):
        return {"regular": False, "solved": solution.success}
    # The differences' own error is least at a step that depends on the problem.
    errors = []
    for step in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        for start in (problem.x0, np.asarray(solution.x)):
            difference = (solve(step, start)[0] - solve(-step, start)[0]) / (2 * step)
            errors.append(np.abs(difference - derivative).max() / max(1, np.abs(difference).max()))
    return {"regular": True, "solved": True, "error": np.min(errors)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    options = harness.parser(__doc__).parse_args()
    rows = harness.collect("derivatives", sets.names("small"), measure, options, sets.TINY)
    regular = [row for row in rows if row["regular"]]
    off = {row["name"]: row["error"] for row in regular if not row["error"] <= _AGREEMENT}
    print(f"{len(regular)} of {len(rows)} regular; {len(regular) - len(off)} agree; not {off}")
