"""The time to a first answer, called directly and under `jax.jit`; in CPU time, with no cache.

`small` is beside IPOPT on CUTEst's small set. `costly` is beside what plain JAX needs to compile a
function's value, Jacobian and Hessian. `cases` times a few whole uses, each in a new process.
"""

import functools
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.cutest import peers, sets
from benchmarks.first_answer import costly
from benchmarks.harness import Row

timed = functools.partial(harness.timed, clock=time.process_time)


def afresh(call: Callable[[], Any]) -> float:
    jax.clear_caches()
    return timed(call)[1]


def against_ipopt(name: str) -> Row:
    """IPOPT's first answer includes the compilation of its JAX callbacks."""
    problem = sets.build("small", name)
    direct = afresh(lambda: jaxcon.minimize(**problem.keywords()))
    solve = jax.jit(lambda x0: jaxcon.minimize(**problem.keywords() | {"x0": x0}))
    jitted = afresh(lambda: solve(problem.x0)), timed(lambda: solve(problem.x0), 3)[1]
    jax.clear_caches()
    callbacks, setup = timed(lambda: peers.Callbacks(problem))
    seconds = timed(lambda: peers.PEERS["ipopt"](callbacks, problem.x0), 2)[1]
    return {
        "first, direct": [direct, setup + seconds],
        "first, under jit": [jitted[0], setup + seconds],
        "later, under jit": [jitted[1], seconds],
    }


def against_plain_jax(name: str) -> Row:
    """Each is built anew, so that none finds the traces of another."""
    build = costly.PROBLEMS[name]
    plain, jitted, direct = build(), build(), build()
    return {
        "plain JAX": afresh(lambda: jax.jit(plain.derivatives).lower(*plain.point).compile()),
        "direct": afresh(lambda: direct.solve(direct.given).success.item() or sys.exit("Failed.")),
        "under jit": afresh(lambda: jax.jit(jitted.solve).lower(jitted.given).compile()),
    }


_README = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[2] / "README.md").read_text(), re.S
)
# What is set up, and what is then timed.
CASES = {
    "the README's training": ("", _README[0]),
    "the README's solves": ("", "import jax, jax.numpy as jnp\n" + _README[1]),
    "a cart-pole": (
        "from benchmarks.control.vehicles import VEHICLES; own = VEHICLES['cartpole']",
        "assert own.solve(30, own.starts(1)[0]).success",
    ),
    "case118_ieee": (
        "from benchmarks.grids.pglib import Grid; own = Grid('case118_ieee')",
        "assert jaxcon.minimize(**own.keywords()).success",
    ),
    "a thousand calls": (
        "from benchmarks.cutest import sets; own = sets.build('small', 'HS71').keywords()",
        "for k in range(1000):\n"
        "    objective = lambda x: (1 + k / 1000) * own['objective'](x)\n"
        "    assert jaxcon.minimize(**own | {'objective': objective}).success",
    ),
}


def in_new_process(name: str) -> Row:
    setup, use = CASES[name]
    if setup:
        setup = f"import jax, jaxcon; jax.config.update('jax_enable_x64', True); {setup}"
    script = (
        f"import time\n{setup}\n_t = time.process_time()\n{use}\nprint(time.process_time() - _t)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    return {"seconds": float(output.split()[-1])}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("what", choices=("small", "costly", "cases"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    title = f"first_answer_{options.what}_jax_{jax.__version__}"
    if options.what != "small":
        parts = (CASES, in_new_process), (costly.PROBLEMS, against_plain_jax)
        tiny = ["dosing", "the README's solves"]
        for row in harness.collect(title, *parts[options.what == "costly"], options, tiny):
            print(row.pop("name") + ":", ", ".join(f"{key} {v:.3g}" for key, v in row.items()))
        return
    if not (options.report or harness.TINY):
        against_ipopt("HS6")  # What either loads once in a process is no part of a problem's time.
    rows = harness.collect(title, sets.names("small"), against_ipopt, options, sets.TINY)
    for answer in [key for key in rows[0] if key != "name"]:
        ours, theirs = np.array([row[answer] for row in rows]).T
        print(
            f"{answer}: {np.median(ours):.3g} s against IPOPT's {np.median(theirs):.3g} s; "
            f"the median ratio is {np.median(ours / theirs):.3g}"
        )


if __name__ == "__main__":
    main()
