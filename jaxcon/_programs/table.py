"""All that is known of each of JAX's operations. No pass keeps a list of its own.

A rule holds for an equation only if it states every parameter that the equation has. Any other is
`UNKNOWN`, which passes leave to JAX or give up on. So a new JAX can cost speed, but not an answer.
"""

import enum
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxcon._programs import arithmetic, moves
from jaxcon._programs.arithmetic import plain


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
        numpy: From an operation, and `params` as keywords, its function on NumPy arrays or None.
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
# These may choose between pieces in a way that cannot be rounded off.
MAY_HIDE_A_KINK = {"while", "cond", "sort", "top_k", "argmax", "argmin"}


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


def _each(
    functions: Mapping[str, Any], slope: Slope, kinds: str = "biufc", hints: str = ""
) -> None:
    for names, function in functions.items():
        _entrywise(names, slope, hints=hints, numpy=plain(function, kinds))


def _given(function: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a function of arrays that takes the parameters as keywords."""
    return lambda _, **params: partial(function, **params)


_each({"add add_any": operator.add, "sub": operator.sub, "neg": operator.neg}, Slope.LINEAR)
_each({"real": np.real, "imag": np.imag}, Slope.LINEAR, "c")
_each({"conj": np.conj}, Slope.LINEAR, "c", "input_dtype")
_entrywise("complex", Slope.LINEAR)
_entrywise("select_n", Slope.LINEAR, numpy=moves.select, moved=slice(1, None))
_entrywise(
    *("convert_element_type", Slope.LINEAR, "new_dtype", "weak_type sharding"),
    numpy=arithmetic.convert,
)
_entrywise("mul", Slope.PRODUCT, only={"out_dtype": (None,)}, numpy=plain(operator.mul))
_entrywise("div", Slope.SMOOTH, linear_in=0, numpy=arithmetic.divide)
_entrywise("pow", Slope.SMOOTH, numpy=arithmetic.power)
_entrywise("integer_pow", Slope.SMOOTH, "y", numpy=arithmetic.integer_power)
_each({"square": np.square, "exp": np.exp}, Slope.SMOOTH, hints="accuracy")
for _name in (
    *("sqrt", "cbrt", "exp2", "expm1", "log", "log2", "log1p", "sin", "cos", "tan", "asin"),
    *("acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
):
    _each({_name: getattr(np, _name)}, Slope.SMOOTH, "f", "accuracy")
_each(
    {"rsqrt": lambda a: 1 / np.sqrt(a), "logistic": lambda a: 1 / (1 + np.exp(-a))},
    *(Slope.SMOOTH, "f", "accuracy"),
)
for _name, _special in {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv"}.items():
    _entrywise(_name, Slope.SMOOTH, hints="accuracy", numpy=arithmetic.special(_special))
_each({"abs": operator.abs}, Slope.KINKED)
_each({"max": np.maximum, "min": np.minimum}, Slope.KINKED, "biuf")
_each({"clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high)}, Slope.KINKED, "iuf")
_each({name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")}, Slope.FLAT, "biuf")
_each({"eq": operator.eq, "ne": operator.ne, "stop_gradient": lambda a: a}, Slope.FLAT)
_each({"and": operator.and_, "or": operator.or_, "xor": operator.xor}, Slope.FLAT)
_each({"not": operator.invert, "is_finite": np.isfinite}, Slope.FLAT)
_each({"sign": np.sign, "floor": np.floor, "ceil": np.ceil}, Slope.FLAT, "iuf")
_each({"shift_left": np.left_shift, "shift_right_logical": np.right_shift}, Slope.FLAT, "u")
_each({"shift_right_arithmetic": np.right_shift}, Slope.FLAT, "i")
_each({"nextafter": np.nextafter}, Slope.OTHER)
_entrywise("round", Slope.FLAT, "rounding_method", numpy=arithmetic.rounded)
_entrywise("rem", Slope.OTHER, numpy=arithmetic.remainder)
_entrywise("bitcast_convert_type", Slope.OTHER, "new_dtype", numpy=arithmetic.bitcast)
_entrywise("reduce_precision", Slope.OTHER, "exponent_bits mantissa_bits")

_combine: Any
_numpy: Any
for _name, _slope, _combine in (
    *(("sum", Slope.LINEAR, np.add), ("prod", Slope.SMOOTH, np.multiply)),
    *(("max", Slope.KINKED, np.maximum), ("min", Slope.KINKED, np.minimum)),
    *(("and", Slope.FLAT, np.bitwise_and), ("or", Slope.FLAT, np.bitwise_or)),
):
    _numpy = partial(arithmetic.reduction, _combine)
    _add(f"reduce_{_name}", Form.REDUCTION, _slope, "axes", "out_sharding", numpy=_numpy)
for _name, _slope, _combine in (("sum", Slope.LINEAR, np.add), ("prod", Slope.SMOOTH, np.multiply)):
    _numpy = partial(arithmetic.cumulative, _combine)
    _add(f"cum{_name}", Form.OTHER, _slope, "axis reverse", numpy=_numpy)
for _name in ("argmax", "argmin"):
    _numpy = partial(arithmetic.place_of, getattr(np, _name))
    _add(_name, Form.OTHER, Slope.FLAT, "axes index_dtype", numpy=_numpy)

_move("broadcast_in_dim", moves.broadcast, "shape broadcast_dimensions", "sharding")
_move("reshape", moves.reshape, "new_sizes dimensions", "sharding")
_move("slice", moves.window, "start_indices limit_indices strides")
_move("pad", moves.pad, "padding_config")
_move("split", moves.split, "sizes axis")
_move("squeeze", moves.squeeze, "dimensions")
_move("concatenate", _given(lambda *a, dimension: np.concatenate(a, dimension)), "dimension")
_move("stack", _given(lambda *a, axis: np.stack(a, axis)), "axis")
_move("unstack", _given(lambda a, axis: list(np.moveaxis(a, axis, 0))), "axis")
_move("rev", _given(lambda a, dimensions: np.flip(a, dimensions)), "dimensions")
_move("tile", _given(np.tile), "reps")
_move("transpose", _given(lambda a, permutation: a.transpose(permutation)), "permutation")
for _name, _hints in {
    **{"copy": "", "optimization_barrier": "", "name": "name", "pvary": "axes"},
    "reshard": "dst_sharding concrete_mesh reduction_order",
    "sharding_constraint": "sharding layout context_mesh unconstrained_dims",
}.items():
    _move(_name, moves.same, hints=_hints)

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
for _name, _slope, _combine in (
    *(("", Slope.LINEAR, np.put), ("-add", Slope.LINEAR, np.add.at)),
    *(("-sub", Slope.LINEAR, np.subtract.at), ("-mul", Slope.OTHER, np.multiply.at)),
    *(("-min", Slope.OTHER, np.minimum.at), ("-max", Slope.OTHER, np.maximum.at)),
):
    _add(
        *(f"scatter{_name}", Form.SCATTER, _slope),
        *("dimension_numbers mode", f"update_jaxpr {_PROMISES}"),
        only={"mode": _MODES, "update_consts": ((),)}
        | ({} if _name else {"update_jaxpr": (None,)}),
        numpy=partial(moves.scatter, _combine),
    )

_ROUNDING = "precision preferred_element_type out_sharding"
_WINDOWS = "window_strides padding"
_add("iota", Form.OTHER, Slope.FLAT, "dtype shape dimension", "sharding", numpy=moves.iota)
_add("fft", Form.OTHER, Slope.LINEAR, "fft_type fft_lengths")
_add(
    *("reduce_window_sum", Form.OTHER, Slope.LINEAR),
    f"{_WINDOWS} window_dimensions base_dilation window_dilation",
)
_add(
    *("dot_general", Form.OTHER, Slope.PRODUCT, "dimension_numbers", _ROUNDING),
    numpy=arithmetic.product,
)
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
    numpy=arithmetic.triangular_solve,
)
_add("cholesky", Form.OTHER, Slope.SMOOTH, numpy=arithmetic.cholesky)
_add("platform_index", Form.OTHER, Slope.FLAT, "platforms", numpy=arithmetic.cpu_branch)
_add(
    *("ffi_call", Form.OTHER, Slope.OTHER, "target_name"),
    "result_avals vmap_method has_side_effect input_layouts output_layouts input_output_aliases "
    "custom_call_api_version legacy_backend_config attributes",
    numpy=arithmetic.host_target,
)
_add("sort", Form.OTHER, Slope.OTHER, "dimension", "is_stable num_keys")
_add("top_k", Form.OTHER, Slope.OTHER, "k axis", "is_stable")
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
_add("custom_vmap_call", Form.OTHER, Slope.OTHER, "call", "rule in_tree out_tree")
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
