"""Problems with kinks at their solutions: jaxcon, SLSQP and IPOPT on the same formulations.

    python -m benchmarks.reliability.nonsmooth [--float32]

A run is right if its objective is within 1e-5 of the optimum, relative to that (or to 1 at zero),
and no row is violated by more than 1e-6; in float32, 1e-3 and 1e-4. jaxcon solves five draws of
each problem's data. The peers solve the first, in float64 only.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest.loader import CutestProblem
from benchmarks.cutest.peers import PEERS, Callbacks
from benchmarks.harness import sized
from benchmarks.reliability.kinked_problems import PROBLEMS, Function, Kinked

_SEEDS = sized(5, 1)
_MOST_PEER_SECONDS = sized(30.0, 0.1)


class _Finite(Callbacks):
    """Zero for a NaN derivative, as of a norm at zero. That is a subgradient; IPOPT would crash."""

    def __init__(self, problem: CutestProblem) -> None:
        super().__init__(problem)
        for name in ("gradient", "jacobian", "hessian"):
            setattr(self, name, lambda *point, f=getattr(self, name): np.nan_to_num(f(*point)))  # noqa: B008


def _for_peers(problem: Kinked) -> CutestProblem:
    def rows(function: Function | None) -> Function:
        return lambda x: jnp.zeros(0) if function is None else jnp.ravel(function(x))

    sides = zip(problem.bounds or (None, None), (-np.inf, np.inf), strict=True)
    lower, upper = (np.zeros_like(problem.x0) + (far if s is None else s) for s, far in sides)
    functions = rows(problem.equality), rows(problem.inequality)
    sizes = (jax.eval_shape(function, problem.x0).size for function in functions)
    return CutestProblem("", problem.x0, lower, upper, problem.objective, *functions, *sizes, None)


def measure(name: str, single: bool) -> harness.Row:
    row: harness.Row = {}
    for seed in range(_SEEDS):
        problem = PROBLEMS[name](np.random.default_rng(seed))
        with jax.enable_x64(not single):
            # A copy, since JAX would go on using its float32 form of the first one's data.
            solution = jaxcon.minimize(**PROBLEMS[name](np.random.default_rng(seed)).keywords())
        results = {"jaxcon": (np.asarray(solution.x, float), solution.steps, solution.success)}
        stated = _for_peers(problem)
        if seed == 0 and not single:
            callbacks = _Finite(stated)
            callbacks.most_seconds = _MOST_PEER_SECONDS
            results |= {peer: PEERS[peer](callbacks, problem.x0)[:3] for peer in ("slsqp", "ipopt")}
        for solver, (x, steps, claimed) in results.items():
            objective, equalities, inequalities = (
                np.asarray(f(x)) for f in (stated.objective, stated.equality, stated.inequality)
            )
            row.setdefault(solver, []).append(
                {
                    "error": abs(objective - problem.optimum) / (abs(problem.optimum) or 1),
                    "violation": np.max(np.r_[np.abs(equalities), inequalities, 0]),
                    "steps": int(steps),
                    "claimed": bool(claimed),
                }
            )
    return row


def report(rows: list[harness.Row], single: bool) -> None:
    most_error, most_violation = (1e-3, 1e-4) if single else (1e-5, 1e-6)
    print(
        "right and claimed / right but not claimed / claimed but wrong; worst error; median steps"
    )
    for row in rows:
        cells = []
        for solver in ("jaxcon", "slsqp", "ipopt")[: 1 if single else 3]:
            error, violation, steps, claimed = np.array([[*r.values()] for r in row[solver]]).T
            right, claimed = (error <= most_error) & (violation <= most_violation), claimed > 0
            counts = "/".join(
                str(sum(c)) for c in (right & claimed, right & ~claimed, claimed & ~right)
            )
            cells.append(f"{solver} {counts} {error.max():7.0e} {np.median(steps):5.0f}")
        print(f"{row['name']:<18}", *cells, sep="   ")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    title = "nonsmooth_float32" if options.float32 else "nonsmooth"
    rows = harness.collect(
        title, PROBLEMS, lambda name: measure(name, options.float32), options, ["least_entry"]
    )
    report(rows, options.float32)


if __name__ == "__main__":
    main()
