"""The natural units of a problem, estimated from one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import finite_or, jitter, ratio
from jaxcon._linalg.matrix import Dense, Matrix, scaled
from jaxcon._problem.flat import Expansion, FlatProblem

# A variable keeps its unit unless the evidence is off by more than this factor.
_VARIABLE_MARGIN = 1e3
_NEARLY_MET = 1e-5  # A row's terms below this say that it holds, and nothing of the variables.
_PROBE = 1e-2  # The relative length of the move over which a gradient's change is measured.
# A function keeps its unit while its derivatives lie between these. The objective's limit is
# IPOPT's; that of rows is lower, since JᵀJ squares it.
_FLAT, _STEEP_OBJECTIVE, _STEEP_ROW = 1e-2, 1e2, 1e1


class Units(NamedTuple):
    """Dividing by these makes the problem well scaled. All are powers of two, so that is exact."""

    variables: Array
    objective: Array
    rows: Array

    @classmethod
    def ones(cls, x: Array, num_rows: int) -> "Units":
        return cls(jnp.ones_like(x), jnp.ones((), x.dtype), jnp.ones(num_rows, x.dtype))


def _power_of_two(values: Array) -> Array:
    """Each value rounded down to a power of two; 1 where it is 0 or not finite."""
    values = jnp.where((values >= jnp.finfo(values).tiny) & jnp.isfinite(values), values, 1)
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & -(2 ** jnp.finfo(values.dtype).nmant), values.dtype)


def _largest_finite(values: Array) -> Array:
    return jnp.max(finite_or(jnp.abs(values), 0.0), initial=0.0)


def row_units(constraints: Array, steepness: Array, thorough: Array | bool = False) -> Array:
    """Above 1 for a steep row; below 1 for one that is flat and near zero as well."""
    return _unit(steepness, jnp.maximum(steepness, jnp.abs(constraints)), _STEEP_ROW, thorough)


def _unit(steepness: Array, magnitude: Array, steep: float, thorough: Array | bool) -> Array:
    small = jnp.where(magnitude < jnp.where(thorough, 1, _FLAT), magnitude, 1)
    return _power_of_two(jnp.where(steepness > steep, steepness / steep, small))


def _objective_unit(gradient: Array, curvatures: Array, thorough: Array | bool) -> Array:
    """Above 1 for a steep objective; below 1 for one that is flat and straight as well."""
    steepness = _largest_finite(gradient)
    magnitude = jnp.maximum(steepness, _largest_finite(curvatures))
    # Near a solution the gradient has vanished, and the curvature alone shows the scale.
    steepness = jnp.where(thorough, magnitude, steepness)
    return _unit(steepness, magnitude, _STEEP_OBJECTIVE, thorough)


def _variable_units(
    x: Array, width: Array, point: Expansion, curvatures: Array, thorough: Array | bool
) -> Array:
    """How far each variable must move to matter, where that is far from 1; elsewhere 1.

    Each function gives a length: the size of its largest term over its derivative in that variable.
    These lengths follow a change of the variable's unit, and ignore those of the functions.
    """
    size, ones, (objective, gradient, constraints, jacobian, _) = abs(x), jnp.ones_like(x), point
    gradient, curvatures = finite_or(jnp.abs(gradient), 0.0), finite_or(jnp.abs(curvatures), 0.0)
    term = _largest_finite(jnp.append(size * (gradient + curvatures * size), objective))
    term = jnp.where(term > 0, term, _largest_finite(ratio(gradient**2, curvatures)))
    influence = ratio(jnp.maximum(gradient, jnp.sqrt(curvatures * term)), term)

    terms = scaled(jacobian, jnp.ones_like(constraints), size).largest(axis=1)
    terms = jnp.maximum(terms, jnp.abs(constraints))
    # A row that all but holds at x = 0 would pass for a sign of tiny variables.
    terms = jnp.where((terms < _NEARLY_MET) & (term > 0), 0, terms)
    influences = jacobian.map(lambda a, t, _: finite_or(ratio(jnp.abs(a), t), 0.0), terms, ones)
    lengths = influences.map(lambda a, *_: ratio(1.0, a), terms, ones)
    shortest = ratio(1.0, jnp.maximum(influences.largest(axis=0), influence))
    longest = jnp.maximum(lengths.largest(axis=0), ratio(1.0, influence))

    typical = jnp.minimum(jnp.sqrt(shortest) * jnp.sqrt(longest), width)
    shortest = jnp.minimum(shortest, width)
    short = jnp.maximum(typical, size) < 1 / _VARIABLE_MARGIN

    # A length can be short or long by an accident of the start. Derivatives show a wrong unit too.
    small = jnp.where((term > 0) & (term < 1), term, 1)  # A tiny objective must not hide that.
    steepness = jnp.maximum(gradient / small, finite_or(jacobian.largest(axis=0), 0.0))
    steepness = jnp.maximum(steepness, jnp.sqrt(curvatures / small))
    tiny = short & ((steepness > _STEEP_OBJECTIVE) | (width < 1 / _VARIABLE_MARGIN) | short.all())
    huge = (shortest > _VARIABLE_MARGIN) & (steepness < 1 / _STEEP_ROW)
    return _power_of_two(jnp.where(tiny | huge | thorough, shortest, 1))


def probe_curvatures(problem: FlatProblem, x: Array, gradient: Array) -> Array:
    """Stands in for the Hessian's diagonal: how the gradient changes over a short move."""
    reach = _PROBE * jnp.where(x == 0, 1, jnp.abs(x)) * (1.5 + jitter(x) / 2)
    probe = problem.clip(jnp.where(problem.upper - x >= x - problem.lower, x + reach, x - reach))
    return ratio(jnp.abs(problem.gradient_sample(probe) - gradient), jnp.abs(probe - x))


def natural_units(
    problem: FlatProblem, x: Array, at: Expansion, curvatures: Array, thorough: Array | bool = False
) -> Units:
    """The user's units where they are not far off; if `thorough`, ones that ignore them."""
    width = problem.upper - problem.lower
    variables = _variable_units(x, width, at, curvatures, thorough)
    columns = jnp.where(width > 0, variables, 0)
    steepness = scaled(at.jacobian, jnp.ones_like(at.constraints), columns).largest(axis=1)
    objective = _objective_unit(at.gradient * columns, curvatures * columns**2, thorough)
    return Units(variables, objective, row_units(at.constraints, steepness, thorough))


def first_order_units(problem: FlatProblem, gradient: Array | None = None) -> Units:
    """The units at the start, with no second derivative and no value of the objective."""
    x, zero = problem.start, problem.zeros()
    jacobian: Matrix
    if problem.storage == "matrix_free":
        constraints, jacobian = problem.zeros(0), Dense(problem.zeros(0, problem.size))
    else:
        constraints, jacobian = problem.constraints(x), problem.jacobian(x)
    gradient = problem.gradient_sample(x) if gradient is None else gradient
    point = Expansion(zero, gradient, constraints, jacobian, jacobian)
    units = natural_units(problem, x, point, probe_curvatures(problem, x, gradient))
    if problem.storage == "matrix_free":
        return units._replace(rows=problem.zeros(problem.num_rows) + 1)
    return units


def in_units(problem: FlatProblem, point: Expansion, units: Units) -> Expansion:
    """Fixed variables get zero derivatives, and a curvature that is not finite counts as none."""
    movable = problem.lower < problem.upper
    columns = jnp.where(movable, units.variables, 0)
    hessian = scaled(point.hessian, columns / units.objective, columns)
    return Expansion(
        objective=point.objective / units.objective,
        gradient=jnp.where(movable, point.gradient * columns / units.objective, 0),
        constraints=point.constraints / units.rows,
        jacobian=scaled(point.jacobian, 1 / units.rows, columns),
        hessian=hessian.map(lambda entry, *_: finite_or(entry, 0.0), columns, columns),
    )
