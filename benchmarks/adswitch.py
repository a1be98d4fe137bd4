"""ADSwitch on the 71 problems of its paper: the published counts, noise, and our defaults."""

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, sets
from benchmarks.harness import Row
from benchmarks.noise import LEVELS, noisy_keywords

_RUNS, _NOISY_TOLERANCE = 10, 1e-3
_PUBLISHED = (61, 53, 53, 51)


def measure(name: str) -> Row:
    problem = sets.build("adswitch", name)
    measurer, keywords = judge.measurer(problem), noisy_keywords(problem)
    paper = jaxcon.minimize(**problem.keywords(), solver=jaxcon.ADSwitch.paper())
    ours = jaxcon.minimize(**problem.keywords(), solver=jaxcon.ADSwitch())
    row = {
        "paper steps": paper.steps,
        "steps": ours.steps,
        "solved": judge.solved(*measurer(ours.x)),
        "claimed": ours.success,
    }
    for level in LEVELS:
        runs: list[Row] = []
        # The paper counts a stop on the noisy gradient, or at an infeasible point, as a success.
        while len(runs) < _RUNS and all(run["stopped"] for run in runs):
            solution = jaxcon.minimize(
                **keywords,
                args=(level,),
                key=jax.random.key(len(runs)),
                solver=jaxcon.ADSwitch.paper(tol=_NOISY_TOLERANCE),
            )
            _, violation, residual = measurer(solution.x)
            stopped = solution.status <= jaxcon.Status.INFEASIBLE
            runs.append(
                {"stopped": stopped, "error": max(violation, residual), "claimed": solution.success}
            )
        row[str(level)] = runs
    return row


def report(rows: list[Row]) -> None:
    table = sets.table("adswitch_table_a1")
    marked = [row for row in rows if table[row["name"]]["reproducible"] == "yes"]
    counts = {
        row["name"]: (row["paper steps"], int(table[row["name"]]["iterations"])) for row in marked
    }
    off = {
        name: pair
        for name, pair in counts.items()
        if abs(pair[0] - pair[1]) > max(5, 0.02 * pair[1])
    }
    print(f".paper() matches {len(marked) - len(off)} of {len(marked)} counts; not {off}")
    print(
        f"ADSwitch() ends at a KKT point on {sum(row['solved'] for row in rows)} of {len(rows)}, "
        f"in a median of {np.median([row['steps'] for row in rows])} steps, with "
        f"{sum(row['claimed'] and not row['solved'] for row in rows)} false successes"
    )
    for level, published in zip(LEVELS, _PUBLISHED, strict=True):
        ten = [row[str(level)] for row in rows if all(run["stopped"] for run in row[str(level)])]
        errors = np.array([[run["error"] for run in runs] for runs in ten])
        claimed = [run["error"] for row in rows for run in row[str(level)] if run["claimed"]]
        print(
            f"noise {level:.0%}: ten stops on {len(ten)} (paper {published}); residual: median "
            f"{np.median(errors):.1e}, above 1e-2 in {np.mean(errors > 1e-2):.0%}; `success` in "
            f"{len(claimed)} runs, whose worst is {max(claimed, default=0):.1e}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report(
        harness.collect(
            "adswitch", sets.names("adswitch"), measure, harness.parser(__doc__).parse_args()
        )
    )
