"""Constraints on hard decisions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim
from tests.optim.minibatches import adam, constrain, normal, one_pass
from tests.problems import close

pytestmark = pytest.mark.usefixtures("float32")
LOGITS, LABELS = np.float32([2, -1, 0.5, -3, 1]), np.int32([1, 1, 0, 0, 0])


@pytest.mark.parametrize(
    ("rate", "value", "signs"),
    [
        (optim.false_positive_rate, 2 / 3, [0, 0, 1, 1, 1]),
        (optim.recall, 1 / 2, [1, 1, 0, 0, 0]),
        (optim.churn, 3 / 5, [-1, -1, 1, 1, 1]),
    ],
)
def test_values_are_counted_and_directions_are_smooth(rate, value, signs):
    for labels in (LABELS, LABELS > 0, 2.0 * LABELS - 1):
        found, gradient = jax.value_and_grad(rate)(LOGITS, labels)
        close(found, value, rtol=1e-6)
        assert np.sign(gradient).tolist() == signs
    with pytest.raises(ValueError, match="one shape"):
        rate(LOGITS[:, None], LABELS)


def test_a_rate_of_no_examples_is_left_out():
    found, gradient = jax.value_and_grad(optim.recall)(LOGITS, 0 * LABELS)
    assert np.isnan(found) and not gradient.any()


def test_the_measured_rate_is_held_and_not_its_surrogate():
    labels = normal(1500, 128, seed=1) > 0
    features = normal(1500, 128) + 2 * labels

    def terms(w, batch):
        logits = w[0] * batch[0] + w[1]
        loss = optax.sigmoid_binary_cross_entropy(logits, batch[1]).mean()
        return optim.Terms(loss, inequality=optim.false_positive_rate(logits, batch[1]) - 0.05)

    w = one_pass(constrain(adam(1500)), terms, jnp.zeros(2), (features, labels))[0]
    logits = (w[0] * features + w[1])[~labels]
    assert 0.043 < np.mean(logits > 0) < 0.051 and jax.nn.sigmoid(logits).mean() > 0.08


def test_precision_and_a_ratio_of_rates():
    for rate, value in ((optim.precision, 1 / 3), (optim.rate_ratio, 3 / 4)):
        found, gradient = jax.value_and_grad(rate)(LOGITS, LABELS)
        close(found, value, rtol=1e-6)
        assert np.sign(gradient).tolist() == [1, 1, -1, -1, -1]
        found, gradient = jax.value_and_grad(rate)(-abs(LOGITS), LABELS)
        assert np.isnan(found) and np.isfinite(gradient).all()


def test_smoothed_labels_count_by_their_side():
    close(jax.jit(optim.false_positive_rate)(LOGITS, 0.05 + 0.9 * LABELS), 2 / 3, rtol=1e-6)


@pytest.mark.parametrize("dtype", [bool, jnp.int8, jnp.bfloat16])
def test_a_gap_of_narrow_values(dtype):
    positive, group = normal(2, 1000) > 0
    expected = positive[group].mean() - positive[~group].mean()
    close(jax.jit(optim.group_gap)(jnp.asarray(positive, dtype), group), expected, atol=1e-6)
