"""ADIC on the small set under its paper's test, with exact and with noisy gradients."""

import argparse
import copy

import jax
import numpy as np
import scipy.optimize

import jaxcon
from benchmarks import harness, peers
from benchmarks.cutest import judge, sets
from benchmarks.harness import Row
from benchmarks.noise import LEVELS, noisy_keywords

_PUBLISHED = {"projection": 0.712, "lp": 0.683, "scaled": 0.615}
_SEEDS = 5


def criticalities(callbacks: peers.Callbacks, x: np.ndarray) -> tuple[float, float, float]:
    """χ_T and χ_N of (17) and (15), with the true gradient and best slacks; and the violation."""
    problem, x = callbacks.problem, np.asarray(x)
    rows, split = callbacks.constraints(x), problem.num_equalities
    slacks = np.maximum(-rows[split:], 0)
    residual = rows + np.r_[np.zeros(split), slacks]
    jacobian = np.c_[callbacks.jacobian(x).reshape(len(rows), -1), np.eye(len(rows))[:, split:]]
    gradient = np.r_[callbacks.gradient(x), 0 * slacks]
    box = np.clip(
        np.c_[np.r_[problem.lower - x, -slacks], np.r_[problem.upper - x, 1 + slacks]], -1, 1
    )
    if not all(np.isfinite(a).all() for a in (residual, jacobian, gradient)):
        return np.inf, np.inf, np.inf
    best = scipy.optimize.linprog(gradient, A_eq=jacobian, b_eq=0 * rows, bounds=box)
    primal = -((residual @ jacobian)[:, None] * box).min(axis=1).sum()
    return abs(best.fun) if best.success else np.inf, primal, np.abs(residual).max()


def measure(name: str, options: argparse.Namespace) -> Row:
    problem = sets.build("small", name)
    callbacks, measurer = peers.Callbacks(problem), judge.measurer(problem)
    if options.study == "paper":
        row = {}
        for variant in _PUBLISHED:
            solution = jaxcon.minimize(**problem.keywords(), solver=jaxcon.ADIC.paper(variant))
            row[variant] = solution.status <= jaxcon.Status.INFEASIBLE
        return row

    solution = jaxcon.minimize(**problem.keywords(), solver=jaxcon.ADIC())
    dual, primal, violation = criticalities(callbacks, solution.x)
    row = {"solved": dual <= 1e-4 and primal <= 1e-5 and violation <= 1e-5, "steps": solution.steps}
    row["false"] = solution.success and not judge.solved(
        *measurer(solution.x), sets.best_known("small", name)
    )
    if options.study == "exact" or not row["solved"]:
        return row

    def outcome(x: np.ndarray) -> Row:
        dual, primal, _ = criticalities(callbacks, x)
        _, violation, residual = measurer(x)
        return {
            "critical": max(dual, primal) <= 1e-3,
            "close": violation <= 1e-3 and residual <= 1e-2,
        }

    keywords = noisy_keywords(problem)
    for level in LEVELS:
        keys = map(jax.random.key, range(_SEEDS))
        runs = [jaxcon.minimize(**keywords, args=(level,), key=key) for key in keys]
        row[f"jaxcon {level}"] = [outcome(run.x) | {"claimed": run.success} for run in runs]
        noisy, random = copy.copy(callbacks), np.random.default_rng(0)
        noisy.gradient = lambda x, s=level, r=random: (
            callbacks.gradient(x) * (1 + s * r.standard_normal(len(x)))
        )
        row[f"ipopt {level}"] = [
            outcome(peers.interior_point("cyipopt", noisy, problem.x0, max_iter=300).x)
        ]
        row[f"slsqp {level}"] = [outcome(peers.slsqp(noisy, problem.x0).x)]
    return row


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("study", choices=("exact", "noise", "paper"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = harness.collect(
        f"adic_{options.study}", sets.names("small"), lambda n: measure(n, options), options
    )
    if options.study == "paper":
        for variant, published in _PUBLISHED.items():
            print(
                f"{variant}: {np.mean([row[variant] for row in rows]):.1%} (paper {published:.1%})"
            )
        return
    solved = [row for row in rows if row["solved"]]
    print(
        f"solved {len(solved)} of {len(rows)}; false successes {sum(row['false'] for row in rows)}"
    )
    for key in [key for key in solved[0] if " " in key]:
        runs = [run for row in solved for run in row[key]]
        critical, close = (np.mean([run[what] for run in runs]) for what in ("critical", "close"))
        false = sum(run.get("claimed", False) and not run["close"] for run in runs)
        print(
            f"{key:12} true χ ≤ 1e-3: {critical:.0%}; residual ≤ 1e-2: {close:.0%}; false {false}"
        )


if __name__ == "__main__":
    main()
