"""A problem on flat vectors, which is what solvers see."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import epsilon, is_double, largest, varying_like
from jaxcon._linalg.matrix import Dense, Matrix, product, scaled
from jaxcon._linalg.ordering import Ordering
from jaxcon._problem.layout import Layout
from jaxcon._problem.sparsity import Sparsity
from jaxcon._problem.squares import Squares
from jaxcon._problem.traced import STATIC, Traced
from jaxcon._programs.compilation import Origin
from jaxcon._programs.passes.affine import affine_jacobian, is_affine
from jaxcon._programs.passes.modes import Adapted


class Expansion(NamedTuple):
    """The functions and their derivatives at one point."""

    objective: Array
    gradient: Array
    constraints: Array
    jacobian: Matrix
    hessian: Matrix  # Of the Lagrangian.


@dataclasses.dataclass(frozen=True)
class Layouts:
    x: Layout
    equality: Layout
    inequality: Layout
    aux: Any = None  # The structure of what the objective returns beside its value.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FlatProblem:
    """min f(x) + r(x) over lower <= x <= upper, with constraints = (equalities, inequalities).

    Every leaf is an array, so derivatives and batching rules see all that the problem depends on.
    """

    x0: Array  # The user's, within the bounds. A warm start replaces `start` alone.
    start: Array
    lower: Array
    upper: Array
    objective: Traced | None
    rows: Traced
    row_gradients: Traced | None  # Their Jacobian, if some of them each read one example.
    oracle: Traced | None
    key: Array | None
    regularizer: Traced | None  # Its value, at x.
    prox: Traced | None  # Its proximal operator, at (x, step size).
    layouts: Layouts = dataclasses.field(metadata=STATIC)
    has_lower: bool = dataclasses.field(metadata=STATIC)
    has_upper: bool = dataclasses.field(metadata=STATIC)
    origin: Origin = dataclasses.field(metadata=STATIC)
    stated_bounds: tuple[Array, Array] | None = None  # With those too far off to iterate with.
    squares: Squares | None = None  # If the objective is a sum of them.
    aux: Traced | None = None
    forgiven: Array | None = None  # Within this of zero, a row counts as met. See `forcing`.
    element_data: Array | None = None  # Set by `prepared`.
    hessian_model: Array | None = None  # If given, `expand` takes no second derivative.
    affine_jacobian: Array | None = None  # Set by `prepared`, if the rows are affine and dense.
    storage: str = dataclasses.field(metadata=STATIC, default="dense")
    sparsity: Sparsity | None = dataclasses.field(metadata=STATIC, default=None)
    reason: str = dataclasses.field(metadata=STATIC, default="")  # For `Structure`.

    @property
    def size(self) -> int:
        return self.layouts.x.size

    @property
    def num_equalities(self) -> int:
        return self.layouts.equality.size

    @property
    def num_rows(self) -> int:
        return self.layouts.equality.size + self.layouts.inequality.size

    @property
    def is_equality(self) -> Array:
        return jnp.arange(self.num_rows) < self.num_equalities

    @property
    def has_bounds(self) -> bool:
        return self.has_lower or self.has_upper

    @property
    def ordering(self) -> Ordering | None:
        return self.sparsity.ordering if self.sparsity else None

    @property
    def functions(self) -> list[Traced]:
        fields = self.objective, self.rows, self.oracle, self.regularizer, self.prox
        return [function for function in fields if function is not None]

    @property
    def is_adapted(self) -> bool:
        """Whether some function lacks a mode of differentiation, or cannot be batched."""
        return any(isinstance(function.program, Adapted) for function in self.functions)

    @property
    def has_hessian(self) -> bool:
        programs = (function.program for function in self.functions)
        return all(program.has_hessian for program in programs if isinstance(program, Adapted))

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.start.dtype)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.has_bounds else x

    def excess(self, constraints: Array) -> Array:
        return excess(constraints, self.num_equalities)

    def violation(self, constraints: Array) -> Array:
        return largest(self.excess(constraints))

    def constraints(self, x: Array) -> Array:
        program = self.rows.program
        if self.storage == "matrix_free" and isinstance(program, Adapted) and program.has_reverse:
            return self._without_vacuous(program.as_written(*self.rows.data, x))  # No Jacobian.
        return self._without_vacuous(self.rows(x))

    @property
    def has_forward_rows(self) -> bool:
        """Whether the rows lack reverse mode alone, as those with a `while_loop` do."""
        return isinstance(program := self.rows.program, Adapted) and program.has_forward

    def forward_constraints(self, x: Array) -> Array:
        """For forward mode alone, which then forms no whole Jacobian."""
        if isinstance(program := self.rows.program, Adapted) and program.has_forward:
            return self._without_vacuous(program.as_written(*self.rows.data, x))
        return self.constraints(x)

    def _without_vacuous(self, rows: Array) -> Array:
        if self.forgiven is not None:
            met = jnp.where(self.is_equality, 0, -jnp.ones_like(rows))
            rows = jnp.where(jnp.abs(rows) < self.forgiven, met, rows)
        if self.num_rows == self.num_equalities:
            return rows
        return jnp.where(self.is_equality, rows, without_vacuous(rows))

    def smooth_objective(self, x: Array) -> Array:
        return self.zeros() + jnp.nan if self.objective is None else self.objective(x)

    def total_objective(self, x: Array) -> Array:
        value = self.smooth_objective(x)
        return value if self.regularizer is None else value + self.regularizer(x)

    def gradient(self, x: Array) -> Array:
        """∇f from autodiff, or with no objective, one fixed sample of the oracle."""
        return self.objective_and_gradient(x)[1]

    def objective_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if self.objective is None:
            return self.smooth_objective(x), self.gradient_sample(x)
        if isinstance(program := self.objective.program, Adapted):
            one = varying_like(self.zeros() + 1, x)
            return program.value_and_forces(one, self.objective.data, x)
        return jax.value_and_grad(self.objective)(x)

    def gradient_sample(self, x: Array) -> Array:
        """One fixed sample of the oracle, or with no oracle, ∇f from autodiff."""
        if self.oracle is None or self.key is None:
            return jax.grad(self.smooth_objective)(x)
        return self.oracle(x, self.key)

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, without the terms of the bounds and regulariser."""
        return self.gradient(x) + self.forces(x, multipliers)[1]

    def forces(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """The constraints, and Jᵀ times the multipliers."""
        if isinstance(program := self.rows.program, Adapted):
            weights = varying_like(multipliers, x, self.rows.data)
            rows, forces = program.value_and_forces(weights, self.rows.data, x)
            return self._without_vacuous(rows), forces
        values, pull_back = jax.vjp(lambda x: varying_like(self.constraints(x), x), x)
        return values, pull_back(varying_like(multipliers, values))[0]

    def prepared(self) -> "FlatProblem":
        """With what depends on the data alone done once, rather than at each point."""
        if self.storage == "dense" and not self.sparsity and is_affine(self.rows.program):
            jacobian = affine_jacobian(self.rows, self.start, self.num_rows)
            return dataclasses.replace(self, affine_jacobian=jacobian)
        if not (self.sparsity and self.sparsity.elements and self.objective):
            return self
        data = self.sparsity.elements.data(self.objective.data + self.rows.data)
        return dataclasses.replace(self, element_data=data)

    def _element_data(self) -> Array:
        data = self.prepared().element_data if self.element_data is None else self.element_data
        assert data is not None
        return data

    def values(self, x: Array) -> tuple[Array, Array]:
        """The smooth objective and the constraints, by the quickest way. Not to differentiate."""
        if not (self.sparsity and self.sparsity.elements):
            return self.smooth_objective(x), self.constraints(x)
        values = self.sparsity.elements.values(x, self._element_data())
        return values[0], self._without_vacuous(values[1:])

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian of the constraints. A dense one needs only reverse mode."""
        if self.affine_jacobian is not None:
            return self._of_real_rows(Dense(self.affine_jacobian), self.rows(x))
        if self.sparsity is not None:
            return self._stored(self.sparsity.of_jacobian.derivative(self.forward_constraints, x))
        if self.row_gradients is not None:
            return self._of_real_rows(Dense(self.row_gradients(x)), self.rows(x))
        return Dense(jax.jacrev(self.constraints)(x))

    def _stored(self, matrix: Matrix) -> Matrix:
        return Dense(matrix.dense()) if self.storage == "dense" else matrix

    def _of_real_rows(self, jacobian: Matrix, rows: Array) -> Matrix:
        if self.num_rows == self.num_equalities:
            return jacobian
        real = self.is_equality | ~jnp.isneginf(rows)
        return scaled(jacobian, real.astype(rows.dtype), jnp.ones_like(self.start))

    def expand(self, x: Array, multipliers: Array) -> Expansion:
        """First and second derivatives. Not to differentiate."""
        if self.sparsity and self.sparsity.elements:
            values, gradient, jacobian, hessian = self.sparsity.elements.derivatives(
                x, self._element_data(), multipliers
            )
            rows = values[1:]
            matrices = map(self._stored, (self._of_real_rows(jacobian, rows), hessian))
            return Expansion(values[0], gradient, self._without_vacuous(rows), *matrices)
        if self.hessian_model is not None:
            return self.first_order(x)._replace(hessian=Dense(self.hessian_model))

        # One sweep gives all: the Hessian's passes through the rows, and so yields J for free.
        def first_derivative(x: Array) -> tuple[tuple[Array, Array], Any]:
            objective, gradient = self.objective_and_gradient(x)
            rows, forces = self.forces(x, multipliers)
            return (gradient + forces, rows), (objective, gradient, rows)

        if self.sparsity is not None and self.sparsity.of_jacobian.forward_only:
            return self._expand_forwards(self.sparsity, x, multipliers)
        if self.sparsity is not None:
            hessian, values = self.sparsity.of_hessian.derivative_and_aux(
                lambda x: ((found := first_derivative(x))[0][0], found[1]), x
            )
            return Expansion._make((*values, self.jacobian(x), self._stored(hessian)))
        if self.affine_jacobian is not None:
            second, values = jax.jacfwd(
                lambda x: ((both := self.objective_and_gradient(x))[1], both), has_aux=True
            )(x)
            return Expansion._make((*values, self.constraints(x), self.jacobian(x), Dense(second)))
        (second, first), values = jax.jacfwd(first_derivative, has_aux=True)(x)
        return Expansion._make((*values, Dense(first), Dense(second)))

    def _expand_forwards(self, sparsity: Sparsity, x: Array, multipliers: Array) -> Expansion:
        def first_derivative(x: Array) -> tuple[Array, Any]:
            objective, gradient = self.objective_and_gradient(x)
            jacobian, rows = sparsity.of_jacobian.derivative_and_aux(
                lambda x: (self.forward_constraints(x),) * 2, x
            )
            parts = objective, gradient, rows, self._stored(jacobian)
            return gradient + jacobian.rmatvec(multipliers), parts

        hessian, parts = sparsity.of_hessian.derivative_and_aux(first_derivative, x)
        return Expansion._make((*parts, self._stored(hessian)))

    def first_order(self, x: Array) -> Expansion:
        """With a dense Jacobian. The Hessian is Gauss-Newton's for a sum of squares, else empty."""
        jacobian, hessian = Dense(self.jacobian(x).dense()), self.zeros(0, 0)
        if (squares := self.squares) is not None:
            slopes, residuals = jax.jacfwd(lambda x: (squares.present(x),) * 2, has_aux=True)(x)
            hessian = product(slopes.T * squares.slopes(residuals), slopes)
        values = *self.objective_and_gradient(x), self.constraints(x)
        return Expansion(*values, jacobian, Dense(hessian))

    def with_curvature(self, exact: Array) -> "FlatProblem":
        """A sum of squares whose Hessian is Gauss-Newton's, unless it is to be `exact`."""
        assert self.objective is not None and self.objective.fit is not None
        fit, share = self.objective.fit, jnp.where(exact, 1, self.zeros() + epsilon(self.start))
        fit = fit._replace(curvature=varying_like(share, fit.curvature))
        objective = dataclasses.replace(self.objective, fit=fit)
        return dataclasses.replace(self, objective=objective, element_data=None)


def without_vacuous(inequalities: Array) -> Array:
    """Rows such as x - inf <= 0 always hold: make each a harmless constant."""
    return jnp.where(jnp.isneginf(inequalities), -1, inequalities)


def excess(values: Array, num_equalities: int) -> Array:
    """The signed violation of each row; NaN stays NaN."""
    return jnp.where((jnp.arange(len(values)) < num_equalities) | ~(values <= 0), values, 0)


def huge(like: Array) -> float:
    """A size, in a problem's own units, beyond which iterates count as diverging."""
    return 1e20 if is_double(like) else 1e12
