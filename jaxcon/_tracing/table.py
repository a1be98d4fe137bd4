"""All that is known of each of JAX's operations. No pass keeps a list of its own.

A rule holds for an equation only if it states every parameter that the equation has. Any other is
`UNKNOWN`, which passes leave to JAX or give up on. So a new JAX can cost speed, but not an answer.
"""

import enum
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxcon._tracing import moves


class Form(enum.Enum):
    """Which entries of the operands each entry of a result reads."""

    ENTRYWISE = enum.auto()
    REDUCTION = enum.auto()  # Along `axes`, which may be none.
    SCATTER = enum.auto()
    CALL = enum.auto()  # As its body does, which is its only parameter.
    OTHER = enum.auto()


class Slope(enum.Enum):
    """How a result changes with the floating-point operands."""

    FLAT = enum.auto()
    LINEAR = enum.auto()  # In all of them at once.
    PRODUCT = enum.auto()  # Linear in any one, while the others are fixed.
    KINKED = enum.auto()  # Linear in pieces.
    SMOOTH = enum.auto()
    CUSTOM = enum.auto()  # By a rule of the user's, whatever the body does.
    OTHER = enum.auto()


class Rule(NamedTuple):
    """What holds for an operation with these parameters.

    Attributes:
        name: The primitive's.
        params: Those that decide the result, and that passes see.
        hints: Those that do not, such as a sharding. They go back to JAX unread.
        only: Those that are understood at some values alone, and those values.
        numpy: The operation on arrays, with `params` as keywords. It may give `NotImplemented`.
        moved: The operands whose entries it only moves, to places that the others decide.
        linear_in: The one operand in which it is linear, if `slope` does not say.
    """

    name: str
    form: Form = Form.OTHER
    slope: Slope = Slope.OTHER
    params: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()
    only: Mapping[str, tuple[Any, ...]] = {}
    numpy: Callable[..., Any] | None = None
    moved: slice | None = None
    linear_in: int | None = None

    def understands(self, given: Mapping[str, Any]) -> bool:
        return all(name in given for name in self.params) and all(
            value in self.only[name] if name in self.only else name in self.params + self.hints
            for name, value in given.items()
        )


UNKNOWN = Rule("")
RULES: dict[str, Rule] = {}
# These call for care whatever their parameters. A mode of differentiation or `vmap` may not apply
# to the first; the second may not end, or may do things, if they are run on made-up data.
MAY_LACK_A_MODE = {
    *("while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call", "custom_vmap_call"),
    *("linear_call", "pallas_call", "igamma", "igammac", "eig"),
}
UNSAFE_TO_TRY = {"while", "pure_callback", "ffi_call"}


def rule_for(primitive: str, params: Mapping[str, Any]) -> Rule:
    rule = RULES.get(primitive, UNKNOWN)
    return rule if rule.understands(params) else UNKNOWN


def _add(
    names: str, form: Form, slope: Slope, params: str = "", hints: str = "", **more: Any
) -> None:
    for name in names.split():
        RULES[name] = Rule(name, form, slope, tuple(params.split()), tuple(hints.split()), **more)


def _entrywise(names: str, slope: Slope, params: str = "", hints: str = "", **more: Any) -> None:
    _add(names, Form.ENTRYWISE, slope, params, hints, **more)


def _move(names: str, numpy: Any, params: str = "", hints: str = "", **more: Any) -> None:
    _add(
        names, Form.OTHER, Slope.LINEAR, params, hints, numpy=numpy, **{"moved": slice(None)} | more
    )


def _convert(array: np.ndarray, *, new_dtype: Any) -> Any:
    """NumPy and XLA differ on a float that an integer cannot hold."""
    is_exact = array.dtype.kind in "biu" or (array.dtype.kind == "f" and new_dtype.kind in "bf")
    return array.astype(new_dtype) if is_exact else NotImplemented


_entrywise("add add_any", Slope.LINEAR, numpy=np.add)
_entrywise("sub", Slope.LINEAR, numpy=np.subtract)
_entrywise("neg", Slope.LINEAR, numpy=np.negative)
_entrywise("real imag conj complex", Slope.LINEAR, hints="input_dtype")
_entrywise("select_n", Slope.LINEAR, numpy=moves.select, moved=slice(1, None))
_entrywise("convert_element_type", Slope.LINEAR, "new_dtype", "weak_type sharding", numpy=_convert)
_entrywise("mul", Slope.PRODUCT, only={"out_dtype": (None,)}, numpy=np.multiply)
_entrywise("div", Slope.SMOOTH, linear_in=0)
_entrywise("integer_pow", Slope.SMOOTH, "y")
_entrywise(
    "square sqrt rsqrt cbrt pow exp exp2 expm1 log log2 log1p logistic erf erfc "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh",
    Slope.SMOOTH,
    hints="accuracy",
)
_entrywise("abs clamp", Slope.KINKED)
_entrywise("max", Slope.KINKED, numpy=np.maximum)
_entrywise("min", Slope.KINKED, numpy=np.minimum)
for _name, _numpy in {
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or},
}.items():
    _entrywise(_name, Slope.FLAT, numpy=_numpy)
_entrywise("not xor is_finite sign floor ceil stop_gradient", Slope.FLAT)
_entrywise("shift_left shift_right_logical shift_right_arithmetic", Slope.FLAT)
_entrywise("round", Slope.FLAT, "rounding_method")
_entrywise("rem", Slope.OTHER)
_entrywise("bitcast_convert_type", Slope.OTHER, "new_dtype")
_entrywise("reduce_precision", Slope.OTHER, "exponent_bits mantissa_bits")

_add("reduce_sum", Form.REDUCTION, Slope.LINEAR, "axes", "out_sharding")
_add("reduce_max reduce_min", Form.REDUCTION, Slope.KINKED, "axes", "out_sharding")
_add("reduce_and reduce_or", Form.REDUCTION, Slope.FLAT, "axes", "out_sharding")

_move("broadcast_in_dim", moves.broadcast, "shape broadcast_dimensions", "sharding")
_move("reshape", moves.reshape, "new_sizes dimensions", "sharding")
_move("slice", moves.window, "start_indices limit_indices strides")
_move("pad", moves.pad, "padding_config")
_move("concatenate", lambda *a, dimension: np.concatenate(a, dimension), "dimension")
_move("stack", lambda *a, axis: np.stack(a, axis), "axis")
_move("unstack", lambda a, *, axis: list(np.moveaxis(a, axis, 0)), "axis")
_move("split", lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis), "sizes axis")
_move("rev", lambda a, *, dimensions: np.flip(a, dimensions), "dimensions")
_move("squeeze", lambda a, *, dimensions: a.squeeze(tuple(dimensions)), "dimensions")
_move("tile", lambda a, *, reps: np.tile(a, reps), "reps")
_move("transpose", lambda a, *, permutation: a.transpose(permutation), "permutation")
for _name, _hints in {
    **{"copy": "", "optimization_barrier": "", "name": "name", "pvary": "axes"},
    "reshard": "dst_sharding concrete_mesh reduction_order",
    "sharding_constraint": "sharding layout context_mesh unconstrained_dims",
}.items():
    _move(_name, lambda *arrays: list(arrays), hints=_hints)

_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS
_PROMISES = "unique_indices indices_are_sorted out_sharding"
_move("dynamic_slice", moves.dynamic_slice, "slice_sizes", moved=slice(1))
_move("dynamic_update_slice", moves.dynamic_update, moved=slice(2))
_move(
    *("gather", moves.gather, "dimension_numbers slice_sizes mode fill_value", _PROMISES),
    only={"mode": _MODES},
    moved=slice(1),
)
# `x.at[i].apply(f)` is a `scatter` too, with f as its update. The others' is what their name says.
for _name, _slope, _update in (
    ("scatter", Slope.LINEAR, {"update_jaxpr": (None,)}),
    ("scatter-add scatter-sub", Slope.LINEAR, {}),
    ("scatter-mul scatter-min scatter-max", Slope.OTHER, {}),
):
    _only = {"mode": _MODES, "update_consts": ((),), **_update}
    _add(
        _name,
        Form.SCATTER,
        _slope,
        "dimension_numbers mode",
        f"update_jaxpr {_PROMISES}",
        only=_only,
    )

_ROUNDING = "precision preferred_element_type out_sharding"
_WINDOWS = "window_strides padding"
_add("iota", Form.OTHER, Slope.FLAT, "dtype shape dimension", "sharding", numpy=moves.iota)
_add("cumsum", Form.OTHER, Slope.LINEAR, "axis reverse")
_add("fft", Form.OTHER, Slope.LINEAR, "fft_type fft_lengths")
_add(
    *("reduce_window_sum", Form.OTHER, Slope.LINEAR),
    f"{_WINDOWS} window_dimensions base_dilation window_dilation",
)
_add("dot_general", Form.OTHER, Slope.PRODUCT, "dimension_numbers", _ROUNDING)
_add("bcoo_dot_general", Form.OTHER, Slope.PRODUCT, "dimension_numbers lhs_spinfo", _ROUNDING)
_add(
    *("conv_general_dilated", Form.OTHER, Slope.PRODUCT),
    f"{_WINDOWS} lhs_dilation rhs_dilation dimension_numbers feature_group_count batch_group_count",
    _ROUNDING,
)
_add(
    *("triangular_solve", Form.OTHER, Slope.SMOOTH),
    "left_side lower transpose_a conjugate_a unit_diagonal",
    linear_in=1,
)
_add("svd", Form.OTHER, Slope.OTHER, "full_matrices compute_uv subset_by_index", "algorithm")

_add(
    *("jit", Form.CALL, Slope.OTHER, "jaxpr"),
    "name in_shardings out_shardings in_layouts out_layouts ctx_mesh donated_invars keep_unused "
    "inline compiler_options_kvs",
)
_add("remat2", Form.CALL, Slope.OTHER, "jaxpr", "prevent_cse differentiated policy")
_add("closed_call", Form.CALL, Slope.OTHER, "call_jaxpr")
_add(
    *("custom_jvp_call custom_vjp_call", Form.CALL, Slope.CUSTOM, "call_jaxpr"),
    "num_consts symbolic_zeros jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees",
)
_add("custom_linear_solve", Form.OTHER, Slope.CUSTOM, "const_lengths jaxprs")
_add("cond", Form.OTHER, Slope.OTHER, "branches", "branches_platforms")
_add("while", Form.OTHER, Slope.OTHER, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts")
# JAX's releases count a scan's operands in different ways, so `scan_operands` goes by their ranks.
_add(
    "scan",
    Form.OTHER,
    Slope.OTHER,
    "jaxpr length reverse unroll",
    "num_consts num_carry ft_in ft_out",
)
