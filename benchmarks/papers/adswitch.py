"""ADSwitch on the 71 problems of its paper: the published counts, our defaults, and noise.

`counts` and `noise` run the paper's AdaGrad method, and `defaults` runs `ProjectedLBFGS`.
"""

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, sets
from benchmarks.harness import Row, sized
from benchmarks.papers.noise import LEVELS, noisy_keywords

_RUNS, _NOISY_TOLERANCE = sized(10, 1), 1e-3
_PUBLISHED = (61, 53, 53, 51)


def count(name: str) -> Row:
    keywords = sets.build("adswitch", name).keywords()
    published = int(sets.table("adswitch_table_a1")[name]["iterations"])
    return {
        "steps": jaxcon.minimize(**keywords, solver=jaxcon.ADSwitch.paper()).steps,
        "published": published,
    }


def report_counts(rows: list[Row]) -> None:
    off = [
        row
        for row in rows
        if abs(row["steps"] - row["published"]) > max(5, 0.02 * row["published"])
    ]
    print(f".paper() matches {len(rows) - len(off)} of {len(rows)} counts; not {off}")


def defaults(name: str) -> Row:
    problem = sets.build("adswitch", name)
    solution = jaxcon.minimize(**problem.keywords(), solver=jaxcon.ADSwitch())
    solved = judge.solved(*judge.measurer(problem)(solution.x))
    return {"steps": solution.steps, "solved": solved, "claimed": solution.success}


def report_defaults(rows: list[Row]) -> None:
    print(
        f"ADSwitch(), which is L-BFGS, solves {sum(row['solved'] for row in rows)} of {len(rows)}, "
        f"in a median of {np.median([row['steps'] for row in rows])} steps, with "
        f"{sum(row['claimed'] and not row['solved'] for row in rows)} false successes"
    )


def noise(name: str) -> Row:
    problem, row = sets.build("adswitch", name), {}
    measurer, keywords = judge.measurer(problem), noisy_keywords(problem)
    solver = jaxcon.ADSwitch.paper(tol=_NOISY_TOLERANCE)
    for level in LEVELS:
        runs: list[Row] = []
        # The paper counts a stop on the noisy gradient, or at an infeasible point, as a success.
        while len(runs) < _RUNS and all(run["stopped"] for run in runs):
            solution = jaxcon.minimize(
                **keywords, args=(level,), key=jax.random.key(len(runs)), solver=solver
            )
            _, violation, residual = measurer(solution.x)
            stopped = solution.status <= jaxcon.Status.INFEASIBLE
            runs.append(
                {"stopped": stopped, "error": max(violation, residual), "claimed": solution.success}
            )
        row[str(level)] = runs
    return row


def report_noise(rows: list[Row]) -> None:
    for level, published in zip(LEVELS, _PUBLISHED, strict=True):
        ten = [row[str(level)] for row in rows if all(run["stopped"] for run in row[str(level)])]
        errors = np.array([[run["error"] for run in runs] for runs in ten])
        claimed = [run["error"] for row in rows for run in row[str(level)] if run["claimed"]]
        print(
            f"noise {level:.0%}: ten stops on {len(ten)} (paper {published}); residual: median "
            f"{np.median(errors):.1e}, above 1e-2 in {np.mean(errors > 1e-2):.0%}; `success` in "
            f"{len(claimed)} runs, whose worst is {max(claimed, default=0):.1e}"
        )


_STUDIES = {
    "counts": (count, report_counts),
    "defaults": (defaults, report_defaults),
    "noise": (noise, report_noise),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("study", choices=_STUDIES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = sets.table("adswitch_table_a1")
    names = [
        name
        for name, row in table.items()
        if options.study != "counts" or row["reproducible"] == "yes"
    ]
    measure, report = _STUDIES[options.study]
    report(harness.collect(f"adswitch_{options.study}", names, measure, options, sets.TINY))


if __name__ == "__main__":
    main()
