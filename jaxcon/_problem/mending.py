"""Giving traced functions the modes of differentiation that they lack, and their kinks widths."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, varying_like
from jaxcon._problem.flat import Layouts
from jaxcon._problem.traced import Traced
from jaxcon._programs.passes.kinks import is_zero
from jaxcon._programs.passes.limits import with_limits
from jaxcon._programs.passes.modes import adapted
from jaxcon._programs.passes.smoothing import smoothed
from jaxcon._programs.program import RECENT, Program, Staged


def limited(given: Staged) -> Staged:
    """With finite derivatives where its data, or an overflow, would make them 0·∞."""
    program, constants = _with_limits(given.program) or (given.program, [])
    return Staged(program, [*constants, *given.constants], given.used)


_with_limits = functools.lru_cache(maxsize=RECENT)(with_limits)


def mended(given: dict[str, Staged], layouts: Layouts, smooth: bool) -> dict[str, Staged]:
    """With widths only if `smooth`. The very same dict if there is nothing to mend."""
    parts = {"equality": layouts.equality, "inequality": layouts.inequality}
    rows = " or ".join(f"`{name}`" for name, part in parts.items() if part.size)
    changed = {}
    first = "`residual`" if "residual" in given else "`objective`"
    for field, name in (("objective", first), ("residual", first), ("rows", rows)):
        if (own := given.get(field)) is not None:
            zeros = tuple(map(is_zero, own.constants)) if smooth and field != "residual" else None
            if (found := _mend(own.program, name, zeros)) is not None:
                program, constants = found
                changed[field] = Staged(program, [*constants, *own.constants], own.used)
    staged = given | changed
    if "rows" in changed:
        staged.pop("row_gradients", None)
    return staged if changed else given


@functools.lru_cache(maxsize=RECENT)
def _mend(
    program: Program, name: str, zeros: tuple[bool, ...] | None
) -> tuple[Program, list[Any]] | None:
    """The mended program and its own constants, or None if it needs no mending."""
    smooth, constants = (zeros is not None and smoothed(program, zeros)) or (program, [])
    result = adapted(smooth, name)
    return None if result is program else (result, constants)


def on_mesh_of(data: PyTree, x: Array) -> Any:
    """The type of x on the data's mesh, if that has explicit axes and x lies on none; else None.

    What mending adds can be batched over such axes only if it was traced on their mesh.
    """
    if jax.typeof(x).sharding.mesh.empty:
        for mesh in (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(data)):
            if mesh.explicit_axes:
                return jax.typeof(x).update(sharding=jax.NamedSharding(mesh, jax.P(None)))
    return None


def with_arguments(staged: Staged, arrays: list[Any], x: Array) -> Traced:
    """The function with its arguments, and a width of zero for each kink."""
    count = staged.program.num_widths
    widths: Any = varying_like(np.zeros(count, x.dtype), x) if count else None
    return dataclasses.replace(Traced.of(staged, arrays), widths=widths)
