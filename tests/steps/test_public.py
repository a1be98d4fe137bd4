"""`jaxcon.steps` and `optim.compose`, against formulas in NumPy and against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize

import jaxcon
from jaxcon import optim, steps
from tests.problems import close, scan
from tests.test_docs import ROOT, blocks


def published_iterates(x, gradient, constraints, jacobian, count):
    """Algorithm 2.1 of Gratton and Toint, with their constants."""
    total = 0.0
    for _ in range(count):
        c, rows = constraints(x), jacobian(x)
        basis = scipy.linalg.null_space(rows)
        g = basis @ (basis.T @ gradient(x))
        size = 2 / np.sqrt(total + g @ g + 1e-5)
        if np.linalg.norm(c) <= 0.01 * size * np.linalg.norm(g):
            x, total = x - size * g, total + g @ g
        else:
            s = -rows.T @ np.linalg.solve(rows @ rows.T + 1e-5 * np.eye(len(c)), c)
            s *= min(1, 1e3 * np.linalg.norm(rows.T @ c) / np.linalg.norm(s))
            while np.sum(constraints(x + s) ** 2) > c @ c + 2e-4 * c @ rows @ s:
                s /= 2
            x = x + s
        yield x


def test_the_manuals_adswitch_follows_the_paper_to_rounding():
    page = {}
    exec(blocks(ROOT / "docs" / "steps.md")[0].split("\n\n\ndef constraints")[0], page)
    random = np.random.default_rng(0)
    forms, centre = random.normal(size=(2, 5, 5)), random.normal(size=5)
    forms, starts = forms + forms.transpose(0, 2, 1), random.normal(size=(4, 5))
    gradient, constraints = (lambda x: x - centre), (lambda x: (x @ forms) @ x - 1)
    tx = page["adswitch"](constraints, steps.scale_by_adagrad_norm())

    def step(carry, _):
        update, state = tx.update(gradient(carry[0]), carry[1], carry[0])
        return (carry[0] + update, state), carry[0] + update

    paths = jax.jit(jax.vmap(lambda x: jax.lax.scan(step, (x, tx.init(x)), length=40)[1]))(starts)
    for start, path in zip(starts, paths, strict=True):
        expected = published_iterates(start, gradient, constraints, lambda x: 2 * forms @ x, 40)
        close(path, list(expected), atol=1e-11)


def test_projections_of_a_pytree_with_a_repeated_row():
    x, gradient = {"a": jnp.array([1.0, 2]), "b": 3.0}, {"a": jnp.array([1.0, 0]), "b": 2.0}
    rows = steps.linearize(lambda x, k: [x["a"].sum() + k * x["b"]] * 2, jax.device_put(x), 2.0)
    projected, multipliers = steps.project_on_tangent(rows, jax.device_put(gradient))
    close(np.hstack(jax.tree.leaves(projected)), np.array([1, 0, 2]) - np.array([5, 5, 10]) / 6)
    close([*rows.constraints, multipliers.sum()], [9, 9, -5 / 6])


def test_the_proximal_step_solves_its_subproblem():
    random = np.random.default_rng(1)
    matrix, (x, wanted, normal) = random.normal(size=(2, 8)), random.normal(size=(3, 8))
    rows = steps.linearize(lambda x: matrix @ x, jnp.asarray(x))
    step = steps.proximal_step(rows, x, wanted, lambda z: jaxcon.L1(1.0).prox(z, 1.0), normal)[0]
    split = np.hstack([np.eye(8), -np.eye(8)])  # x + d, as a difference of nonnegative parts.
    best = scipy.optimize.minimize(
        lambda z: np.sum((split @ z - x - wanted) ** 2) / 2 + z.sum(),
        np.zeros(16),
        bounds=[(0, None)] * 16,
        constraints={"type": "eq", "fun": lambda z: matrix @ (split @ z - x - normal)},
        tol=1e-14,
    )
    close(x + step, split @ best.x, atol=1e-6)
    assert np.array_equal(x + step == 0, abs(split @ best.x) < 1e-6) and (x + step == 0).any()


def path(tx, count=300):
    def step(carry, _):
        update, state = tx.update(carry[0] - jnp.array([3, 4]), carry[1], carry[0])
        return (carry[0] + update, state), carry[0]

    return scan(step, (jnp.array([2.0, 0]), tx.init(jnp.zeros(2))), length=count)[1]


def circle(x):
    return x @ x - 1


def test_a_composition_with_a_normal_step_of_ones_own():
    def half_newton(constraints, x, rows):
        row = rows.jacobian.rmatvec(jnp.ones(1))
        return -rows.constraints[0] * row / (2 * row @ row)

    switch = functools.partial(steps.switch, ratio=1.0)
    found = path(optim.compose(optax.sgd(0.05), half_newton, switch, equality=circle))
    close([found[1], found[-1]], [[1.625, 0], [0.6, 0.8]], atol=1e-3)


def test_a_variant_is_chosen_by_name():
    training = path(optim.adic(circle, variant="training"), 20)
    close(training, path(optim.adic(circle, regularizer=jaxcon.L1(0.0)), 20), atol=1e-4)
    assert abs(training - path(optim.adic(circle, variant="published"), 20)).max() > 0.1
    with pytest.raises(ValueError, match="published variant takes no"):
        optim.adic(circle, regularizer=jaxcon.L1(0.0), variant="published")


def test_the_plan_names_each_holder():
    params = {"q": jnp.eye(3), "w": jnp.ones(3)}
    tx = optim.constrain(
        optax.sgd(0.1),
        {"frame": lambda p: optim.orthogonality(p["q"]), "norm": lambda p: circle(p["w"])},
        terms=optim.Terms(inequality={"cost": jnp.zeros(2)}),
    )
    lines = optim.plan(tx, params).splitlines()
    assert [line.split()[3].rstrip(":") for line in lines] == ["closed", "disjoint", "minibatch"]
    with pytest.raises(TypeError, match="optimizer itself"):
        optim.plan(optax.chain(tx), params)


def test_parts_of_the_wrong_kind_are_named():
    for keyword in ("tangential", "normal", "switch"):
        with pytest.raises(TypeError, match=f"`{keyword}` must be"):
            optim.compose(**{"tangential": optax.sgd(0.1), keyword: 0.1}, equality=circle)
