"""ADIC on the small set under its paper's test, with exact and with noisy gradients.

`paper` runs the paper's AdaGrad method. `exact` and `noise` run `ProjectedLBFGS`, as `ADIC()` does.
"""

import collections
import copy
import functools

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, peers, sets
from benchmarks.harness import Row, sized
from benchmarks.papers import stepping
from benchmarks.papers.criticality import Criticality
from benchmarks.papers.noise import LEVELS, noisy_keywords

_PUBLISHED = {"projection": 0.712, "lp": 0.683, "scaled": 0.615}
_SEEDS = sized(5, 1)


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
        state = stepping.solve(jaxcon.ADIC.paper(variant), problem, seconds)
        row[variant] = {"status": jaxcon.Status(int(state.status)).name, "steps": state.steps}
    return row


def noise(name: str, seconds: float) -> Row:
    """The paper's protocol is to stop as soon as χ_N, and χ_T for the solver's own noisy gradient,
    are at most 1e-3. The point at which the solver itself stops is judged with the true gradient.
    """
    problem, solver = sets.build("small", name), jaxcon.ADIC()
    derivatives, keywords = judge.derivatives(problem), noisy_keywords(problem)
    measurer, callbacks = judge.measurer(problem, derivatives), peers.Callbacks(problem)

    def passes(x: np.ndarray, gradient: np.ndarray) -> bool:
        at = Criticality(problem, derivatives, x)
        return at.primal <= 1e-3 and at.dual(gradient) <= 1e-3

    def close(x: np.ndarray) -> bool:
        _, violation, residual = measurer(x)
        return violation <= 1e-3 and residual <= 1e-2

    def ours(level: float, seed: int) -> Row:
        stated = jaxcon.Problem(**keywords, args=(level,), key=jax.random.key(seed))
        passed, end = False, None
        for state in stepping.slices(solver, stated, seconds, singly=100):
            if not passed and float(state.violation) <= 0.1 and float(state.stationarity) <= 0.3:
                passed = passes(state.method.previous.x, state.method.previous.gradient)
            if end is None and int(state.status) != jaxcon.Status.RUNNING:
                end = state
            if passed and end is not None:
                break
        cut, end = end is None, end or state
        near = close(end.best.x)
        false = not near and stepping.success(solver, stated, end)
        samples = end.method.sampler.drawn
        return {"protocol": passed, "close": near, "false": false, "cut": cut, "samples": samples}

    def theirs(peer: str, level: float) -> Row:
        noisy, random, seen = copy.copy(callbacks), np.random.default_rng(0), []

        def gradient(x: np.ndarray) -> np.ndarray:
            seen.append(
                (x.copy(), callbacks.gradient(x) * (1 + level * random.normal(size=len(x))))
            )
            return seen[-1][1].copy()

        noisy.gradient, noisy.most_iterations, noisy.most_seconds = gradient, 100, seconds
        result = peers.PEERS[peer](noisy, problem.x0)
        passed, near = any(passes(*pair) for pair in reversed(seen)), close(result.x)
        return {"protocol": passed, "close": near, "false": result.claimed and not near}

    row = {f"jaxcon {level}": [ours(level, seed) for seed in range(_SEEDS)] for level in LEVELS}
    return row | {
        f"{p} {level}": [theirs(p, level)] for p in ("ipopt", "slsqp") for level in LEVELS
    }


def main() -> None:
    studies = {"exact": exact, "noise": noise, "paper": paper}
    parser = harness.parser(__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument(
        "--seconds", type=float, default=sized(5, 0.2), help="the time limit of one solve"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = sets.names("small")
    if options.study == "noise" and not harness.TINY:  # On the problems that `exact` has solved.
        names = [name for name, row in harness.read("adic_exact").items() if row["solved"]]
    measure = functools.partial(studies[options.study], seconds=options.seconds)
    rows = harness.collect(f"adic_{options.study}", sorted(names), measure, options, sets.TINY)
    if options.study == "exact":
        print(*(f"{key} {sum(row[key] for row in rows)}" for key in ("solved", "judged", "false")))
        print("unsolved:", collections.Counter(row["status"] for row in rows if not row["solved"]))
    elif options.study == "paper":
        for variant, published in _PUBLISHED.items():
            ends = collections.Counter(row[variant]["status"] for row in rows)
            share = (ends["CONVERGED"] + ends["INFEASIBLE"]) / len(rows)
            print(f"{variant}: {share:.1%} (paper {published:.1%}) {ends}")
    else:
        for key in [key for key in rows[0] if key != "name"]:
            runs = [run for row in rows for run in row[key]]
            print(key, *(f"{what} {np.mean([r[what] for r in runs]):.3f}" for what in runs[0]))


if __name__ == "__main__":
    main()
