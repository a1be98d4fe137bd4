"""Every pass over a program, beside plain JAX.

`python -m tests.differential.comparison --programs 5000` makes a long run, which resumes.
"""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from jaxcon._problem import detection
from jaxcon._problem.flattening import flatten
from jaxcon._problem.problem import SmoothedProblem
from jaxcon._programs.indexing import concrete
from jaxcon._programs.interpreter.call import Interpretation
from jaxcon._programs.operations import Unreadable, primitives, read
from jaxcon._programs.passes.affine import is_affine
from jaxcon._programs.passes.backward import without_repeats
from jaxcon._programs.passes.lanes_last import map_lanes_last
from jaxcon._programs.passes.leaf_dependence import dependence
from jaxcon._programs.values import Value
from tests import conftest  # noqa: F401  A long run needs its settings too.
from tests.differential.programs import SIZE, draw

HEALTHY = 3  # Members of the batch. One more has NaN for its data.
BLOCK = 100  # Programs in each row of a long run's results.


def agree(what, ours, theirs):
    """For each member where all of JAX's result is finite."""
    assert np.shape(ours) == np.shape(theirs), f"{what}: shape"
    for one, other in zip(ours, theirs, strict=True):
        if np.isfinite(other).all():
            scale = np.abs(other).max(initial=1.0)
            np.testing.assert_allclose(one, other, rtol=0, atol=1e-8 * scale, err_msg=what)


def compare(seed):
    """Raises if a pass differs from JAX. Returns the names of the passes that applied."""
    (function, _, k), random = draw(seed), np.random.default_rng([seed, 2])
    xs, ps = random.normal(size=(2, HEALTHY + 1, SIZE))
    ps[1], ps[-1], data = ps[0], np.nan, ps[0]
    traced = jax.make_jaxpr(draw(seed, plain=True)[0])(xs[0], data, k)

    def plain(x, p):
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, x, p, k)[0]

    flat = flatten(SmoothedProblem(lambda x, p, k: x[0], xs[0], (data, k), function))
    weights, program = random.normal(size=flat.num_rows), flat.rows.program
    try:
        sparsity = detection.find_sparsity(flat, detection.leaf_values(flat), True, None, 10**6)
        flat = dataclasses.replace(flat, storage="sparse", sparsity=sparsity)
    except Unreadable:
        sparsity = None

    def first_order(x, p):
        rows, pull_back = jax.vjp(lambda x: plain(x, p), x)
        return rows, pull_back(weights)[0]

    def both(member):
        x, p = member
        second, first = jax.jacfwd(lambda x: (first_order(x, p),) * 2, has_aux=True)(x)
        at = jax.tree.map(lambda leaf: p if leaf is data else leaf, flat).expand(x, weights)
        once = without_repeats(lambda x: plain(x, p), x)
        return *first, *second, at.constraints, at.jacobian.dense(), at.hessian.dense(), once

    def everything(xs, ps):
        batch = map_lanes_last(first_order, (True, True))(xs.T, ps.T)
        return *jax.lax.map(both, (xs[:HEALTHY], ps[:HEALTHY])), *batch

    whole = jax.jit(everything).trace(xs, ps)
    by_xla = jax.device_get(whole.lower().compile()(xs, ps))
    rows, gradients, jacobians, hessians, *ours = by_xla
    agree("values", ours[0], rows)
    if "while" in primitives(program.jaxpr):  # In forward mode, JAX's guards give NaN too.
        ours[1:3] = map(np.where, map(np.isnan, ours[1:3]), (jacobians, hessians), ours[1:3])
    agree("Jacobian", ours[1], jacobians)
    agree("Hessian", ours[2], hessians)
    agree("values without repeats", ours[3], rows)
    batch = np.vstack(ours[4:]).T[:HEALTHY]
    try:
        agree("a batch", batch, np.hstack([rows, gradients]))
    except AssertionError:
        # JAX's own batch can be at fault: a convolution spreads a NaN among the members, and the
        # derivative of a maximum misses it if XLA rounds two copies of its operand differently.
        agree("a batch", batch, np.hstack(jax.jit(jax.vmap(first_order))(xs, ps))[:HEALTHY])

    # The interpreter gets JAX's own derivatives, and those of every pass above.
    interpreted = Interpretation(whole.jaxpr, may_compile=False)(xs, ps)
    for one, other in zip(interpreted[:8], by_xla, strict=False):
        agree("interpreted", one, other)
    agree("an interpreted batch", np.vstack(interpreted[8:]).T[:HEALTHY], batch)

    nonzero = (np.nan_to_num(jacobians, posinf=0, neginf=0) != 0).any(axis=0)
    leaves = dependence(lambda parts: plain(jnp.stack(parts), data), list(xs[0]))[0]
    reads = np.broadcast_to(leaves, len(nonzero))[:, None] >> np.arange(SIZE).astype(object) & 1
    assert not (nonzero & (reads == 0)).any(), "leaf dependence"

    if affine := is_affine(program.original or program):  # The first two members share their data.
        agree("affine rows", [rows[0] + jacobians[0] @ (xs[1] - xs[0])], rows[1:2])
        agree("affine Jacobian", jacobians[1:2], jacobians[:1])

    (output,) = read(traced, [Value.of(a, known=True) for a in (xs[0], data, k)]).outputs
    if output.knowable:
        agree("constants", [concrete(output)], rows[:1])

    applied = {
        "elements": sparsity and sparsity.elements,
        "patterns": sparsity and not sparsity.elements,
        "smoothing": program.probe,
        "modes": flat.is_adapted,
        "affine": affine,
        "constants": output.knowable,
        "finite Hessian": np.isfinite(hessians).all(),
    }
    return [name for name, flag in applied.items() if flag]


def compare_block(name):
    applied, failures = collections.Counter(), {}
    for seed in range(int(name), int(name) + BLOCK):
        try:
            applied.update(compare(seed))
        except Exception as error:
            failures[seed] = f"{draw(seed)[1]} {type(error).__name__}: {error}"[:400]
    return {"applied": applied, "failures": failures}


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--programs", type=int, default=5000)
    options = parser.parse_args()
    blocks = map(str, range(0, options.programs, BLOCK))
    rows = harness.collect(f"differential_{jax.__version__}", blocks, compare_block, options)
    applied = sum((collections.Counter(row["applied"]) for row in rows), collections.Counter())
    failures = {seed: error for row in rows for seed, error in row["failures"].items()}
    print(f"{BLOCK * len(rows)} programs, {len(failures)} failures. Passes: {dict(applied)}")
    for seed, error in failures.items():
        print(seed, error)


if __name__ == "__main__":
    main()
