"""Run a solver, and any peers, on a test set under the judge."""

import argparse
from collections.abc import Callable

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, peers, sets
from benchmarks.harness import Row

SOLVERS = {
    "primal_dual": lambda: jaxcon.PrimalDual(),
    "primal_dual_bfgs": lambda: jaxcon.PrimalDual(hessian="bfgs"),
    "primal_dual_paper": jaxcon.papers.SPDOPT,
    "adswitch": lambda: jaxcon.ADSwitch(),
    "adswitch_paper": jaxcon.papers.ADSwitch,
    "adic": lambda: jaxcon.ADIC(),
    "proximal_gradient": lambda: jaxcon.ProximalGradient(),
}
# The values of `compile`. A direct call compiles only a long solve, so it gives counts soonest.
_RUNS = {"compiled": True, "interpreted": False, "direct": "auto"}
# A float32 answer is judged in float64, allowing for the rounding of x and of the functions.
_SINGLE_VIOLATION, _SINGLE_RESIDUAL = 1e-3, 1e-3


def measure(name: str, options: argparse.Namespace) -> Row:
    problem = sets.build(options.set, name)
    best, both = sets.best_known(options.set, name), judge.derivatives(problem)
    measurer = judge.measurer(problem, both)
    solver = SOLVERS[options.solver]()
    # JAX remembers the precision in which it first met an array, so float32 gets its own copy.
    own = sets.build(options.set, name) if options.float32 else problem
    keywords, in_units = own.keywords(), sets.in_units(own)

    def ours(x0: np.ndarray, seed: int | None = None) -> peers.Result:
        units = sets.random_units(problem, seed)
        given = keywords | {"x0": x0} if options.rescaled is None else in_units(x0, units)
        with jax.enable_x64(not options.float32):
            solution = jaxcon.minimize(**given, solver=solver, compile=_RUNS[options.run])
            x = np.asarray(solution.x) / units.variables
            return peers.Result(x, int(solution.steps), bool(solution.success))

    def record(
        solve: Callable[[np.ndarray], peers.Result], x0: np.ndarray, repeats: int = 1
    ) -> Row:
        result, seconds = harness.timed(lambda: solve(x0))
        if repeats > 1 and seconds < 0.1:
            seconds = min(seconds, harness.timed(lambda: solve(x0), repeats - 1)[1])
        f, violation, residual = measurer(result.x)
        solved = judge.solved(f, violation, residual, best)
        if options.float32:
            solved = violation <= _SINGLE_VIOLATION and residual <= _SINGLE_RESIDUAL
        strict = violation <= judge.FEASIBILITY_TOLERANCE and judge.solved(
            f, violation, judge.componentwise(problem, both, result.x), best
        )
        figures = {
            "componentwise": bool(strict),
            "objective": f,
            "violation": violation,
            "residual": residual,
            "time": seconds,
        }
        return figures | {"solved": bool(solved), "claimed": result.claimed, "steps": result.steps}

    # A start that is not finite compiles the solve and ends it at once.
    compile_time = harness.timed(lambda: ours(np.full_like(problem.x0, np.nan)))[1]
    row = {
        "jaxcon": record(ours, problem.x0, 3 if options.run == "compiled" else 1)
        | {"compile": compile_time}
    }
    moved = None if options.moved is None else sets.moved_start(problem, options.moved)
    if moved is not None:
        row["jaxcon moved"] = record(ours, moved)
    if options.rescaled is not None:
        row["jaxcon rescaled"] = record(lambda x0: ours(x0, options.rescaled), problem.x0)
    if options.peers:
        callbacks = peers.Callbacks(problem)
        for peer in options.peers:

            def theirs(x0: np.ndarray, peer: str = peer) -> peers.Result:
                return peers.PEERS[peer](callbacks, x0)

            row[peer] = record(theirs, problem.x0, 2) | {"compile": callbacks.compile_time}
            if moved is not None and peer == "ipopt":
                row["ipopt moved"] = record(theirs, moved)
    return row


def report(rows: list[Row]) -> None:
    print(
        f"{'':16}solved  claimed  false  componentwise  false"
        "  median steps  median ms  median compile s"
    )
    for solver in [key for key in rows[0] if key != "name"]:
        runs = [row[solver] for row in rows]
        false, strictly_false = (
            [row["name"] for row in rows if row[solver]["claimed"] and not row[solver][verdict]]
            for verdict in ("solved", "componentwise")
        )
        steps, seconds, compiling = (
            np.median([run.get(key, np.nan) for run in runs])
            for key in ("steps", "time", "compile")
        )
        solved, claimed, strict = (
            sum(run[key] for run in runs) for key in ("solved", "claimed", "componentwise")
        )
        named = sorted({*false, *strictly_false}) * ("jaxcon" in solver)
        print(
            f"{solver:16}{solved:6}{claimed:9}{len(false):7}{strict:15}{len(strictly_false):7}"
            f"{steps:14.1f}{seconds * 1e3:11.2f}{compiling:18.2f}  {' '.join(named)}"
        )
    print("unsolved:", *(row["name"] for row in rows if not row["jaxcon"]["solved"]))
    if "jaxcon rescaled" in rows[0]:
        kept = [row["jaxcon rescaled"]["solved"] for row in rows if row["jaxcon"]["solved"]]
        print(f"of those solved in their own units, {np.mean(kept):.1%} are solved rescaled")
    if "ipopt" in rows[0]:
        ratios = [row["ipopt"]["time"] / row["jaxcon"]["time"] for row in rows]
        print(f"median of IPOPT's time over ours: {np.median(ratios):.1f}")


def draw_profiles(rows: list[Row], title: str) -> None:
    from jaxcon import plot

    solvers = [key for key in rows[0] if key != "name" and " " not in key]
    for cost in ("time", "steps"):
        costs = {
            solver: [
                max(row[solver][cost], cost == "steps") if row[solver]["solved"] else np.inf
                for row in rows
            ]
            for solver in solvers
        }
        axes = plot.performance_profile(costs)
        axes.set_title(f"{title}: {cost}")
        axes.figure.savefig(harness.RESULTS / f"{title}_{cost}.png", dpi=110)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("solver", choices=SOLVERS)
    parser.add_argument("set", choices=[name for name in sets.SETS if name not in sets.SPARSE_SETS])
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=[])
    parser.add_argument("--moved", type=int, metavar="SEED", help="also solve from a moved start")
    parser.add_argument("--rescaled", type=int, metavar="SEED", help="also solve in random units")
    parser.add_argument("--run", choices=_RUNS, default="compiled")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    title = f"{options.solver}_{options.set}" + "_float32" * options.float32
    title += "_rescaled" * (options.rescaled is not None) + f"_{options.run}"
    rows = harness.collect(
        title, sets.names(options.set), lambda n: measure(n, options), options, sets.TINY
    )
    report(rows)
    if options.set == "table3":
        published = sets.table("primal_dual_table3")
        pairs = {
            r["name"]: (r["jaxcon"]["steps"] + 1, int(published[r["name"]]["gradient_evaluations"]))
            for r in rows
        }
        ratio = harness.geometric_mean(ours / theirs for ours, theirs in pairs.values())
        print(f"gradient evaluations (ours, published): {pairs}\ngeometric mean ratio {ratio:.2f}")
    if options.report and len(rows[0]) > 2:
        draw_profiles(rows, title)


if __name__ == "__main__":
    main()
