"""Problems in stages take the banded path, and agree with the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.vehicles import VEHICLES
from jaxcon import PrimalDual, Problem, Status, minimize
from tests.problems import close, lowers_for_cuda_without_callbacks, scan

STAGES = 16
FIRST = np.array([[1.0, 0.0], [np.nan, 0.0], [-0.5, 0.4], [0.3, 0.9], [0.8, -0.2]])


def pendulum(first, weight=0.1):
    """Collocation with a free final time, a budget, a rate cost, path rows and a repeated end."""

    def rates(x, u):
        return jnp.stack([x[:, 1], u - jnp.sin(x[:, 0])], axis=1)

    def equality(z):
        x = jnp.vstack([first, z["x"]])
        mean = rates((x[1:] + x[:-1]) / 2, z["u"])
        return {"steps": jnp.diff(x, axis=0) - z["time"] / STAGES * mean, "end": [x[-1], x[-1, 0]]}

    zeros = jnp.zeros((STAGES, 2), first.dtype)
    return dict(
        objective=lambda z: z["time"] + weight * jnp.sum(jnp.diff(z["u"]) ** 2),
        x0={"u": zeros[:, 0], "time": zeros[0, 0] + 2, "x": zeros},
        equality=equality,
        inequality=lambda z: [z["x"][:, 1] ** 2 - 0.85, jnp.mean(z["u"] ** 2) - 0.5],
        bounds=({"u": -1, "time": 0.1, "x": None}, {"u": 1, "time": 10, "x": None}),
    )


def gradients(storage, first, **options):
    def loss(weight, first):
        solver = PrimalDual(linear_solver=storage)
        solution = minimize(**pendulum(first, weight), solver=solver, **options)
        return solution.x["time"] + solution.x["x"][3].sum(), solution

    batch = jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0))
    return batch, (first.dtype.type(0.1), first)


@pytest.fixture(scope="module")
def dense():
    function, inputs = gradients("dense", FIRST)
    return function(*inputs)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-5), (np.float32, 2e-2)])
def test_a_batch_and_its_derivatives_agree_with_dense_ones(dense, dtype, accuracy):
    with jax.enable_x64(dtype == np.float64):
        function, inputs = gradients("auto", FIRST.astype(dtype), chunk_size=3)
        slopes, batch = (jax.jit(function) if dtype == np.float32 else function)(*inputs)
        assert lowers_for_cuda_without_callbacks(function, *inputs)
    assert batch.status[1] == Status.NON_FINITE and batch.success.sum() == 4
    for ours, theirs in zip(
        *map(jax.tree.leaves, [(slopes, batch.x), (dense[0], dense[1].x)]), strict=True
    ):
        close(ours, theirs, rtol=accuracy, atol=accuracy)


def test_the_stages_and_the_border_are_found():
    found = PrimalDual().structure(Problem(**pendulum(FIRST[0])))
    assert (found.storage, found.derivatives, found.border) == ("banded", "elements", (1, 1))
    assert found.block_size <= 6


def test_the_work_for_a_stage_does_not_grow_with_the_horizon():
    short, long = (
        PrimalDual()._flatten(Problem(**VEHICLES["cartpole"].regulator(n, jnp.zeros(4)))).sparsity
        for n in (20, 200)
    )
    assert long.elements.cost <= 11 * short.elements.cost
    assert long.ordering.cost <= 11 * short.ordering.cost


def test_a_closed_loop_from_shifted_warm_starts():
    vehicle, first = VEHICLES["cartpole"], jnp.array([0.5, 0.2, 0.0, 0.0])

    def step(carry, _):
        state, earlier = carry
        plan = vehicle.solve(30, state, warm_start=earlier.shifted(30))
        return (vehicle.advance(jnp, state, plan.x["u"][0]), plan), (plan.success, plan.steps)

    cold = vehicle.solve(30, first)
    (state, _), (success, steps) = scan(step, (first, cold), length=40)
    assert success.all() and steps.mean() < 0.7 * cold.steps and abs(state[1]) < 0.1
    close(cold.shifted(30).multipliers.equality[:-1], cold.multipliers.equality[1:])
    with pytest.raises(ValueError, match="7 stages"):
        cold.shifted(7)
