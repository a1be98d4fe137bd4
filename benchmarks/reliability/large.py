"""Large sparse problems against IPOPT given coloured JAX derivatives; and growth with size."""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, peers, sets
from benchmarks.harness import Row, sized
from jaxcon._problem.flattening import flatten
from jaxcon._problem.storage import choose_storage

_MOST_STEPS, _COMPILE = 1000, sized(True, False)


class SparseCallbacks(peers.Callbacks):
    most_iterations = _MOST_STEPS

    def _add_derivatives(self) -> None:
        flat = flatten(jaxcon.Problem(**self.problem.keywords()))
        sparsity = choose_storage(flat, "sparse", ("sparse",), True, None).sparsity
        first, second = sparsity.of_jacobian.pattern, sparsity.of_hessian.pattern
        lower = np.flatnonzero(second.rows >= second.columns)
        self._entries, self._triangle = (
            (first.rows, first.columns),
            (second.rows[lower], second.columns[lower]),
        )

        def hessian(x: jax.Array, multipliers: jax.Array, weight: float) -> jax.Array:
            gradient = jax.grad(lambda x: self.lagrangian(x, multipliers, weight))
            return sparsity.of_hessian.derivative(gradient, x).entries[lower]

        self.jacobian = peers.on_host(
            lambda x: sparsity.of_jacobian.derivative(self.problem.constraints, x).entries
        )
        self.hessian = peers.on_host(hessian)


def against_ipopt(test_set: str, name: str) -> Row:
    problem = sets.build(test_set, name)

    def ours(x0: np.ndarray) -> peers.Result:
        solution = jaxcon.minimize(
            **problem.keywords() | {"x0": x0}, max_steps=_MOST_STEPS, compile=_COMPILE
        )
        multipliers = np.hstack(jax.tree.leaves(solution.multipliers[:2]))
        return peers.Result(solution.x, int(solution.steps), bool(solution.success), multipliers)

    setup = harness.timed(lambda: ours(problem.x0 * np.nan))[1]
    callbacks = SparseCallbacks(problem)
    row: Row = {"n": len(problem.x0), "setup": setup}
    solvers = {
        "jaxcon": lambda: ours(problem.x0),
        "ipopt": lambda: peers.PEERS["ipopt"](callbacks, problem.x0),
    }
    for solver, solve in solvers.items():
        result, seconds = harness.timed(solve, clock=time.process_time)
        solved = judge.solved(*judge.certify(problem, result.x, result.multipliers))
        row[solver] = {
            "solved": solved,
            "claimed": result.claimed,
            "steps": result.steps,
            "time": seconds,
        }
    return row


def control(size: str) -> Row:
    """A Van der Pol oscillator with bounded control. The memory is the process's peak so far."""
    stages = int(size) // 3
    step = 10 / stages

    def dynamics(v: jax.Array) -> jax.Array:
        position, speed, push = v
        last = jnp.concatenate([jnp.array([[1.0], [0.0]]), v[:2, :-1]], axis=1)
        return v[:2] - last - step * jnp.stack([speed, (1 - position**2) * speed - position + push])

    def cost(v: jax.Array) -> jax.Array:
        return step * jnp.sum(v**2)

    limit = np.array([[np.inf], [np.inf], [0.75]])

    def solve(start: float) -> jaxcon.Solution:
        return jaxcon.minimize(
            cost,
            np.full((3, stages), start),
            equality=dynamics,
            bounds=(-limit, limit),
            compile=_COMPILE,
        )

    setup = harness.timed(lambda: solve(np.nan))[1]
    solution, seconds = harness.timed(lambda: solve(0.0))
    return {
        "solved": solution.success,
        "steps": solution.steps,
        "setup": setup,
        "seconds per step": seconds / solution.steps,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("set", choices=(*sets.SPARSE_SETS, "control"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.set == "control":
        for size in sized(["10000", "100000"], ["30"]):
            print(harness.collect("control", [size], control, options))
        return
    rows = harness.collect(
        options.set, sets.names(options.set), lambda n: against_ipopt(options.set, n), options
    )
    for solver in ("jaxcon", "ipopt"):
        failed = [row["name"] for row in rows if not row[solver]["solved"]]
        claimed = sum(row[solver]["claimed"] for row in rows)
        print(f"{solver} claims {claimed}, and solves {len(rows) - len(failed)}; not {failed}")
        print(f"  in a median of {np.median([row[solver]['steps'] for row in rows])} iterations")
    both = [row for row in rows if row["jaxcon"]["solved"] and row["ipopt"]["solved"]]
    ratio = harness.geometric_mean(row["jaxcon"]["time"] / row["ipopt"]["time"] for row in both)
    print(f"time over IPOPT's {ratio:.2f}; set-up {np.median([r['setup'] for r in rows]):.0f} s")


if __name__ == "__main__":
    main()
