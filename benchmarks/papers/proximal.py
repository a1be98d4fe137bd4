"""Problem (4.1) of Dai, Qu and Robinson on the equality set: min f + λ‖a‖₁ with c(x) + a = 0.

With a regulariser, the default solver runs the iteration of `ProjectedLBFGS`.
"""

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, peers, sets
from benchmarks.harness import Row

_SOLVERS = {"default": None, "paper": jaxcon.papers.ProximalGradient()}


def measure(name: str) -> Row:
    problem = sets.build("equality", name)
    callbacks = peers.Callbacks(problem)
    weight = np.abs(peers.PEERS["ipopt"](callbacks, problem.x0).multipliers).max() + 10
    row = {}
    for label, solver in _SOLVERS.items():
        solution = jaxcon.minimize(
            lambda v: problem.objective(v[0]),
            (problem.x0, -callbacks.constraints(problem.x0)),
            equality=lambda v: problem.equality(v[0]) + v[1],
            regularizer=jaxcon.L1((0, weight)),
            solver=solver,
        )
        (x, a), multipliers = map(np.asarray, solution.x), np.asarray(solution.multipliers.equality)
        gradient = callbacks.gradient(x)
        in_x = gradient + multipliers @ callbacks.jacobian(x).reshape(len(a), -1)
        in_a = np.where(
            a == 0, np.maximum(np.abs(multipliers) - weight, 0), multipliers + weight * np.sign(a)
        )
        residual = np.abs(np.r_[in_x, in_a]).max() / max(1, np.abs(gradient).max())
        violation = np.abs(callbacks.constraints(x) + a).max()
        row[label] = {
            "feasible": violation <= judge.FEASIBILITY_TOLERANCE,
            "zero": not a.any(),
            "kkt": judge.solved(np.nan, violation, residual),
            "claimed": solution.success,
            "steps": solution.steps,
        }
    return row


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = harness.collect(
        "proximal", sets.names("equality"), measure, harness.parser(__doc__).parse_args()
    )
    for label in _SOLVERS:
        shares = (
            f"{key} {np.mean([r[label][key] for r in rows]):.0%}"
            for key in ("feasible", "zero", "kkt")
        )
        false = sum(r[label]["claimed"] and not r[label]["kkt"] for r in rows)
        print(f"{label}: {', '.join(shares)}, {false} false successes")
