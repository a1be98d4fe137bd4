"""Semidefinite programs, beside Clarabel and SCS through CVXPY."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.harness import Row, sized

# The arguments of `minimize`, and a function from CVXPY's module to its problem.
Program = tuple[dict[str, Any], Any]


def correlation(n: int, random: np.random.Generator) -> Program:
    given = np.triu(random.uniform(-1, 1, (n, n)), 1)
    given = given + given.T + np.eye(n)

    def stated(cp: Any) -> Any:
        x = cp.Variable((n, n), PSD=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - given)), [cp.diag(x) == 1])

    ours = {"objective": lambda x: jnp.sum((x - given) ** 2), "x0": np.eye(n)}
    return ours | {"equality": lambda x: jnp.diag(x) - 1}, stated


def lyapunov(n: int, random: np.random.Generator) -> Program:
    """The least trace of a P ⪰ I that is a Lyapunov function of two systems at once."""
    basis = np.eye(n) + 0.3 * random.normal(size=(n, n))
    skews = [s - s.T - 0.3 * np.eye(n) for s in random.normal(size=(2, n, n))]
    systems, upper = [np.linalg.solve(basis, s @ basis) for s in skews], np.triu_indices(n)

    def decays(p: Any) -> list[Any]:
        return [-(a.T @ p + p @ a) for a in systems]

    def stated(cp: Any) -> Any:
        p = cp.Variable((n, n), symmetric=True)
        return cp.Problem(cp.Minimize(cp.trace(p)), [b >> 0 for b in (p - np.eye(n), *decays(p))])

    return {
        "objective": lambda z: jnp.trace(z[0]),
        "x0": (2 * np.eye(n), np.stack([np.eye(n)] * 2)),
        "equality": lambda z: (z[1] - jnp.stack(decays(z[0])))[:, *upper],
        "regularizer": jaxcon.PositiveSemidefinite((1.0, 0.0)),
    }, stated


def tomography(n: int, random: np.random.Generator) -> Program:
    """The density matrix that best fits noisy measurements of a pure state."""
    kets = random.normal(size=(4 * n * n + 1, n)) + 1j * random.normal(size=(4 * n * n + 1, n))
    state, *kets = kets / np.linalg.norm(kets, axis=1, keepdims=True)
    seen = random.binomial(1000, abs(np.conj(kets) @ state) ** 2) / 1000
    born = np.array([np.outer(ket.conj(), ket).ravel() for ket in kets])

    def stated(cp: Any) -> Any:
        x = cp.Variable((n, n), hermitian=True)
        misfit = 100 * cp.sum_squares(cp.real(born @ cp.vec(x, order="C")) - seen)
        return cp.Problem(cp.Minimize(misfit), [x >> 0, cp.real(cp.trace(x)) == 1])

    return {
        "objective": lambda x: 100 * jnp.sum(((born @ x.ravel()).real - seen) ** 2),
        "x0": np.eye(n, dtype=complex) / n,
        "equality": lambda x: jnp.trace(x).real - 1,
    }, stated


def measure(name: str) -> Row:
    kind, size = name.split()
    given, stated = globals()[kind](int(size), np.random.default_rng(0))
    given = {"regularizer": jaxcon.PositiveSemidefinite(), "max_steps": 2000} | given

    def solve(x0: Any) -> jaxcon.Solution:
        return jaxcon.minimize(**given | {"x0": x0})

    run = sized(jax.jit(solve), solve)
    found, seconds = harness.timed(lambda: run(given["x0"]), sized(2, 1), time.process_time)
    row = {key: getattr(found, key) for key in ("success", "steps", "objective")} | {"s": seconds}
    if not harness.leaves_out("CVXPY"):
        import cvxpy

        for peer, options in (("SCS", {"eps": 1e-7}), ("CLARABEL", {})):
            best = (problem := stated(cvxpy)).solve(solver=peer, **options)
            row[peer] = [found.objective / best - 1, problem.solver_stats.solve_time]
    return row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sizes = {"correlation": (10, 30, 100), "lyapunov": (6, 10), "tomography": (4, 8)}
    names = [f"{kind} {size}" for kind, own in sizes.items() for size in own]
    harness.collect("matrices", names, measure, harness.parser(__doc__).parse_args())
