"""Families of problems for `project`. Each has one member for each row of its `inputs`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.harness import sized

# The last rows of the inputs. As many before them are held out for validation.
NUM_TEST = sized(833, 2)
DC3_OPTIMUM = -11.59225  # The mean over the test rows.


class DC3(NamedTuple):
    """Minimise ½ Σ q y² + p · sin y subject to A y = x and G y ≤ h, for an input x.

    It is the non-convex problem of Donti, Rolnick and Kolter, "DC3: A learning method for
    optimization with hard constraints", drawn with their seed.
    """

    q: np.ndarray
    p: np.ndarray
    A: np.ndarray
    G: np.ndarray
    h: np.ndarray
    inputs: np.ndarray

    def objective(self, y: Array, x: Any = None) -> Array:
        return jnp.sum(self.q * y**2 / 2 + self.p * jnp.sin(y))

    def equality(self, y: Array, x: Array) -> Array:
        return self.A @ y - x

    def inequality(self, y: Array, x: Any = None) -> Array:
        return self.G @ y - self.h


def dc3(size: int = 100, equalities: int = 50, inequalities: int = 50, dtype: Any = float) -> DC3:
    """With the default sizes, the paper's standard problem."""
    size, equalities, inequalities = sized((size, equalities, inequalities), (4, 2, 2))
    random = np.random.RandomState(17)
    q, p = random.random_sample(size), random.random_sample(size)
    A = random.normal(size=(equalities, size))
    inputs = random.uniform(-1, 1, (10_000, equalities))
    G = random.normal(size=(inequalities, size))
    h = np.abs(G @ np.linalg.pinv(A)).sum(axis=1)
    return DC3(*(array.astype(dtype) for array in (q, p, A, G, h, inputs)))


class Curved(NamedTuple):
    """DC3's problem with the equalities A y + ½ yᵀ Q y = x, so its feasible set is not convex."""

    flat: DC3
    Q: np.ndarray  # A symmetric, indefinite matrix for each equality.

    @property
    def inputs(self) -> np.ndarray:
        return self.flat.inputs

    def objective(self, y: Array, x: Any = None) -> Array:
        return self.flat.objective(y)

    def equality(self, y: Array, x: Array) -> Array:
        return self.flat.equality(y, x) + self.Q @ y @ y / 2

    def inequality(self, y: Array, x: Any = None) -> Array:
        return self.flat.inequality(y)


def curved(size: int = 40, equalities: int = 20, inequalities: int = 20) -> Curved:
    """Where y has entries of size 1, the quadratic terms are about as large as the linear ones."""
    flat = dc3(size, equalities, inequalities)
    Q = np.random.default_rng(0).normal(size=(*flat.A.shape, len(flat.q)))
    return Curved(flat, (Q + Q.mT) / np.sqrt(2 * len(flat.q)))
