"""A traced function with its data taken out, so that equal computations compare equal."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxcon._programs.identity import Perishable, describe

# What was worked out from a program is kept for this many of them, since each call traces anew.
RECENT = 32


def setting(name: str) -> Any:
    """One of JAX's settings, as this thread sees it."""
    return getattr(jax.config, name)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Products in full float32, where an accelerator would use TF32, unless the user has chosen."""
    return jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For all that traces a solve, in which JAX also traces a user's rules for derivatives."""
    with jax.numpy_rank_promotion("allow"), full_precision():
        yield


class Program:
    """A function of (data, *inputs) to one array. It holds no array of the user's."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        # What is derived from it is traced under these too, and then serves every equal program.
        self._settings = [setting("jax_enable_x64"), setting("jax_default_matmul_precision")]
        # If it has been `smoothed`: that of its kinks, and the user's own.
        self.probe: Program | None = None
        self.original: Program | None = None
        self.num_widths, self.has_choices = 0, False

    def __call__(self, data: Sequence[Array], *inputs: Array) -> Array:
        return self.outputs(*data, *inputs)[0]

    @functools.cached_property
    def outputs(self) -> Callable[..., list[Array]]:
        """One `jit` for every place that calls it, so that JAX derives each derivative once."""
        jaxpr = self.jaxpr

        def function(*inputs: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, [], *inputs)

        return jax.jit(function)

    def unsmoothed(self, data: Sequence[Array], x: Array) -> Array:
        """The user's own function, from this one's data: constants, the user's, and the widths."""
        if self.original is None:
            return self(data, x)
        return self.original(data[len(data) - len(self.original.jaxpr.invars) : -1], x)

    @functools.cached_property
    def _key(self) -> tuple[Hashable, ...]:
        return describe(self.jaxpr), self.original, *self._settings

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self._hash != other._hash:
            return False
        equal = self._key is other._key or self._key == other._key
        if equal and not isinstance(self._key[0], Perishable):
            self._key = other._key  # The next comparison is then by identity.
        return equal

    @property
    def uses_named_axis(self) -> bool:
        """Whether it reads across the members of a batch, as `pmean` does."""
        return any(hasattr(effect, "name") for effect in self.jaxpr.effects)


def only_outputs(jaxpr: core.Jaxpr, chosen: slice) -> Program:
    """With its constants as inputs, and without the equations that only other outputs need."""
    needed, kept = set(map(id, jaxpr.outvars[chosen])), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    inputs, outputs = [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars[chosen]
    return Program(jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=kept[::-1]))


class Staged(NamedTuple):
    """A program whose data are `constants`, then the arguments at the positions in `used`."""

    program: Program
    constants: list[Any]
    used: list[int]


def stage(
    function: Callable[..., Any], arguments: Sequence[Any], *inputs: Any, scalars: bool = False
) -> Staged:
    """Trace `function(arguments, *inputs)`. With `scalars`, its Python floats become data too."""
    closed = jax.make_jaxpr(lambda *given: function(*given))(list(arguments), *inputs)
    jaxpr, constants = closed.jaxpr, list(closed.consts)
    eqns, variables = list(jaxpr.eqns), list(jaxpr.constvars)
    if any(isinstance(constant, jax.Ref) for constant in constants):
        eqns, variables, constants = _with_refs_read(eqns, variables, constants)
        jaxpr = jaxpr.replace(eqns=eqns, effects={e for eqn in eqns for e in eqn.effects})
    used = list(range(len(arguments)))
    if not jaxpr.effects:  # Effects can name inputs by their position.
        read = {id(atom) for eqn in eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
        used = [index for index in used if id(jaxpr.invars[index]) in read]
        if scalars:
            eqns = [_without_scalars(eqn, variables, constants) for eqn in eqns]
    invars = [*variables, *(jaxpr.invars[i] for i in used), *jaxpr.invars[len(arguments) :]]
    opened = jaxpr.replace(constvars=[], invars=invars, eqns=eqns)
    return Staged(Program(opened), constants, used)


def _with_refs_read(eqns: list[Any], variables: list[Any], values: list[Any]) -> tuple[Any, ...]:
    """With what it reads from the mutable arrays that it closes over as data, in their place."""
    known, kept = dict(zip(variables, values, strict=True)), []
    refs = {id(own): known.pop(own) for own in variables if isinstance(known[own], jax.Ref)}
    for eqn in eqns:
        if not any(id(atom) in refs for atom in eqn.invars):
            kept.append(eqn)
        elif eqn.primitive.name == "get" and len(eqn.invars) == 1:
            known[eqn.outvars[0]] = eqn.primitive.bind(refs[id(eqn.invars[0])], **eqn.params)
        else:
            raise TypeError("A function may only read a `jax.Ref`, as `ref[...]`, outside a `jit`.")
    return kept, list(known), list(known.values())


def _without_scalars(eqn: core.JaxprEqn, variables: list[Any], values: list[Any]) -> core.JaxprEqn:
    """The equation with a new variable for each float in it, which is added to the two lists."""

    def replace(position: int, atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(kind.dtype, jnp.floating):
            return atom
        value, name = np.asarray(atom.val, kind.dtype), eqn.primitive.name
        # Squares, roots and blocks of zeros are structure, which the compiler should see.
        exponent = name == "pow" and position == 1 and np.all(2 * value % 1 == 0)
        if value.ndim or exponent or (name == "broadcast_in_dim" and value == 0):
            return atom
        variables.append(core.Var(atom.aval))
        values.append(value)
        return variables[-1]

    return eqn.replace(invars=[replace(*operand) for operand in enumerate(eqn.invars)])
