"""Solve a nonlinear program, then train a network under hard constraints beside a penalty."""

import dataclasses

import jax
import jax.numpy as jnp

from benchmarks.batch_problems import hs71
from benchmarks.harness import timed
from benchmarks.training.loop import trainer
from benchmarks.training.pinns import poisson


def main() -> None:
    print("Hock-Schittkowski 71: four variables, an equality, an inequality and bounds")
    print(hs71(1).solve(jnp.array([40.0, 25.0])))

    task = dataclasses.replace(poisson(), steps=2000)
    print(f"\nPoisson's equation by a network with 32 boundary conditions, {task.steps} steps")
    print(f"{'':26}{'boundary violation':>20}{'solution error':>16}{'seconds':>9}")
    for label, method in (
        ("hard constraints, untuned", "constrain"),
        ("penalty of weight 10", "lagrangian"),
    ):
        params, seconds = timed(lambda method=method: trainer(task, method)(0, 0.0, 10.0))
        scores = jax.jit(task.score)(params)
        print(f"{label:26}{scores['violation']:20.1e}{scores['error']:16.1e}{seconds:9.0f}")


if __name__ == "__main__":
    main()
