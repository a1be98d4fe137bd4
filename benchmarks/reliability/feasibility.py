"""`find_feasible` against its paper's Table 4, and against SciPy's `least_squares`."""

import contextlib

import jax
import numpy as np
import scipy.optimize

import jaxcon
from benchmarks import harness
from benchmarks.cutest import loader, peers, sets
from benchmarks.harness import Row

_GOAL = 1e-8  # On Φ.
_TOLERANCE, _MOST_STEPS = (2 * _GOAL) ** 0.5, 3000


def split(name: str) -> Row:
    """Odd rows are expensive and even ones cheap, as in the paper."""
    size = int(sets.table("feasibility_table4")[name]["n"])
    problem = loader.load(name)
    if len(problem.x0) != size:
        problem = loader.load(name, size)
    found = jaxcon.find_feasible(
        problem.x0,
        equality=lambda x: problem.equality(x)[::2],
        cheap_equality=lambda x: problem.equality(x)[1::2],
        inequality=lambda x: problem.inequality(x)[::2],
        cheap_inequality=lambda x: problem.inequality(x)[1::2],
        bounds=problem.keywords()["bounds"],
        tol=_TOLERANCE,
        max_steps=_MOST_STEPS,
    )
    c, g = np.split(jax.jit(problem.constraints)(found.x), [problem.num_equalities])
    c, g = np.abs(c), np.maximum(g, 0)
    expensive, cheap = np.r_[c[::2], g[::2]], np.r_[c[1::2], g[1::2]]
    solved = expensive @ expensive / 2 <= _GOAL and cheap.max(initial=0) <= 1e-6
    return {
        "n": len(problem.x0),
        "solved": solved,
        "evaluations": found.evaluations,
        "kappa": found.kappa,
    }


def whole(name: str) -> Row:
    problem = loader.load(name)
    free = problem.lower < problem.upper
    start = np.clip(problem.x0, problem.lower, problem.upper)
    found = jaxcon.find_feasible(
        start,
        equality=problem.equality,
        bounds=problem.keywords()["bounds"],
        tol=_TOLERANCE,
        max_steps=_MOST_STEPS,
    )
    rows, jacobian = peers.on_host(problem.equality), peers.on_host(jax.jacfwd(problem.equality))
    values: list[float] = []

    def filled(part: np.ndarray) -> np.ndarray:
        x = start.copy()
        x[free] = part
        return x

    def residuals(part: np.ndarray) -> np.ndarray:
        residual = rows(filled(part))
        values.append(residual @ residual / 2)
        if values[-1] <= _GOAL:
            raise StopIteration
        return residual

    with contextlib.suppress(StopIteration, ValueError, np.linalg.LinAlgError):
        scipy.optimize.least_squares(
            residuals,
            start[free],
            lambda part: jacobian(filled(part))[:, free],
            (problem.lower[free], problem.upper[free]),
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-14,
            max_nfev=_MOST_STEPS,
        )
    return {
        "jaxcon": {
            "solved": np.sum(rows(found.x) ** 2) / 2 <= _GOAL,
            "evaluations": found.evaluations,
        },
        "least_squares": {"solved": min(values, default=1) <= _GOAL, "evaluations": len(values)},
    }


def systems() -> list[str]:
    """Nonlinear equations with n ≤ 200 and m ≤ 400, and no objective or inequalities."""
    return [
        row["problem_name"]
        for row in loader.catalogue()
        if row["isfeasibility"] == "1"
        and row["m_ub"] == "0"
        and int(row["m_nonlinear_eq"]) > 0
        and int(row["dim"]) <= 200
        and int(row["mcon"]) <= 400
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("set", choices=("table4", "systems"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.set == "table4":
        table = sets.table("feasibility_table4")
        names = [name for name, row in table.items() if row["in_s2mpj"] == "yes"]
        rows = harness.collect("feasibility_table4", names, split, options)
        published = [int(table[row["name"]]["expensive_evaluations_to_1e-8"]) for row in rows]
        print("unsolved:", *(row["name"] for row in rows if not row["solved"]))
        ours = harness.geometric_mean(max(row["evaluations"], 1) for row in rows)
        print(f"mean evaluations {ours:.2f} (paper {harness.geometric_mean(published):.2f})")
        return
    rows = harness.collect("feasibility_systems", systems(), whole, options, ["CLUSTER"])
    both = [row for row in rows if row["jaxcon"]["solved"] and row["least_squares"]["solved"]]
    for solver in ("jaxcon", "least_squares"):
        median = np.median([row[solver]["evaluations"] for row in both])
        print(f"{solver} solves {sum(row[solver]['solved'] for row in rows)}: median {median}")


if __name__ == "__main__":
    main()
