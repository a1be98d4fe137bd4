"""The CPU time of a step on Burgers' equation as its rows grow, against plain Adam's."""

from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.training import pinns
from benchmarks.training.clock import Runner

_SECONDS = sized(5, 0.01)


def measure(name: str) -> Row:
    """A whole training run of each, since the rows that are held change as the network learns."""
    task = pinns.burgers(int(name))
    runs = {m: Runner(task, m).run(0, _SECONDS, (1e-2, 0, 0)) for m in ("adam", "constrain")}
    ours = runs["constrain"]
    return ours | {"step": _SECONDS / ours["steps"], "time": runs["adam"]["steps"] / ours["steps"]}


if __name__ == "__main__":
    options = harness.parser(__doc__).parse_args()
    for row in harness.collect("training_rows", ["200", "2000", "20000"], measure, options):
        print(
            "{name:>6} rows: {step:.5f} s, {time:.1f} of Adam's; error {error:.1e}, "
            "violation {violation:.1e}".format(**row)
        )
