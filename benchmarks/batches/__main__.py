"""Batches under vmap against IPOPT through CasADi and POUNCE's batched solve, in CPU time.

It runs unchanged on a GPU, where it times jaxcon by the wall clock; `--no-peers` skips the rest.
"""

import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from benchmarks.batches.problems import Family, hs71, pendulum
from benchmarks.harness import Row, sized

FAMILIES = {"hs71": lambda: hs71(sized(4096, 2)), "pendulum": lambda: pendulum(1024)}
_PEER_SAMPLE = sized(256, 2)


def seconds_each(function: object, inputs: object, count: int) -> tuple[object, float, float]:
    """The result, the time for each of `count` members, and the time to compile."""
    compiled, compiling = harness.timed(lambda: jax.jit(function).lower(inputs).compile())
    result, seconds = harness.timed(lambda: compiled(inputs), 3, harness.device_time)
    return result, seconds / count, compiling


def ours(family: Family) -> Row:
    parameters, count = jnp.asarray(family.parameters), len(family.parameters)
    cold, each, compiling = seconds_each(jax.vmap(family.solve), parameters, count)
    row = {
        "seconds": each,
        "compile": compiling,
        "solved": cold.success.mean(),
        "steps": cold.steps.mean(),
    }

    def factorize(matrix: jax.Array) -> jax.Array:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), matrix[0])

    size = len(family.x0)
    matrices = jnp.broadcast_to(jnp.eye(size) + 0.1, (256, size, size))
    row["factorisations"] = seconds_each(jax.vmap(factorize), matrices, 256)[1] * (row["steps"] + 1)
    return row


def extras(family: Family) -> Row:
    """Warm starts, the backward pass, and one member that cannot be solved."""
    parameters, count = jnp.asarray(family.parameters), len(family.parameters)
    solve = jax.jit(jax.vmap(family.solve))
    warm = jax.vmap(lambda p, earlier: family.solve(p, warm_start=earlier))(
        1.01 * parameters, solve(parameters)
    )
    spoiled = parameters.at[0].set(1e4)
    hard, seconds = harness.timed(lambda: solve(spoiled), 2, harness.device_time)

    def loss(parameters: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(family.solve)(parameters).x ** 2)

    gradient = jax.jit(jax.grad(loss)).lower(parameters).compile()
    pairs = [
        [
            harness.timed(lambda f=f: f(parameters), 1, harness.device_time)[1]
            for f in (solve, gradient)
        ]
        for _ in range(5)
    ]
    forward, both = np.min(pairs, axis=0)
    return {
        "warm steps": warm.steps.mean(),
        "warm solved": warm.success.mean(),
        "hard member's steps": hard.steps[0],
        "cost with it": seconds / forward,
        "backward share": both / forward - 1,
        "count": count,
    }


def ipopt(family: Family) -> float:
    import casadi

    module = SimpleNamespace(
        sum=casadi.sum1, sin=casadi.sin, concatenate=lambda a: casadi.vertcat(*a)
    )
    x, p = casadi.SX.sym("x", len(family.x0)), casadi.SX.sym("p", 2)
    equal, below = (casadi.vertcat(*f(x, p, module)) for f in (family.equality, family.inequality))
    nlp = {"x": x, "p": p, "f": family.objective(x, p, module), "g": casadi.vertcat(equal, below)}
    solver = casadi.nlpsol(
        "peer", "ipopt", nlp, {"print_time": 0, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    )
    low = [0] * equal.numel() + [-np.inf] * below.numel()

    def solve_all() -> None:
        for parameters in family.parameters[:_PEER_SAMPLE]:
            solver(x0=family.x0, p=parameters, lbx=family.lower, ubx=family.upper, lbg=low, ubg=0)
            assert solver.stats()["success"]

    return harness.timed(solve_all, 2, time.process_time)[1] / _PEER_SAMPLE


def pounce(family: Family) -> float:
    from pounce.jax import JaxProblem

    def rows(x: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.hstack(family.equality(x, p, jnp) + family.inequality(x, p, jnp))

    example = jnp.asarray(family.parameters[0])
    count, equalities = (
        len(rows(family.x0, example)),
        jnp.hstack(family.equality(family.x0, example, jnp)).size,
    )
    problem = JaxProblem(
        f=lambda x, p: family.objective(x, p, jnp),
        g=rows,
        n=len(family.x0),
        m=count,
        p_example=example,
        lb=family.lower,
        ub=family.upper,
        cl=np.where(np.arange(count) < equalities, 0, -np.inf),
        cu=np.zeros(count),
        options={"print_level": 0},
    )
    batch, start = jnp.asarray(family.parameters[:_PEER_SAMPLE]), jnp.asarray(family.x0)
    return (
        harness.timed(lambda: problem.batched_solve(batch, start), 2, time.process_time)[1]
        / _PEER_SAMPLE
    )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def measure(name: str) -> Row:
        family = FAMILIES[name]()
        peers = {} if options.no_peers else {"ipopt": ipopt(family)}
        if peers and not harness.leaves_out("POUNCE"):
            peers["pounce"] = pounce(family)
        row = peers | ours(family)
        return row if harness.leaves_out("warm starts and gradients") else row | extras(family)

    for row in harness.collect(f"batch_{jax.default_backend()}", FAMILIES, measure, options):
        print(row.pop("name"))
        for key, value in row.items():
            ratio = f"  ({value / row['seconds']:.1f} times ours)" * (key in ("ipopt", "pounce"))
            print(f"  {key:22}{value:.4g}{ratio}")


if __name__ == "__main__":
    main()
