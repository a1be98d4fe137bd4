"""ADIC on the small set under its paper's test.

`paper` runs the paper's AdaGrad method. `exact` runs `ProjectedLBFGS`.
"""

import collections
import functools

import jax

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, sets
from benchmarks.harness import Row, sized
from benchmarks.papers import stepping
from benchmarks.papers.criticality import Criticality

_PUBLISHED = {"projection": 0.712, "lp": 0.683, "scaled": 0.615}


def exact(name: str, seconds: float) -> Row:
    problem, solver = sets.build("small", name), jaxcon.ADIC()
    derivatives, stated = judge.derivatives(problem), jaxcon.Problem(**problem.keywords())
    state = stepping.solve(solver, stated, seconds)
    at = Criticality(problem, derivatives, state.best.x)
    judged = judge.solved(
        *judge.measurer(problem, derivatives)(state.best.x), sets.best_known("small", name)
    )
    return {
        "solved": at.dual() <= 1e-4 and at.primal <= 1e-5 and at.violation <= 1e-5,
        "judged": judged,
        "false": not judged and stepping.success(solver, stated, state),
        "steps": state.steps,
        "status": jaxcon.Status(int(state.status)).name,
    }


def paper(name: str, seconds: float) -> Row:
    """A variant stops only where the paper's test holds, at a feasible point or not."""
    problem, row = jaxcon.Problem(**sets.build("small", name).keywords()), {}
    for variant in _PUBLISHED:
        state = stepping.solve(jaxcon.papers.ADIC(variant), problem, seconds)
        row[variant] = {"status": jaxcon.Status(int(state.status)).name, "steps": state.steps}
    return row


def main() -> None:
    studies = {"exact": exact, "paper": paper}
    parser = harness.parser(__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument(
        "--seconds", type=float, default=sized(5, 0.2), help="the time limit of one solve"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = sets.names("small")
    measure = functools.partial(studies[options.study], seconds=options.seconds)
    rows = harness.collect(f"adic_{options.study}", sorted(names), measure, options, sets.TINY)
    if options.study == "exact":
        print(*(f"{key} {sum(row[key] for row in rows)}" for key in ("solved", "judged", "false")))
        print("unsolved:", collections.Counter(row["status"] for row in rows if not row["solved"]))
    else:
        for variant, published in _PUBLISHED.items():
            ends = collections.Counter(row[variant]["status"] for row in rows)
            share = (ends["CONVERGED"] + ends["INFEASIBLE"]) / len(rows)
            print(f"{variant}: {share:.1%} (paper {published:.1%}) {ends}")


if __name__ == "__main__":
    main()
