"""`batched`: a batch in parts of one size, on every core or accelerator."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxcon._arrays import PyTree
from jaxcon._platform import for_cpu, is_outermost, usable_cores
from jaxcon._problem.options import check_count
from jaxcon._problem.problem import Function
from jaxcon._programs.operations import entries_made
from jaxcon._programs.program import setting

# A part's arrays have about this many entries, and it has at most this many members: for a core,
# some tens of milliseconds of work; and for an accelerator, a few gigabytes.
_ON_CORE, _ON_ACCELERATOR, _LEAST_MEMBERS = (2**27, 4096), (2**32, 2**16), 8


def batched(
    function: Function, in_axes: PyTree = 0, *, part_size: int | None = None, progress: bool = False
) -> Function:
    """As `jit(vmap(function, in_axes))`, on all of this process's cores or accelerators.

    The batch is cut into parts, so any length takes one compilation and bounded memory, and Ctrl-C
    stops it. Under `jit` or `grad`, and on sharded arrays, it is a plain `vmap`. For gradients on
    every core, write `batched(jax.grad(function))`.

    Args:
        function: Of one member's arguments. Members must not read each other, as `pmean` does.
        in_axes: As for `vmap`: the batch's axis in each argument, or None for one that is shared.
        part_size: The members that a core or a device takes at a time. None goes by their cost.
        progress: Whether to show a progress bar.

    Example:
        >>> root = lambda a: jaxcon.minimize(lambda x: (x**2 - a) ** 2, 1.0).x
        >>> print(*(f"{x:.2f}" for x in jaxcon.batched(root)(jnp.array([4.0, 9.0]))))
        2.00 3.00
    """
    one, axes = jax.jit(function), tuple(in_axes) if isinstance(in_axes, list) else in_axes
    whole, wanted = jax.jit(jax.vmap(one, axes)), part_size
    if part_size is not None:
        wanted = check_count("part_size", part_size, least=1)

    @functools.cache
    def compiled(structure: Any, kinds: tuple[Any, ...], mapped: tuple[bool, ...]) -> Any:
        entries, most = _ON_CORE if for_cpu() else _ON_ACCELERATOR
        fitting = entries / (1 + entries_made(one.trace(*structure.unflatten(kinds)).jaxpr.jaxpr))
        size = wanted or int(np.clip(2 ** np.floor(np.log2(fitting)), _LEAST_MEMBERS, most))
        own = tuple(0 if flag else None for flag in mapped)
        part = jax.vmap(lambda *leaves: one(*structure.unflatten(leaves)), own)
        if not for_cpu() and len(devices := jax.local_devices()) > 1:
            specs = tuple(jax.P("batch") if flag else jax.P() for flag in mapped)
            mesh, size = jax.sharding.Mesh(devices, "batch"), size * len(devices)
            part = jax.shard_map(part, mesh=mesh, in_specs=specs, out_specs=jax.P("batch"))
        shapes = (k.update(shape=(size,) * f + k.shape) for k, f in zip(kinds, mapped, strict=True))
        return jax.jit(part).lower(*shapes).compile(), size

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        if not is_outermost() or any(len(a.devices()) > 1 for a in leaves if hasattr(a, "devices")):
            return whole(*args)
        marks = jax.tree.map(lambda a: "shared" if a is None else a, axes, is_leaf=lambda a: not a)
        pairs = list(zip(leaves, jax.tree.leaves(jax.tree.broadcast(marks, args)), strict=True))
        mapped = tuple(axis != "shared" for _, axis in pairs)
        lengths = {(np.shape(leaf) or (0,))[axis] for leaf, axis in pairs if axis != "shared"}
        if len(lengths) != 1 or not (count := lengths.pop()):
            return whole(*args)  # It explains what is wrong, or gives an empty batch.
        leaves = [
            jnp.asarray(leaf) if axis == "shared" else _module(leaf).moveaxis(_host(leaf), axis, 0)
            for leaf, axis in pairs
        ]

        def taken(members: Any) -> list[Any]:
            return [a[members] if flag else a for a, flag in zip(leaves, mapped, strict=True)]

        run, size = compiled(structure, tuple(map(jax.typeof, taken(0))), mapped)

        def work(first: int, x64: bool = setting("jax_enable_x64")) -> PyTree:
            with jax.enable_x64(x64):  # A context holds for one thread alone.
                found = run(*taken(np.minimum(first + np.arange(size), count - 1)))
                return jax.tree.map(lambda leaf: _host(leaf)[: count - first], found)

        with ThreadPoolExecutor(usable_cores() if for_cpu() else 2) as pool:
            parts = pool.map(work, firsts := range(0, count, size))
            bar = tqdm(parts, desc="jaxcon", total=len(firsts), unit="part") if progress else parts
            columns = list(zip(*map(jax.tree.leaves, bar), strict=True))
        # Each leaf's parts are freed once they are joined.
        joined = [_module(columns[0][0]).concatenate(columns.pop(0)) for _ in range(len(columns))]
        return run.out_tree.unflatten([jax.device_put(joined.pop(0)) for _ in range(len(joined))])

    return call


def _module(leaf: Any) -> Any:
    """NumPy has no type for random keys."""
    return jnp if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np


def _host(leaf: Any) -> Any:
    return _module(leaf).asarray(leaf)
