"""Projecting a training step, cheaply when the constraints are few."""

import jax.numpy as jnp
import lineax as lx
from jax import Array

from jaxcon._arrays import PyTree, Scalar, add, dot, norm, ratio, scale
from jaxcon._linalg.custom_solver import solved_by
from jaxcon._linalg.jacobian import DiagonalGram, DisjointRows, Gram, Jacobian, Stored
from jaxcon._problem.box import Prox
from jaxcon._problem.flat import excess
from jaxcon._steps.projection import project

# Each row is softened by this share of its squared norm for each of up to this many rows. Boundary
# conditions give nearly dependent rows, and holding those exactly takes long steps that undo the
# training. The more rows, the more rounding in the Gram matrix too.
_SOFTNESS, _MOST_SOFTENING_ROWS = 1e-6, 32
# Each Newton step passes over the parameters several times, and the next update starts warm.
_MOST_NEWTON_STEPS = 8


class Projector:
    """`project` for one Jacobian, with its Gram matrix formed once.

    With no prox, the subproblem lives in the span of the rows, so it is solved there and the
    parameters are passed over only twice. `softness` is the least share of its squared norm by
    which a row is softened.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        num_equalities: int,
        solver: lx.AbstractLinearSolver | None,
        softness: Scalar = 0.0,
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
        return project(
            solved_by(self.gram, self.solver),
            jnp.zeros_like(image),
            target - image,
            num_equalities=self.num_equalities,
            guess=guess,
            softness=self.softness,
        ).multipliers

    def __call__(
        self, wanted: PyTree, target: Array, guess: Array | None = None, prox: Prox | None = None
    ) -> tuple[PyTree, Array]:
        if prox is None and self.gram is not None:
            multipliers = self.multipliers(self.jacobian.matvec(wanted), target, guess)
            return add(wanted, self.jacobian.rmatvec(multipliers), -1.0), multipliers
        found = project(
            solved_by(self.jacobian, self.solver),
            wanted,
            target,
            num_equalities=self.num_equalities,
            prox=prox,
            guess=guess,
            softness=self.softness,
            most_iterations=_MOST_NEWTON_STEPS,
        )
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
