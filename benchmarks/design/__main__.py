"""The default `minimize` on designs, beside NLopt's MMA, L-BFGS-B and an augmented Lagrangian."""

import argparse
import resource
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcon
from benchmarks import harness
from benchmarks.design import tasks
from benchmarks.design.tasks import Design
from benchmarks.harness import Row, sized

_FEASIBLE = 1e-4


def ours(design: Design, **options: Any) -> jaxcon.Solution:
    given = {"inequality": design.inequality, "bounds": design.bounds}
    return jaxcon.minimize(design.objective, design.x0, **given, **options)


def on_vectors(function: Any, design: Design) -> Any:
    both = jax.jit(jax.value_and_grad(lambda x, *args: function(x.reshape(design.x0.shape), *args)))
    return lambda *inputs: tuple(map(np.array, both(*inputs)))


def mma(design: Design, budget: int) -> float:
    import nlopt

    def wrapped(function: Any) -> Any:
        both = on_vectors(function, design)

        def call(x: np.ndarray, slope: np.ndarray) -> float:
            value, slope[:] = both(x)
            return float(value)

        return call

    method = nlopt.opt(nlopt.LD_MMA, design.x0.size)
    method.set_min_objective(wrapped(design.objective))
    method.add_inequality_constraint(wrapped(design.inequality), 1e-8)
    method.set_lower_bounds(design.bounds[0])
    method.set_upper_bounds(design.bounds[1])
    method.set_maxeval(budget)
    method.optimize(design.x0.ravel())
    return method.last_optimum_value()


def topology(case: str) -> Row:
    """The least compliance of a feasible design, by the simulator's own log."""
    log: list[Any] = []
    design, row = tasks.topology(case, *sized((96, 32), (15, 8)), log), {}
    budget = sized(200, 3)
    for name, run in (("mma", mma), ("jaxcon", lambda d, n: ours(d, max_steps=n).objective)):
        log.clear()
        returned, seconds = harness.timed(lambda f=run: f(design, budget), 1, time.process_time)
        values = [value if excess <= _FEASIBLE else np.inf for value, excess in log]
        row[name] = {f"after {count}": min(values[:count]) for count in (50, 200)}
        row[name] |= {"returned": returned, "repeats": len(log) - len(set(log)), "s": seconds}
    return row


def focusing(_: str) -> Row:
    design, budget = tasks.focusing(40, sized(600, 100)), sized(100, 3)
    found = ours(design, max_steps=budget)
    return {"mma": mma(design, budget), "jaxcon": found.objective, "violation": found.violation}


def bounded(name: str) -> Row:
    """Both go on to a projected gradient of 1e-7, or until they can do no better."""
    design = getattr(tasks, name.split()[0])(int(name.split()[1]))
    both, limit = on_vectors(design.objective, design), sized(3000, 3)
    options = {"bounds": scipy.optimize.Bounds(0, np.inf), "method": "L-BFGS-B", "jac": True}
    options["options"] = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": limit}
    peer, theirs = harness.timed(
        lambda: scipy.optimize.minimize(both, design.x0.ravel(), **options), 1, time.process_time
    )
    found, seconds = harness.timed(lambda: ours(design, max_steps=limit), 1, time.process_time)
    calls = []

    def counted(x: Any) -> Any:  # In a run of its own, as a callback slows it.
        jax.debug.callback(calls.append, x.ravel()[0])
        return design.objective(x)

    options = {"max_steps": limit, "solver": jaxcon.ProjectedLBFGS(), "compile": True}
    ours(design._replace(objective=counted), **options)
    return {
        "scipy": [peer.fun, peer.nfev, theirs],
        "jaxcon": [found.objective, len(calls), seconds, found.success, found.method],
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10,
    }


def coils(_: str) -> Row:
    """The rival has twice the evaluations, and the best of four penalties."""
    design, budget, rounds = tasks.coils(), sized(2000, 20), 10
    limits = jax.jit(lambda x: design.inequality(x.reshape(design.x0.shape)))

    def merit(x: Any, duals: Any, penalty: float) -> Any:
        pushed = jnp.maximum(duals + penalty * design.inequality(x), 0)
        return design.objective(x) + pushed @ pushed / (2 * penalty)

    both, ends = on_vectors(merit, design), {}
    for penalty in (0.01, 0.1, 1.0, 10.0):
        x, first = design.x0.ravel(), penalty
        duals = np.zeros(len(limits(x)))
        for _round in range(rounds):
            options = {"maxfun": budget // rounds, "ftol": 0, "gtol": 0}
            x = scipy.optimize.minimize(
                both, x, (duals, penalty), "L-BFGS-B", True, options=options
            ).x
            duals, penalty = np.maximum(duals + penalty * limits(x), 0), 2 * penalty
        ends[first] = [design.objective(x.reshape(design.x0.shape)), limits(x).max()]
    found = ours(design, max_steps=budget // 2)
    return {"lagrangian": ends, "jaxcon": [found.objective, found.violation, found.method]}


def derivative(name: str) -> Row:
    """Of a deblurred image's energy in the weight of a ridge, against central differences."""
    design = tasks.deblur(int(name))

    def energy(ridge: Any) -> Any:
        changed = design._replace(objective=lambda x: design.objective(x) + ridge * jnp.sum(x**2))
        return jnp.sum(ours(changed).x ** 2)

    solve, both = (jax.jit(f).lower(0.0).compile() for f in (energy, jax.value_and_grad(energy)))
    (above, seconds), below = harness.timed(lambda: solve(1e-6), 1, time.process_time), solve(-1e-6)
    (_, slope), longer = harness.timed(lambda: both(0.0), 1, time.process_time)
    return {"error": slope * 2e-6 / (above - below) - 1, "s": [seconds, longer - seconds]}


SETS: dict[Any, list[str]] = {
    topology: list(tasks.LOAD_CASES),
    focusing: ["40"],
    bounded: sized(["deblur 128", "poisson 64", "nmf 200", "deblur 316", "deblur 1000"], ["nmf 9"]),
    coils: ["6"],
    derivative: [sized("316", "8")],
}


def main(options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    for measure, names in SETS.items():
        if measure.__name__ in options.sets:
            harness.collect(f"design_{measure.__name__}", options.names or names, measure, options)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("sets", nargs="+", choices=[measure.__name__ for measure in SETS])
    parser.add_argument("--names", nargs="+")
    main(parser.parse_args())
