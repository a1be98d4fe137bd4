"""A solution in words."""

from collections import Counter
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcon._problem.layout import entry_names
from jaxcon._problem.status import Status

_SHOWN = 3  # Rows, functions or members of a batch: enough to show a pattern in one line.
_SHOWN_ENTRIES = 8  # Of x: a few lines.
_TRACED = "The solution is traced, so it has no message yet. Return it from jit or vmap first."

_ACCOUNTS = {
    Status.RUNNING: ("the solver has not stopped", "Take more steps."),
    Status.CONVERGED: (
        "the solver's own stopping test held, but the point fails the KKT test",
        "Pass a larger `tol`, or use the default solver in place of a paper's method.",
    ),
    Status.INFEASIBLE: (
        "no nearby point violates the constraints less",
        "Check that these rows can hold together within the bounds; if they can, try another x0.",
    ),
    Status.UNBOUNDED: (
        "the objective keeps falling as x runs to infinity or to a pole",
        "Look in x for a variable that is huge, or a scale that is near zero, and bound it. Or "
        "look for a wrong sign: jaxcon minimises, and inequalities mean g(x) <= 0.",
    ),
    Status.STEP_LIMIT: (
        "the solver ran out of steps",
        "Raise `max_steps`, or go on from this solution.",
    ),
    Status.STALLED: (
        "the solver could make no more progress",
        "Look for a jump here, a kink that a loop or an index hides, or a variable that has run "
        "off to where rounding hides its slope; then try another x0, or a larger `tol`.",
    ),
    Status.NON_FINITE: (
        "a NaN or an infinity stopped the solver",
        "Check `x0` and `args` for NaN, and add bounds that keep x where the functions and their "
        "derivatives are defined.",
    ),
    Status.SETTLED: (
        "the objective has all but ceased to fall, though the point fails the KKT test",
        "Lower `ftol` to go on.",
    ),
    Status.LINEAR_SOLVER_FAILED: (
        "a linear system was left unsolved",
        'Give the `linear_solver` more steps, or use a direct one such as "dense".',
    ),
}
# A solve that ends in one of these ways may owe that to rounding, or to rows that conflict.
_INCONCLUSIVE = (Status.CONVERGED, Status.STEP_LIMIT, Status.STALLED)
_MAY_CONFLICT = "Check that these rows can hold together within the bounds."
_LARGE_ROWS = (
    "In float32, a row with terms above about 1e3 cannot meet the tolerance: divide it by its size."
)
_RUNAWAY = 1e4  # Multipliers this many times the objective, at a feasible point, have no limit.
_NO_MULTIPLIER = (
    "The point is feasible, but some row has no multiplier here, as with a·b <= 0 or a squared "
    "equality, so x may well be the answer. Relax that row a little, or write it with no square."
)
_USE_DOUBLE = "This solve was in float32; `jax_enable_x64` gives float64."


def message(solution: Any) -> str:
    """What happened and what to try."""
    if isinstance(solution.status, jax.core.Tracer):
        return _TRACED
    if not getattr(solution.success, "is_fully_addressable", True) and np.ndim(solution.status):
        here = np.concatenate([np.ravel(own.data) for own in solution.success.addressable_shards])
        return f"{here.sum()} of this process's {here.size} succeeded. Others hold the rest."
    note = f" Derivatives: {solution.derivatives}." if solution.derivatives else ""
    note += f" Method: {solution.method}." if solution.method else ""
    if not np.ndim(solution.status):
        errors = jax.tree.map(np.isinf, getattr(solution, "standard_errors", None))
        if names := ", ".join(name for name, _ in _worst({"x": errors})):
            note += f" The data do not determine {names}."
        if hasattr(solution, "residual") and not solution.success:
            note += _about_residual(solution)
        return _explain(solution, ()) + note
    counts = Counter(map(_word, np.ravel(solution.status)))
    tally = ", ".join(f"{count} {word}" for word, count in counts.most_common())
    success = np.asarray(solution.success)
    lines = [f"{success.sum()} of {success.size} succeeded ({tally}).{note}"]
    for index in np.argwhere(~success)[:_SHOWN]:
        lines.append(f"Member {index.tolist()}: {_explain(solution, tuple(index))}")
    return "\n".join(lines)


def _about_residual(fit: Any) -> str:
    """Two common slips: data that broadcast, and missing data with no mask."""
    shapes = ", ".join(str(np.shape(leaf)) for leaf in jax.tree.leaves(fit.residual)[:_SHOWN])
    faults = _worst({"residual": jax.tree.map(lambda leaf: ~np.isfinite(leaf), fit.residual)})
    if not faults or np.isfinite(fit.objective):
        return f" The residual has the shape {shapes}."
    names = ", ".join(name for name, _ in faults)
    return f" Not finite: {names}. For missing data, pass `mask`, False at those points."


def account(status: Status) -> str:
    """What a status means for a failed solve, and what to try."""
    return "{}: {}. {}".format(_word(status), *_ACCOUNTS[status])


def summary(solution: Any) -> str:
    """A few lines with the message and the main figures."""
    lines, status = [message(solution)], solution.status
    if lines == [_TRACED] or (np.ndim(status) and not getattr(status, "is_fully_addressable", 1)):
        return lines[0]
    effort = ("stationarity", "steps") if solution.evaluations is None else ("steps", "evaluations")
    for name in ("objective", "violation", *effort):
        values = np.ravel(getattr(solution, name))
        lines.append(f"  {name:<13}{_spread(values, 8 if name == 'objective' else 2)}")
    leaves, errors = jax.tree.leaves(solution.x), getattr(solution, "standard_errors", None)
    if len(leaves) == 1 and not np.ndim(solution.status):
        for name, leaf in zip(("x", "±"), [*leaves, *jax.tree.leaves(errors)], strict=False):
            shown = np.array2string(
                np.asarray(leaf), precision=6, threshold=_SHOWN_ENTRIES, prefix=" " * 15
            )
            lines.append(f"  {name:<13}{shown}")
    elif errors is not None and not np.ndim(solution.status):
        arrays = filter(eqx.is_inexact_array, leaves)
        pairs = list(zip(jax.tree.leaves_with_path(errors), arrays, strict=True))
        for (path, error), leaf in pairs[:_SHOWN_ENTRIES]:
            value, spread = (
                np.array2string(np.asarray(a), precision=digits, threshold=_SHOWN_ENTRIES)
                for a, digits in ((leaf, 6), (error, 3))
            )
            lines.append(f"  {'x' + jax.tree_util.keystr(path):<12} {value} ± {spread}")
    return "\n".join(lines)


def _spread(values: np.ndarray, digits: int) -> str:
    form = ".0f" if values.dtype.kind == "i" else f".{digits}g"
    finite = values[np.isfinite(values)]
    if values.size == 1 or not finite.size:
        return format(values[0], form) if values.size else "none"
    return f"{finite.min():{form}} to {finite.max():{form}}, median {np.median(finite):{form}}"


def _word(status: Any) -> str:
    status = Status(int(status))
    return "non-finite" if status is Status.NON_FINITE else status.name.lower().replace("_", " ")


def _explain(solution: Any, index: tuple[int, ...]) -> str:
    fields = (solution.status, solution.success, solution.steps, solution._diagnosis)
    status, success, steps, diagnosis = jax.tree.map(lambda a: np.asarray(a)[index], fields)
    head = f"{_word(status)} after {steps} step{'' if steps == 1 else 's'}"
    if success:
        return f"{head}: the point meets the tolerance {diagnosis.tolerance:.0e}."
    reason, advice = _ACCOUNTS[Status(int(status))]
    parts = [f"{head}: {reason}."]
    if diagnosis.wrong_pattern:
        advice = "The Jacobian has entries outside its pattern: correct `sparsity`."
    if faults := _worst(diagnosis.non_finite):
        parts.append(f"Not finite: {', '.join(name for name, _ in faults)}.")
    if rows := _worst(diagnosis.rows):
        parts.append(f"Most violated: {', '.join(f'{name} by {by:.3g}' for name, by in rows)}.")
    elif np.asarray(solution.violation)[index] > diagnosis.tolerance:
        advice = "x may be beyond a bound that is over 1e19 times its start. Start nearer to it."
    if Status(int(status)) in _INCONCLUSIVE and not diagnosis.wrong_pattern:
        sizes = [np.abs(a)[index].max(initial=0) for a in jax.tree.leaves(solution.multipliers[:2])]
        if not rows and max(sizes, default=0) > _RUNAWAY * (1 + np.abs(solution.objective)[index]):
            advice = _NO_MULTIPLIER
        single = diagnosis.tolerance.dtype == np.float32
        causes = {_LARGE_ROWS: rows and single, _MAY_CONFLICT: rows, _USE_DOUBLE: single}
        parts += [cause for cause, applies in causes.items() if applies]
    return " ".join([*parts, advice])


def _worst(trees: dict[str, Any]) -> list[tuple[str, float]]:
    """The names and values of the few largest positive entries."""
    found: list[tuple[str, float]] = []
    for name, tree in trees.items():
        values = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])
        top = [int(i) for i in np.argsort(-values, kind="stable")[:_SHOWN] if values[i] > 0]
        found += zip(entry_names(name, tree, top), values[top], strict=True)
    return sorted(found, key=lambda entry: (-entry[1], len(entry[0])))[:_SHOWN]
