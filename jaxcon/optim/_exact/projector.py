"""Projecting a training step: cheaply when the rows are few, and in the norm that Adam uses.

A Euclidean projection of Adam's update moves most the parameters that Adam moves least, since the
loss is steep in them. In the variables x / D, with D⁻⁴ an estimate of Adam's second moment, both
agree. For a matrix, the estimate is a column times a row, so that a factored Jacobian stays one.
"""

from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar, add, dot, nodes_of, norm, ratio, scale
from jaxcon._linalg.factored import FactoredRows, Outer, entries
from jaxcon._linalg.iterative import GivenSolver
from jaxcon._linalg.jacobian import DiagonalGram, DisjointRows, Gram, Jacobian, Stored, solved_by
from jaxcon._problem.box import Prox
from jaxcon._problem.flat import excess
from jaxcon._problem.layout import Layout
from jaxcon._steps.adagrad import ScaleByAdaGradState
from jaxcon._steps.projection import project

# Each row is softened by this share of its squared norm for each of up to this many rows. Boundary
# conditions give nearly dependent rows, and holding those exactly takes long steps that undo the
# training. The more rows, the more rounding in the Gram matrix too.
_SOFTNESS, _MOST_SOFTENING_ROWS = 1e-6, 32
# Each Newton step passes over the parameters several times, and the next update starts warm.
_MOST_NEWTON_STEPS = 8
# Second moments count as at least this share of their mean, so that idle units take no long steps.
_LEAST_MOMENT = 1e-4


class Projector:
    """`project` for one Jacobian, with its Gram matrix formed once.

    With no prox, the subproblem lives in the span of the rows, so it is solved there and the
    parameters are passed over only twice. `softness` is the least share of its squared norm by
    which a row is softened.
    """

    def __init__(
        self, jacobian: Jacobian, num_equalities: int, solver: GivenSolver, softness: Scalar = 0.0
    ) -> None:
        self.jacobian, self.num_equalities, self.solver = jacobian, num_equalities, solver
        self.gram: Gram | DiagonalGram | None = None
        if isinstance(jacobian, DisjointRows) and solver is None:
            self.gram = DiagonalGram(jacobian.squared_row_norms())
        elif isinstance(jacobian, Stored):
            self.gram = Gram(jacobian.gram())
        self.squares = (self.gram or jacobian).squared_row_norms()
        share = jnp.maximum(softness, _SOFTNESS * min(len(self.squares), _MOST_SOFTENING_ROWS))
        self.softness = share * jnp.where(self.squares > 0, self.squares, 1)
        self._project = partial(project, num_equalities=num_equalities, softness=self.softness)
        self.solve = None
        if isinstance(self.gram, Gram) and num_equalities == len(self.squares):
            every = jnp.ones(num_equalities, bool)
            self.solve = solved_by(self.gram, solver).gram_solver(self.softness, every)

    def multipliers(self, image: Array, target: Array, guess: Array | None) -> Array:
        """Those of projecting a step whose product with the Jacobian is `image`."""
        if self.solve is not None:
            return self.solve(image - target)
        if isinstance(self.gram, DiagonalGram):
            each = (image - target) / (self.squares + self.softness)
            return excess(each, self.num_equalities)
        assert self.gram is not None
        gram, zeros = solved_by(self.gram, self.solver), jnp.zeros_like(image)
        return self._project(gram, zeros, target - image, guess=guess).multipliers

    def __call__(
        self, wanted: PyTree, target: Array, guess: Array | None = None, prox: Prox | None = None
    ) -> tuple[PyTree, Array]:
        if prox is None and self.gram is not None:
            multipliers = self.multipliers(self.jacobian.matvec(wanted), target, guess)
            return add(wanted, self.jacobian.rmatvec(multipliers), -1.0), multipliers
        rows, most = solved_by(self.jacobian, self.solver), _MOST_NEWTON_STEPS
        found = self._project(rows, wanted, target, prox=prox, guess=guess, most_iterations=most)
        return found.step, found.multipliers

    def projected_gradient(
        self, gradient: PyTree, room: Array, guess: Array
    ) -> tuple[PyTree, Array]:
        """g + Jᵀλ, whose negative is the projection of -g, and λ."""
        if self.gram is None:
            descent, multipliers = self(scale(gradient, -1.0), room, guess)
            return scale(descent, -1.0), multipliers
        multipliers = self.multipliers(-self.jacobian.matvec(gradient), room, guess)
        return add(gradient, self.jacobian.rmatvec(multipliers)), multipliers

    def distance(self, values: Array) -> Array:
        """How far the linearised constraints would be if their rows were orthogonal."""
        return norm(excess(values, self.num_equalities) * ratio(1.0, jnp.sqrt(self.squares)))

    def room(self, values: Array) -> Array:
        """The most J d for a step d that makes no row worse, and leaves equalities as they are."""
        return excess(values, self.num_equalities) - values

    def capped_target(self, values: Array, most: Array) -> Array:
        """J d for a Gauss-Newton step d no longer than `most`. Satisfied rows keep their room."""
        violations = excess(values, self.num_equalities)
        if self.gram is None:
            length = self.distance(values)
        else:
            multipliers = self.multipliers(0 * values, -values, None)
            length = jnp.sqrt(jnp.abs(dot(multipliers, self.gram.matvec(multipliers))))
        return -values + (1 - jnp.minimum(1, ratio(most, length, 1.0))) * violations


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
        self, rows: FactoredRows, split: int, solver: GivenSolver, scales: list[Array | Outer]
    ) -> None:
        super().__init__(rows.scaled(scales), split, solver)
        self.scales = jax.tree.unflatten(rows.structure, map(entries, scales))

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
