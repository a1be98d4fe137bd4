"""NIST's 27 reference fits for nonlinear regression, each with two starts and certified results.

`nist.json` is from its Statistical Reference Datasets, a work of the US government.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def _rational(b: Any, x: Any, degree: int) -> Any:
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _seasons(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(
        c * jnp.cos(2 * np.pi * x / period) + s * jnp.sin(2 * np.pi * x / period)
        for period, c, s in cycles
    )


def _peaks(b: Any, x: Any) -> Any:
    peaks = (b[k] * jnp.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


_FAMILIES: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Thurber": functools.partial(_rational, degree=3),
    "Kirby2": functools.partial(_rational, degree=2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(
        b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4)
    ),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}
MODELS = {name: model for names, model in _FAMILIES.items() for name in names.split()}


class Dataset(NamedTuple):
    model: Callable[[Any, Any], Any]
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    sum_of_squares: np.ndarray

    def residual(self, b: jax.Array) -> jax.Array:
        return self.model(b, self.x) - self.y


def load(name: str) -> Dataset:
    stored = json.loads((Path(__file__).parent / "nist.json").read_text())[name]
    found = Dataset(MODELS[name], **{key: np.array(value) for key, value in stored.items()})
    return found._replace(y=np.log(found.y)) if name == "Nelson" else found
