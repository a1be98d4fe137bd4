"""A cap on spectral norms, held by projection."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, Scalar, epsilon
from jaxcon._linalg.singular_values import clip_singular_values
from jaxcon._problem.bounds import compact
from jaxcon._problem.layout import broadcast_prefix
from jaxcon._problem.regularizer import AbstractRegularizer

# A norm within this power of epsilon of the radius counts as inside, since a solver's normal steps
# and their rounding follow the projection. The test of stationarity holds it more tightly.
_SLACK_POWER = 1 / 3


class SpectralBall(AbstractRegularizer):
    """The constraint ‖W‖₂ ≤ radius on each matrix in x. Pass it as `regularizer=`.

    Under such a cap several singular values usually tie, where the norm has no derivative. So the
    cap is no row of `inequality`: each step clips the singular values, at the cost of an SVD. It
    has no multiplier, and adds nothing to the objective or the reported violation.

    Args:
        radius: A positive scalar, or a pytree (or a prefix of one) of them like x. None leaves a
            part free. Vectors and scalars, such as biases, are always free.
    """

    radius: PyTree

    def __init__(self, radius: PyTree = 1.0) -> None:
        def read(leaf: PyTree) -> PyTree:
            if isinstance(leaf, jax.core.Tracer) and leaf.size == 1:
                return leaf
            if np.size(leaf) != 1 or not 0 < np.asarray(leaf, float) < np.inf:
                raise ValueError(
                    f"SpectralBall's `radius` must hold positive, finite scalars, not {leaf}. "
                    "None leaves a part free."
                )
            return np.asarray(leaf, float)

        self.radius = jax.tree.map(read, radius)

    def _radii(self, x: PyTree) -> list[Array | None]:
        def per_leaf(tree: PyTree) -> list[Array]:
            return list(map(compact, broadcast_prefix(tree, x, 0.0, "SpectralBall's `radius`")))

        given = per_leaf(jax.tree.map(lambda _: 1.0, self.radius))
        radii: list[Array | None] = []
        for leaf, radius, mark in zip(
            jax.tree.leaves(x), per_leaf(self.radius), given, strict=True
        ):
            capped = leaf.ndim > 1 and leaf.size > 0 and mark.any()
            if capped and leaf.ndim > 2:
                raise ValueError(
                    f"SpectralBall needs matrices, but a leaf has shape {leaf.shape}. Give it a "
                    "radius of None, or store it as a matrix and reshape it where it is used."
                )
            radii.append(jnp.asarray(radius, leaf.dtype).max() if capped else None)
        if all(radius is None for radius in radii):
            raise ValueError(
                "SpectralBall found no matrix to cap. For a vector, use `norm_excess`."
            )
        return radii

    def value(self, x: PyTree) -> Array:
        """Zero inside the ball, and infinite outside."""
        pairs = zip(jax.tree.leaves(jax.lax.stop_gradient(x)), self._radii(x), strict=True)
        share = jnp.stack([jnp.linalg.norm(w, 2) / r for w, r in pairs if r is not None]).max()
        return jnp.where(share > 1 + epsilon(share) ** _SLACK_POWER, jnp.inf, jnp.zeros_like(share))

    def prox(self, x: PyTree, step_size: Scalar) -> PyTree:
        """The nearest point of the ball. A matrix inside is returned as it is."""
        leaves, structure = jax.tree.flatten(x)
        pairs = zip(leaves, self._radii(x), strict=True)
        clipped = [w if r is None else clip_singular_values(w, r) for w, r in pairs]
        return jax.tree.unflatten(structure, clipped)

    def _couples(self, x: PyTree) -> list[bool]:
        return [radius is not None for radius in self._radii(x)]
