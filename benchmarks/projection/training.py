"""A 200-200 network that ends in `project`, trained without labels to solve a family of problems.

Its loss is the objective at its output. On the test inputs it is compared with the published mean
optimum for DC3's problem, and with IPOPT from zero for the family with quadratic equalities.
"""

import time
from typing import Any

import casadi
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxcon
from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.projection.problems import DC3, DC3_OPTIMUM, NUM_TEST, Curved, curved, dc3

_VIOLATION = 1e-6
# Each family, with its batch size and its number of steps.
RUNS = {"dc3": (dc3, 100, 3000), "curved": (curved, 32, 2000)}
_LEARNING_RATE = 2e-3


def ipopt_optima(family: Curved, inputs: np.ndarray) -> np.ndarray:
    flat = family.flat
    y, x = casadi.MX.sym("y", len(flat.q)), casadi.MX.sym("x", len(flat.A))
    images = casadi.reshape(casadi.mtimes(np.vstack(family.Q), y), len(flat.q), len(flat.A))
    rows = casadi.mtimes(flat.A + images.T / 2, y) - x, casadi.mtimes(flat.G, y) - flat.h
    objective = casadi.sum1(flat.q * y**2 / 2 + flat.p * casadi.sin(y))
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    problem = {"x": y, "p": x, "f": objective, "g": casadi.vertcat(*rows)}
    solver = casadi.nlpsol("curved", "ipopt", problem, quiet)
    lowest = np.r_[np.zeros(len(flat.A)), np.full(len(flat.G), -np.inf)]

    def optimum(given: np.ndarray) -> float:
        value = float(solver(p=given, lbg=lowest, ubg=0)["f"])
        return value if solver.stats()["success"] else np.nan

    return np.array(list(map(optimum, inputs)))


def train(family: DC3 | Curved, batch: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The network's outputs on the test inputs, and whether each projection succeeded."""
    inputs, size = family.inputs, (family.flat if isinstance(family, Curved) else family).q.size
    network = eqx.nn.MLP(inputs.shape[1], size, 200, 2, key=jax.random.key(0))
    tx = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))

    def loss(network: eqx.nn.MLP, x: Array) -> tuple[Array, tuple[Array, Array]]:
        def layer(x: Array) -> jaxcon.Solution:
            return jaxcon.project(network(x), (x,), family.equality, family.inequality)

        found = jax.vmap(layer)(x)
        return jnp.mean(jax.vmap(family.objective)(found.x)), (found.x, found.success)

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: Any, x: Array) -> tuple[eqx.nn.MLP, Any, Any]:
        gradient, outputs = eqx.filter_grad(loss, has_aux=True)(network, x)
        updates, state = tx.update(gradient, state)
        return eqx.apply_updates(network, updates), state, outputs

    state, random = tx.init(eqx.filter(network, eqx.is_array)), np.random.default_rng(0)
    for _ in range(steps):
        rows = random.integers(len(inputs) - 2 * NUM_TEST, size=batch)
        network, state, _ = step(network, state, inputs[rows])
    # The step's program gives the outputs too. The update that it proposes is dropped.
    test = np.resize(inputs[-NUM_TEST:], (-(-NUM_TEST // batch), batch, inputs.shape[1]))
    outputs, successes = zip(*(step(network, state, x)[2] for x in test), strict=True)
    return np.concatenate(outputs)[:NUM_TEST], np.concatenate(successes)[:NUM_TEST]


def measure(name: str) -> Row:
    build, batch, steps = RUNS[name]
    steps = sized(steps, 2)
    family, start = build(), time.process_time()
    outputs, successes = train(family, batch, steps)
    seconds, test = time.process_time() - start, family.inputs[-NUM_TEST:]
    rows = [
        np.r_[np.abs(family.equality(y, x)), family.inequality(y)]
        for y, x in zip(outputs, test, strict=True)
    ]
    violations, values = np.max(rows, axis=1), jax.vmap(family.objective)(outputs)
    optima = ipopt_optima(family, test) if isinstance(family, Curved) else np.array(DC3_OPTIMUM)
    return {
        "seconds": seconds,
        "objective": np.mean(values),
        "optimum": np.mean(optima),
        "gap": (np.mean(values) - np.mean(optima)) / np.abs(np.mean(optima)),
        "succeeded": np.sum(successes),
        "feasible": np.sum(violations <= _VIOLATION),
        "violation": np.max(violations),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(RUNS))
    options = parser.parse_args()
    for row in harness.collect("projection_training", options.names, measure, options):
        print(row)
