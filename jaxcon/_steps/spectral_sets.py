"""Limits on the spectra of matrices, held by projections whose derivatives survive ties."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, Scalar, epsilon, largest, ratio
from jaxcon._linalg.matrix import product
from jaxcon._problem.bounds import compact
from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.layout import broadcast_prefix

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
        return jax.tree.unflatten(structure, [a if at is None else each(a, at) for a, at in pairs])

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
        >>> nearest = jaxcon.project(point, regularizer=jaxcon.PositiveSemidefinite())
        >>> print(f"{nearest.x[0, 1]:.3f}")
        1.500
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
        part = positive_part((matrix + matrix.conj().T) / 2 - shift)
        return shift + (part + part.conj().T) / 2  # Or rounding would make its diagonal complex.


@jax.custom_jvp
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return product(left * jnp.maximum(values - threshold, 0), right)


@shrink_singular_values.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By divided differences: JAX's rule for the SVD divides by the gaps between values."""
    (matrix, threshold), (change, threshold_change) = primals, tangents
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = (values >= threshold).astype(values.dtype)
    shrunk = kept * (values - threshold)
    rows, columns = product(left.T, change), product(change, right.T)
    core = product(rows, right.T)

    straddles = kept[:, None] != kept
    gaps = jnp.where(straddles, jnp.abs(values[:, None] - values), 0)
    symmetric = ratio(shrunk[:, None] + shrunk, gaps, kept)
    skew = ratio(shrunk[:, None] + shrunk, values[:, None] + values, kept)
    inner = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2
    inner -= jnp.diag(kept * threshold_change)
    gain = ratio(shrunk, values, kept)
    outside = (columns - product(left, core)) * gain + product(left, inner)
    beside = product(left * gain, rows - product(core, right))
    return shrink_singular_values(matrix, threshold), product(outside, right) + beside


@jax.custom_jvp
def clip_singular_values(matrix: Array, most: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return jnp.where(values[0] <= most, matrix, product(left * jnp.minimum(values, most), right))


@clip_singular_values.defjvp
def _clip_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By Moreau's identity, clipping and shrinking add up to the matrix."""
    return clip_singular_values(*primals), tangents[0] - _derivative(primals, tangents)[1]


@jax.custom_jvp
def positive_part(hermitian: Array) -> Array:
    values, vectors = jnp.linalg.eigh(hermitian)
    return product(vectors * jnp.maximum(values, 0).astype(vectors.dtype), vectors.conj().T)


@positive_part.defjvp
def _positive_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Daleckii and Krein's divided differences, which for max(0, ·) divide by no gap."""
    values, vectors = jnp.linalg.eigh(*primals)
    kept, sizes, back = jnp.maximum(values, 0), jnp.abs(values), vectors.conj().T
    shares = ratio(kept[:, None] + kept, sizes[:, None] + sizes).astype(vectors.dtype)
    core = shares * product(product(back, tangents[0]), vectors)
    return positive_part(*primals), product(product(vectors, core), back)
