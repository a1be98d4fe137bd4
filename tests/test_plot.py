import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest

import jaxcon
from tests.optim.minibatches import constrain, one_pass
from tests.problems import close, nearest_on_sphere

matplotlib.use("Agg")


def labels(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_convergence_tells_the_steps_apart():
    problem = nearest_on_sphere([2.0, 1.0])
    solution = jaxcon.minimize(
        **problem, solver=jaxcon.ADSwitch.paper(), history=True, max_steps=200
    )
    axes = jaxcon.plot.convergence(solution)
    assert labels(axes) == ["violation", "stationarity", "tangential step", "normal step"]
    assert len(axes.lines[0].get_xdata()) == solution.steps + 1


def test_training_names_the_multipliers():
    tx = jaxcon.optim.lagrangian(optax.sgd(0.1), equality=lambda w: {"w": w})
    _, right = jaxcon.plot.training([jaxcon.optim.diagnostics(tx.init(jnp.ones(2)))] * 3)
    assert labels(right) == ["equality['w'][0]", "equality['w'][1]"]


def test_training_draws_each_minibatch_row_against_its_limit():
    def terms(w, x):
        return jaxcon.optim.Terms(w**2, inequality={"kl": x - 0.1})

    make, batches = constrain(optax.sgd(0.1)), jnp.full(5, 0.3)
    records = one_pass(make, terms, jnp.ones(()), batches, lambda _, s: jaxcon.optim.diagnostics(s))
    left, right = jaxcon.plot.training(records[2], limits={"kl": 0.1})
    close([line.get_ydata()[-1] for line in left.lines], [0.3, 0.1])
    assert labels(right) == ["inequality['kl']"]


def test_a_performance_profile():
    axes = jaxcon.plot.performance_profile({"a": [1, 4, np.nan], "b": [2, 1, np.inf]})
    close(axes.lines[0].get_xydata(), [[1, 1 / 3], [1, 1 / 3], [4, 2 / 3], [8, 2 / 3]])
    with pytest.raises(ValueError, match="positive"):
        jaxcon.plot.performance_profile({"a": [0]})
