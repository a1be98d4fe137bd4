"""Sets of matrices with limits on their spectra, held by projection."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, Scalar, epsilon, largest, ratio
from jaxcon._linalg.singular_values import clip_singular_values, positive_part
from jaxcon._problem.bounds import compact
from jaxcon._problem.layout import broadcast_prefix
from jaxcon._problem.regularizer import AbstractRegularizer

# A point within this power of epsilon of a set counts as inside, since a solver's normal steps
# and their rounding follow the projection. The test of stationarity holds it more tightly.
_SLACK_POWER = 1 / 3


class _SpectralSet(AbstractRegularizer):
    """A limit on the spectrum of each chosen matrix, with leading axes as a stack of matrices."""

    @abc.abstractmethod
    def _limits(self, x: PyTree) -> list[Array | None]: ...

    @abc.abstractmethod
    def _project(self, matrix: Array, limit: Array) -> Array: ...

    def value(self, x: PyTree) -> Array:
        """Zero inside the set, and infinite outside."""
        x = jax.lax.stop_gradient(x)
        pairs = zip(*map(jax.tree.leaves, (x, self.prox(x, 1.0))), strict=True)
        share = jnp.stack([ratio(largest(jnp.abs(a - b)), largest(jnp.abs(a))) for a, b in pairs])
        return jnp.where(share > epsilon(share) ** _SLACK_POWER, jnp.inf, 0 * share).max()

    def prox(self, x: PyTree, step_size: Scalar) -> PyTree:
        """The nearest point of the set."""
        leaves, structure = jax.tree.flatten(x)
        each = jnp.vectorize(self._project, excluded={1}, signature="(m,n)->(m,n)")
        pairs = zip(leaves, self._limits(x), strict=True)
        return structure.unflatten(a if limit is None else each(a, limit) for a, limit in pairs)

    def _couples(self, x: PyTree) -> list[bool]:
        return [limit is not None for limit in self._limits(x)]

    def _read(self, given: PyTree, name: str, above: float) -> PyTree:
        def read(leaf: PyTree) -> PyTree:
            if isinstance(leaf, jax.core.Tracer) and leaf.size == 1:
                return leaf
            if np.size(leaf) != 1 or not above < np.asarray(leaf, float) < np.inf:
                raise ValueError(
                    f"{type(self).__name__}'s `{name}` must hold {'positive, ' * (above == 0)}"
                    f"finite scalars, not {leaf}. None leaves a part free."
                )
            return np.asarray(leaf, float)

        return jax.tree.map(read, given)

    def _spread(self, given: PyTree, name: str, x: PyTree) -> list[Array | None]:
        kind, trees = type(self).__name__, (given, jax.tree.map(lambda _: 1.0, given))
        both = (map(compact, broadcast_prefix(t, x, 0.0, f"{kind}'s `{name}`")) for t in trees)
        limits = [
            jnp.asarray(limit, a.real.dtype).max() if a.ndim > 1 and a.size and mark.any() else None
            for a, limit, mark in zip(jax.tree.leaves(x), *both, strict=True)
        ]
        if all(limit is None for limit in limits):
            raise ValueError(f"{kind} found no matrix. For a vector, use `norm_excess`.")
        return limits


class SpectralBall(_SpectralSet):
    """The constraint ‖W‖₂ ≤ radius on each matrix in x. Pass it as `regularizer=`.

    Under such a cap several singular values usually tie, where the norm has no derivative. So the
    cap is no row of `inequality`: each step clips the singular values, at the cost of an SVD. It
    has no multiplier, and adds nothing to the objective or the reported violation.

    Args:
        radius: A positive scalar, or a pytree (or a prefix of one) of them like x. None leaves a
            part free, as vectors and scalars always are. Leading axes make a stack of matrices.
    """

    radius: PyTree

    def __init__(self, radius: PyTree = 1.0) -> None:
        self.radius = self._read(radius, "radius", 0)

    def _limits(self, x: PyTree) -> list[Array | None]:
        return self._spread(self.radius, "radius", x)

    def _project(self, matrix: Array, limit: Array) -> Array:
        return clip_singular_values(matrix, limit)


class PositiveSemidefinite(_SpectralSet):
    """The constraint that each matrix in x is symmetric, or Hermitian, with no eigenvalue below
    `floor`. Pass it as `regularizer=`. As with `SpectralBall`, each step clips the spectrum.

    Args:
        floor: A scalar, or a pytree (or a prefix of one) of them like x. None leaves a part free,
            as vectors and scalars always are. Leading axes make a stack of matrices.

    Example:
        >>> point = jnp.array([[1.0, 2.0], [2.0, 1.0]])
        >>> print(jaxcon.project(point, regularizer=jaxcon.PositiveSemidefinite()).x[0].round(3))
        [1.5 1.5]
    """

    floor: PyTree
    _takes_complex = True

    def __init__(self, floor: PyTree = 0.0) -> None:
        self.floor = self._read(floor, "floor", -np.inf)

    def _limits(self, x: PyTree) -> list[Array | None]:
        return self._spread(self.floor, "floor", x)

    def _project(self, matrix: Array, limit: Array) -> Array:
        if len(matrix) != len(matrix.T):
            raise ValueError(f"A matrix of shape {matrix.shape} is not square. Give it no `floor`.")
        shift = limit.astype(matrix.dtype) * jnp.eye(len(matrix), dtype=matrix.dtype)
        return shift + positive_part((matrix + matrix.conj().T) / 2 - shift)
