"""Pictures of solves and training runs. Needs the `plot` extra.

Each function draws on the matplotlib axes that it is given, or on new ones, and returns them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcon._problem.layout import broadcast_prefix, entry_names
from jaxcon._problem.solution import Solution
from jaxcon.optim._report import MinibatchDiagnostics
from jaxcon.optim._state import Diagnostics, RowMultipliers

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("`jaxcon.plot` needs matplotlib: `pip install matplotlib`.") from error

__all__ = ["convergence", "performance_profile", "training"]

_MOST_LABELS = 8
_MOST_MARKERS = 300


def convergence(solution: Solution, axes: Axes | None = None) -> Axes:
    """Violation and stationarity at each iterate, marked by the kind of step that left it.

    Args:
        solution: From one solve with `history=True`.
        axes: Where to draw.
    """
    if solution.history is None or np.ndim(solution.steps):
        raise ValueError(
            "`solution` must be one solve made with `history=True`. Take a member of a batch with "
            "`jax.tree.map(lambda a: a[i], solution)`."
        )
    axes = axes or plt.subplots(layout="constrained")[1]
    history = jax.tree.map(
        lambda column: np.asarray(column)[: solution.steps + 1], solution.history
    )
    steps = np.arange(len(history.violation))
    kinds = {
        "tangential step": (history.tangential & ~history.normal, ">"),
        "normal step": (history.normal & ~history.tangential, "s"),
        "both at once": (history.tangential & history.normal, "o"),
    }
    size = 5 if len(steps) <= _MOST_MARKERS else 1.5
    for name, colour in (("violation", "C0"), ("stationarity", "C1")):
        values = _positive(getattr(history, name))
        axes.semilogy(steps, values, color=colour, label=name, linewidth=1)
        for taken, marker in kinds.values():
            fill = "white" if marker == "s" else colour
            axes.plot(steps[taken], values[taken], marker, color=colour, ms=size, mfc=fill)
    for label, (taken, marker) in kinds.items():
        if taken.any():
            axes.plot(
                [], [], marker, color="0.3", label=label, mfc="white" if marker == "s" else "0.3"
            )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("iteration")
    axes.legend()
    return axes


def training(
    records: Diagnostics | Sequence[Diagnostics],
    axes: Sequence[Axes] | None = None,
    *,
    limits: Any = None,
) -> Sequence[Axes]:
    """The constraints and their multipliers during training, on two axes.

    Each minibatch constraint is drawn with two standard errors around it, and its limit dashed.
    Without any, the largest violation is drawn, with zero a decade below the least other value.

    Args:
        records: What `optim.diagnostics` gave at each step: a list, or stacked by `lax.scan`.
        axes: Two axes to draw on.
        limits: What was subtracted in the inequalities, such as `{"kl": 0.1}` for
            `{"kl": kl - 0.1}`, to draw them in their own terms. None puts every limit at zero.
    """
    if not isinstance(records, Diagnostics):
        records = jax.tree.map(lambda *values: np.stack(values), *records)
    assert isinstance(records, Diagnostics)
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    left, right = axes
    if isinstance(records, MinibatchDiagnostics):
        _draw_values(left, records, limits)
    elif limits is not None:
        raise ValueError("`limits` are for minibatch constraints, and `records` has none.")
    else:
        # Inequalities are often met exactly, and a line to each such step would hide the rest.
        style = "." if np.any(records.violation == 0) else "-"
        violation = _positive(records.violation)
        left.semilogy(records.steps, violation, style, linewidth=0.8, markersize=2)
        left.set(xlabel="step", ylabel="largest violation")
    for label, column in _columns(records.multipliers).items():
        right.plot(records.steps, column, linewidth=0.8, label=label)
    right.set(xlabel="step", ylabel="multipliers")
    if 0 < len(right.lines) <= _MOST_LABELS:
        right.legend()
    return axes


def _columns(sides: RowMultipliers) -> dict[str, np.ndarray]:
    """Each row's record, under its name."""
    found: dict[str, np.ndarray] = {}
    for name, tree in sides._asdict().items():
        columns = [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)]
        if columns:
            table, first = np.hstack(columns), jax.tree.map(lambda leaf: leaf[0], tree)
            found |= zip(
                entry_names(name, first, list(range(table.shape[1]))), table.T, strict=True
            )
    return found


def _draw_values(axes: Axes, records: MinibatchDiagnostics, limits: Any) -> None:
    values, errors = _columns(records.values), _columns(records.standard_errors)
    first = jax.tree.map(lambda leaf: leaf[0], records.values.inequality)
    given = [np.ravel(leaf) for leaf in broadcast_prefix(limits, first, 0.0, "`limits`")]
    shifts = np.concatenate([np.zeros(len(values) - sum(map(len, given))), *given])
    for index, ((label, column), limit) in enumerate(zip(values.items(), shifts, strict=True)):
        if not np.isnan(column).all():  # A row that is held exactly has no record.
            colour, band = f"C{index}", 2 * errors[label]
            axes.plot(records.steps, column + limit, color=colour, linewidth=0.8, label=label)
            axes.axhline(limit, color=colour, linestyle="--", linewidth=0.8)
            ends = column + limit - band, column + limit + band
            axes.fill_between(records.steps, *ends, color=colour, alpha=0.15, linewidth=0)
    axes.relim()  # The first steps' wide bands would hide the rest.
    axes.autoscale_view()
    axes.set(xlabel="step", ylabel="running mean, and limit")


def performance_profile(costs: Mapping[str, ArrayLike], axes: Axes | None = None) -> Axes:
    """Dolan and Moré's profile: the share of problems solved within a factor of the best cost.

    Args:
        costs: For each solver, a positive cost on each problem; infinity or NaN for a failure.
        axes: Where to draw.
    """
    if len({np.shape(values) for values in costs.values()}) != 1:
        raise ValueError("`costs` needs one array for each solver, all of the same length.")
    table = np.nan_to_num(np.array(list(costs.values()), float), nan=np.inf, posinf=np.inf)
    if np.any(table <= 0):
        raise ValueError("`costs` must be positive. Mark a failure with infinity or NaN.")
    axes = axes or plt.subplots(layout="constrained")[1]
    best = table.min(axis=0)
    factors = table / np.where(np.isfinite(best), best, 1)
    end = 2 * factors[np.isfinite(factors)].max(initial=1)
    for name, row in zip(costs, factors, strict=True):
        points = np.r_[1, np.sort(row[np.isfinite(row)]), end]
        axes.step(points, [np.mean(row <= point) for point in points], where="post", label=name)
    axes.set_xscale("log", base=2)
    axes.set(
        xlabel="factor of the best cost", ylabel="share of problems", xlim=(1, end), ylim=(0, 1.02)
    )
    axes.legend(loc="lower right")
    return axes


def _positive(values: Any) -> np.ndarray:
    """For a logarithmic axis: exact zeros are drawn a decade below the least other value."""
    values = np.asarray(values, float)
    return np.where(values == 0, values[values > 0].min(initial=1e-7) / 10, values)
