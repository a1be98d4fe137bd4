"""Checks of the arguments that are plain Python values."""

from typing import Any

from jaxcon._problem.layout import is_number

UNLIMITED = 2**31 - 2


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_tol(tol: Any) -> None:
    if tol is not None and not (is_number(tol) and tol > 0):
        raise ValueError(f"`tol` must be a positive Python number or None, not {tol!r}.")


def check_count(name: str, value: Any, least: int = 0) -> int:
    if not (is_number(value) and least <= value < UNLIMITED and value == int(value)):
        raise ValueError(f"`{name}` must be a Python integer, {least} or more, not {value!r}.")
    return int(value)
