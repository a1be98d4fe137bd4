"""Projecting in the norm in which Adam or AdaGrad descends.

A Euclidean projection of Adam's update moves most the parameters that Adam moves least, since the
loss is steep in them. In the variables x / D, with D⁻⁴ an estimate of Adam's second moment, both
agree. For a matrix, the estimate is a column times a row, so that a factored Jacobian stays one.
"""

import jax
import jax.numpy as jnp
import lineax as lx
import optax
from jax import Array

from jaxcon._arrays import PyTree, nodes_of, ratio
from jaxcon._linalg.factored import FactoredRows, Outer, entries
from jaxcon._problem.box import Prox
from jaxcon._problem.layout import Layout
from jaxcon._steps.adagrad import ScaleByAdaGradState
from jaxcon.optim._exact.projector import Projector

# Second moments count as at least this share of their mean, so that idle units take no long steps.
_LEAST_MOMENT = 1e-4


def second_moments(inner_state: PyTree, x: PyTree) -> PyTree:
    """Adam's or componentwise AdaGrad's. None unless one of them acts on all of x."""
    found = [state.nu for state in nodes_of(optax.ScaleByAdamState, inner_state)]
    found += [
        s.accumulator for s in nodes_of(ScaleByAdaGradState, inner_state) if s.momentum is not None
    ]
    return found[0] if len(found) == 1 and Layout.of(found[0]) == Layout.of(x) else None


def moment_scales(squares: PyTree) -> list[Array | Outer]:
    """D for each leaf, with a mean square of 1."""
    moments = jax.tree.leaves(squares)
    size = sum(a.size for a in moments)
    mean = jnp.stack([a.sum() for a in moments]).sum() / size

    def of_leaf(moment: Array) -> Array | Outer:
        moment = ratio(moment, mean) + _LEAST_MOMENT
        if moment.ndim != 2:
            return moment**-0.25
        return Outer(
            moment.mean(1)[None] ** -0.25, ratio(moment.mean(), moment.mean(0))[None] ** 0.25
        )

    scales = list(map(of_leaf, moments))
    typical = jnp.sqrt(sum(jnp.sum(entries(a) ** 2) for a in scales) / size)
    return [
        a._replace(left=a.left / typical) if isinstance(a, Outer) else a / typical for a in scales
    ]


class ScaledProjector(Projector):
    """A `Projector` in the norm ‖d / D‖, for steps with no prox."""

    def __init__(
        self,
        jacobian: FactoredRows,
        num_equalities: int,
        solver: lx.AbstractLinearSolver | None,
        scales: list[Array | Outer],
    ) -> None:
        super().__init__(jacobian.scaled(scales), num_equalities, solver)
        self.scales = jax.tree.unflatten(jacobian.structure, map(entries, scales))

    def __call__(
        self, wanted: PyTree, target: Array, guess: Array | None = None, prox: Prox | None = None
    ) -> tuple[PyTree, Array]:
        assert prox is None
        step, multipliers = super().__call__(self._over(wanted), target, guess)
        return self._times(step), multipliers

    def projected_gradient(
        self, gradient: PyTree, room: Array, guess: Array
    ) -> tuple[PyTree, Array]:
        projected, multipliers = super().projected_gradient(self._times(gradient), room, guess)
        return self._over(projected), multipliers

    def _times(self, tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.multiply, tree, self.scales)

    def _over(self, tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.divide, tree, self.scales)
