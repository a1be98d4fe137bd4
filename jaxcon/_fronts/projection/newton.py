"""From a guess to the exact projection on a polytope.

A face step solves the KKT conditions of one face, and the signs of its result name the next face:
the primal-dual active-set method of Hintermüller, Ito and Kunisch. From a good guess one step is
enough, but from a poor one the faces may cycle. Then Mehrotra's interior-point method takes over
until its iterates name a face. Both solve the same system, so they share one compiled step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate, epsilon, ratio, while_loop
from jaxcon._fronts.projection.polytope import Candidate, Polytope, accuracy, measure
from jaxcon._fronts.projection.splitting import Iterate
from jaxcon._fronts.projection.system import System, least_compliance
from jaxcon._linalg.lanes import reduced
from jaxcon._problem.status import Status, first_of, has
from jaxcon._solvers.differentiation.smoothing import centred
from jaxcon._steps.lengths import CENTRING_POWER, KEPT

# The fruitless face steps that are tried from the guess, and from an interior iterate.
_FIRST_TRIES, _LATER_TRIES = 3, 2
# The interior method starts with multipliers and slacks of this share of the distance to the point.
_FIRST_RADIUS = 0.1
# An interior step names a face if it is this long, and changes no limit's side.
_LONG_STEP = 0.5
# It has nothing left to gain once each multiplier or slack is this many ulps of x.
_SPENT_ULPS = 1e-2
_PROGRESS = 0.5  # A step makes progress if it cuts the error to this share.
_MOST_SOLVES = 8  # With one factorisation: the predictor, then corrections.
# The compliance falls by this, once, if the polytope proves hard: it holds back each correction.
_STIFFENING = 16
_BACKOFF = 10  # It grows by this after a factorisation has broken down.


class Task(NamedTuple):
    polytope: Polytope
    gram: Array | None
    point: Array


class NewtonState(NamedTuple):
    steps: Array
    status: Array
    tries: Array  # The face steps left before the next interior one.
    spent: Array  # Whether the interior method has reached rounding.
    compliance: Array
    latest_error: Array
    latest: Array  # Two iterates, each packed in a vector so that one kernel updates it.
    interior: Array
    best: Candidate

    @property
    def done(self) -> Array:
        return ~has(self.status, Status.RUNNING)


def begin(task: Task, guess: Iterate, status: Array) -> NewtonState:
    polytope, point, x = task.polytope, task.point, guess.x
    equal, unequal = polytope.kinds()
    values = polytope.limits(x)
    excess = jnp.where(equal | (unequal & (values > 0)), values, 0)
    violation, distance = reduced([excess, jnp.maximum(abs(x - point), epsilon(x) * abs(point))])
    radius = _FIRST_RADIUS * jnp.maximum(distance, violation)
    multipliers, slacks = centred(guess.multipliers - guess.slacks, radius)
    unknown = jnp.asarray(jnp.inf, x.dtype)
    return NewtonState(
        steps=jnp.int32(0),
        status=status,
        tries=jnp.int32(_FIRST_TRIES),
        spent=jnp.asarray(False),
        compliance=jnp.asarray(least_compliance(polytope), x.dtype),
        latest_error=unknown,
        latest=concatenate(guess),
        interior=concatenate(
            [x, jnp.where(unequal, multipliers, guess.multipliers), jnp.where(unequal, slacks, 1)]
        ),
        best=Candidate(polytope.clip(point), jnp.zeros_like(polytope.offsets), unknown),
    )


class _Direction(NamedTuple):
    solves: Array
    dx: Array
    dz: Array
    aim: Array  # What each slack would become if its multiplier stayed.
    ray: Array  # The last correction of the multipliers,
    move: Array  # and the size of that of x, relative to x and the point.
    fall: Array  # The largest share of itself that a slack or a multiplier would lose.


def _step(
    task: Task, state: NewtonState, at: Iterate, held: Array, on_face: Array
) -> tuple[Iterate, Array, _Direction]:
    """The next iterate, the length of the step to it, and the direction."""
    polytope, point = task.polytope, task.point
    equal, unequal = polytope.kinds()
    inside, used = unequal & ~on_face, jnp.where(on_face, held, equal | unequal)
    x, z, s = at.x, jnp.where(used, at.multipliers, 0), at.slacks
    compliance = jnp.where(inside, s / z, 0)
    system = System(polytope, task.gram, jnp.where(used, 1 / (compliance + state.compliance), 0))

    def correct(found: _Direction) -> _Direction:
        """One more solve, on what is left. After the first, it adds Mehrotra's corrector."""
        ds, reach = found.aim - compliance * found.dz - s, 1 / jnp.maximum(found.fall, 1)
        products = s * z, (s + reach * ds) * (z + reach * found.dz), jnp.ones_like(s)
        gap, predicted, count = reduced(sums=[jnp.where(inside, p, 0) for p in products])
        centre = ratio(predicted, gap) ** CENTRING_POWER * gap / count
        aim = jnp.where(inside & (found.solves > 0), (centre - reach * ds * found.dz) / z, 0)
        top = point - (x + found.dx) - polytope.forces(z + found.dz)
        bottom = compliance * found.dz - aim - polytope.limits(x + found.dx)
        more_x, more_z = system.solve(top, jnp.where(used, bottom, 0))
        dx, dz = found.dx + more_x, found.dz + more_z
        falls = jnp.maximum(-dz / z, 1 + (compliance * dz - aim) / s)
        falls = jnp.where(inside & (falls > 0), falls, 0)
        sizes = jnp.maximum(abs(x + dx), abs(point))
        move, size, fall = reduced([jnp.where(on_face, more_x, dx), sizes, falls])
        return _Direction(found.solves + 1, dx, dz, aim, more_z, ratio(move, size, move), fall)

    def unsettled(found: _Direction) -> Array:
        refining = on_face & (found.solves < _MOST_SOLVES) & (found.move > accuracy(x).target)
        return ~state.done & ((found.solves < 2) | refining)

    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(z)
    none = _Direction(jnp.int32(0), jnp.zeros_like(x), zeros, zeros, zeros, zero, zero)
    found = while_loop(unsettled, correct, none, state)
    taken = (1 - KEPT) / jnp.maximum(found.fall, 1 - KEPT)
    x, z = x + taken * found.dx, z + taken * found.dz
    interior = s + taken * (found.aim - compliance * found.dz - s)
    s = jnp.where(on_face, jnp.where(held, 0, -polytope.limits(x)), interior)
    return Iterate(x, z, jnp.where(unequal, s, 1)), taken, found


def _held(polytope: Polytope, at: Iterate) -> Array:
    """The limits of the face that an iterate names."""
    equal, unequal = polytope.kinds()
    return equal | (unequal & (at.multipliers > at.slacks))


def _on_bounds(polytope: Polytope, x: Array, held: Array) -> Array:
    for (_, bound), at_bound in zip(polytope.sides, polytope.split(held)[1], strict=True):
        x = jnp.where(at_bound, bound, x)
    return polytope.clip(x)


def advance(task: Task, state: NewtonState, most_violation: float, max_steps: int) -> NewtonState:
    """One factorisation. The target includes a violation of at most `most_violation`."""
    polytope, limits, on_face = task.polytope, accuracy(task.point), state.tries > 0
    packed, n = jnp.where(on_face, state.latest, state.interior), len(task.point)
    start = Iterate(packed[:n], *jnp.split(packed[n:], 2))
    tried = _held(polytope, start)
    moved, taken, direction = _step(task, state, start, tried, on_face)
    held = _held(polytope, moved)
    broken, other_face, nearest = reduced(
        [
            ~jnp.isfinite(moved.multipliers + moved.slacks + direction.move),
            held != tried,
            jnp.where(polytope.kinds()[1], jnp.minimum(moved.multipliers, moved.slacks), 0),
        ]
    )
    same_face = ~other_face

    x = _on_bounds(polytope, moved.x, held)
    multipliers = polytope.split(jnp.where(held, moved.multipliers, 0))[0]
    multipliers = jnp.where(polytope.is_equality, multipliers, jnp.maximum(multipliers, 0))
    at = measure(polytope, task.point, x, multipliers, polytope.split(direction.ray)[0])
    error = jnp.maximum(at.error, direction.move)
    # The violation is pursued too. But only the judge knows how much of it rounding excuses.
    violation = at.violation / most_violation
    error = jnp.maximum(error, jnp.minimum(limits.target * violation, limits.accept))
    keep_better = functools.partial(jnp.where, error < state.best.error)
    best = jax.tree.map(keep_better, Candidate(x, multipliers, error), state.best)

    slow = ~on_face | (same_face & (direction.move > limits.target))
    slow &= state.compliance == least_compliance(polytope)
    stuck = on_face & same_face & ~slow & ~(error < _PROGRESS * state.latest_error)
    spent = jnp.where(on_face, state.spent, nearest <= _SPENT_ULPS * epsilon(error) * at.size)
    names_face = spent | (same_face & (taken > _LONG_STEP))
    # No try is used up while a face is being refined, or while the faces keep improving.
    gaining = (same_face & ~stuck & ~broken) | (error < _PROGRESS * state.best.error)
    tries = jnp.where(gaining, state.tries, state.tries - 1)
    tries = jnp.where(on_face, tries, jnp.where(names_face, _LATER_TRIES, 0))
    change = jnp.where(broken, _BACKOFF, jnp.where(slow, 1 / _STIFFENING, 1))
    steps = state.steps + 1
    status = first_of(
        (error <= limits.target, Status.CONVERGED),
        (at.empty & ((best.error > limits.accept) | (violation > 1)), Status.INFEASIBLE),
        ((stuck & (error <= limits.accept)) | (spent & (tries == 0)), Status.STALLED),
        (steps >= max_steps, Status.STEP_LIMIT),
    )
    return NewtonState(
        steps=steps,
        status=status,
        tries=tries.astype(jnp.int32),
        spent=spent,
        compliance=state.compliance * change,
        latest_error=jnp.where(on_face & ~broken, error, jnp.inf),
        latest=jnp.where(broken, packed, concatenate(moved)),
        interior=jnp.where(on_face | broken, state.interior, concatenate(moved)),
        best=best,
    )
