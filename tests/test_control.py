"""Problems in stages take the banded path, and agree with the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.control.vehicles import VEHICLES
from jaxcon import PrimalDual, Problem, Status, minimize, target_platform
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


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-5), (np.float32, 2e-2)])
def test_a_batch_and_its_derivatives_agree_with_dense_ones(dense, dtype, accuracy, platform):
    with jax.enable_x64(dtype == np.float64), target_platform(platform):
        function, inputs = gradients("banded", FIRST.astype(dtype), chunk_size=3)
        is_jitted = (dtype, platform) == (np.float32, "cpu")
        slopes, batch = (jax.jit(function) if is_jitted else function)(*inputs)
        if (dtype, platform) == (np.float32, "gpu"):
            assert lowers_for_cuda_without_callbacks(function, *inputs)
    assert batch.status[1] == Status.NON_FINITE and batch.success.sum() == 4
    for ours, theirs in zip(
        *map(jax.tree.leaves, [(slopes, batch.x), (dense[0], dense[1].x)]), strict=True
    ):
        close(ours, theirs, rtol=accuracy, atol=accuracy)


def test_a_batch_that_is_differentiated_in_chunks_has_the_same_derivatives(dense):
    function, inputs = gradients("banded", np.resize(FIRST, (131, 2)), compile=False)
    for ours, theirs in zip(function(*inputs)[0], dense[0], strict=True):
        close(ours, np.resize(theirs, ours.shape), rtol=1e-5, atol=1e-5)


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


def test_an_accelerator_gets_blocks_of_logarithmic_depth():
    def structure(stages):
        return PrimalDual().structure(
            Problem(**VEHICLES["cartpole"].regulator(stages, jnp.zeros(4)))
        )

    with target_platform("gpu"):
        short, long = structure(32), structure(256)
    assert (short.storage, short.derivatives) == ("banded", "coloured")
    assert long.levels == short.levels + 3 and long.colours == short.colours
    assert (structure(32).derivatives, structure(32).levels) == ("elements", None)
    with pytest.raises(ValueError, match="'a100'"):
        target_platform("a100")


def test_a_while_loop_in_each_stage_keeps_the_band():
    def implicit_step(x, u):
        def update(y):
            return x + 0.1 * jnp.stack([y[1], u - jnp.sin(y[0])])

        return jax.lax.while_loop(lambda y: jnp.sum((update(y) - y) ** 2) > 1e-28, update, x)

    def problem(first, through_loop):
        def defects(z):
            x, earlier = z["x"], jnp.vstack([first, z["x"][:-1]])
            if through_loop:
                return x - jax.vmap(implicit_step)(earlier, z["u"])
            return x - earlier - 0.1 * jnp.stack([x[:, 1], z["u"] - jnp.sin(x[:, 0])], axis=1)

        x0 = {"x": np.full((STAGES, 2), 0.1), "u": np.zeros(STAGES)}
        return dict(
            objective=lambda z: jnp.sum(z["x"] ** 2) + z["u"] @ z["u"], x0=x0, equality=defects
        )

    found = PrimalDual().structure(Problem(**problem(FIRST[0], True)))
    assert (found.storage, found.derivatives) == (
        "banded",
        "coloured",
    ) and "`while`" in found.reason
    ours, theirs = (
        jax.value_and_grad(lambda p, flag=flag: minimize(**problem(p, flag)).x["u"][0])(FIRST[0])
        for flag in (True, False)
    )
    close(np.hstack(ours), np.hstack(theirs), atol=1e-7)


def test_a_long_body_among_obstacles_does_not_crawl():
    """Its rows have kinks that do no harm, and tangents that keep each step short."""
    discs = np.c_[np.linspace(1.5, 8.5, 6), np.random.default_rng(8).uniform(-0.8, 0.8, 6)]
    goal, stages = np.array([10.0, 0, 0, 0]), 100

    def defects(z):
        x, u = jnp.vstack([jnp.zeros(4), z["x"][:-1]]).T, z["u"].T
        rates = jnp.stack([x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), x[3] * u[0], u[1]])
        return z["x"] - (x + 0.1 * rates).T, z["x"][-1] - goal

    def overlaps(x):
        heading, offsets = jnp.stack([jnp.cos(x[2]), jnp.sin(x[2])]), discs - x[:2]
        along = jnp.clip(offsets @ heading, -0.4, 0.4)
        return 0.25 - jnp.sum((offsets - along[:, None] * heading) ** 2, axis=1)

    x0 = {"x": np.linspace(0 * goal, goal, stages), "u": np.zeros((stages, 2))}
    found = minimize(
        lambda z: jnp.sum(z["u"] ** 2), x0, (), defects, lambda z: jax.vmap(overlaps)(z["x"])
    )
    assert found.success and found.steps < 80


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
