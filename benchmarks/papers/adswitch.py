"""ADSwitch on the 71 problems of its paper: the published counts, and our defaults.

`counts` runs the paper's AdaGrad method, and `defaults` runs `ProjectedLBFGS`.
"""

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, sets
from benchmarks.harness import Row


def count(name: str) -> Row:
    keywords = sets.build("adswitch", name).keywords()
    published = int(sets.table("adswitch_table_a1")[name]["iterations"])
    return {
        "steps": jaxcon.minimize(**keywords, solver=jaxcon.papers.ADSwitch()).steps,
        "published": published,
    }


def report_counts(rows: list[Row]) -> None:
    off = [
        row
        for row in rows
        if abs(row["steps"] - row["published"]) > max(5, 0.02 * row["published"])
    ]
    print(f"papers.ADSwitch() matches {len(rows) - len(off)} of {len(rows)} counts; not {off}")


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


_STUDIES = {
    "counts": (count, report_counts),
    "defaults": (defaults, report_defaults),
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
