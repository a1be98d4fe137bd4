"""Checks of the arguments that are plain Python values."""

from typing import Any, TypeAlias

import lineax as lx

from jaxcon._problem.layout import is_number
from jaxcon._programs.compilation import Compile

UNLIMITED = 2**31 - 2

LinearSolver: TypeAlias = str | lx.AbstractLinearSolver


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_compile(value: Any) -> Compile:
    check_choice("compile", value, ("auto", True, False))
    return "auto" if value == "auto" else bool(value)


def check_tol(tol: Any, name: str = "tol") -> None:
    if tol is not None and not (is_number(tol) and tol > 0):
        raise ValueError(f"`{name}` must be a positive Python number or None, not {tol!r}.")


def check_count(name: str, value: Any, least: int = 0) -> int:
    if not (is_number(value) and least <= value < UNLIMITED and value == int(value)):
        raise ValueError(f"`{name}` must be a Python integer, {least} or more, not {value!r}.")
    return int(value)


def check_linear_solver(value: Any, storages: tuple[str, ...]) -> None:
    if custom_solver(value) is None and value not in ("auto", *storages):
        raise ValueError(
            f"`linear_solver` must be one of {', '.join(map(repr, ('auto', *storages)))}, or an "
            f"instance of a lineax solver such as lineax.Cholesky(), not {value!r}."
        )


def custom_solver(value: LinearSolver) -> lx.AbstractLinearSolver | None:
    """The lineax solver that was given as `linear_solver`, if one was."""
    return value if isinstance(value, lx.AbstractLinearSolver) else None


def storage_for(value: LinearSolver) -> str:
    """The storage that `linear_solver` asks for. A lineax solver leaves it open."""
    return value if isinstance(value, str) else "auto"
