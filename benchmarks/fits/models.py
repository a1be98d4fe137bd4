"""Models that people fit, each with the range of its data and typical values of its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    function: Callable[..., Any]  # Of (array module, x, *parameters).
    x: np.ndarray
    typical: tuple[float, ...]


def _bell(m: Any, x: Any, centre: Any, width: Any) -> Any:
    return m.exp(-(((x - centre) / width) ** 2) / 2)


_POINTS = 40
_TIMES, _SCAN = np.linspace(0, 10, _POINTS), np.linspace(0, 20, _POINTS)
_DOSES = np.append(0, np.logspace(-1.5, 1.5, _POINTS - 1))  # With a blank.

MODELS = {
    # Dose and response.
    "hill": Model(lambda m, x, a, k, n: a * x**n / (k**n + x**n), _DOSES, (5, 1, 1.5)),
    "log_logistic": Model(
        lambda m, x, a, b, k, n: b + (a - b) / (1 + (x / k) ** n), _DOSES, (5, 1, 1, 1.2)
    ),
    "log_dose": Model(
        lambda m, x, a, k, n: a / (1 + m.exp(n * (m.log(k) - m.log(x)))), _DOSES, (5, 1, 1.2)
    ),
    "michaelis_menten": Model(lambda m, x, v, k: v * x / (k + x), _DOSES, (3, 2)),
    "inhibition": Model(lambda m, x, v, k, i: v * x / (k + x + x**2 / i), _DOSES, (3, 1, 10)),
    "two_sites": Model(
        lambda m, x, a, k, b, j: a * x / (k + x) + b * x / (j + x), _DOSES, (2, 0.15, 3, 8)
    ),
    "sips": Model(lambda m, x, a, k, n: a / (1 + (k / x) ** n), _DOSES, (4, 1.5, 0.8)),
    # Growth.
    "logistic": Model(lambda m, x, a, k, c: a / (1 + m.exp(-k * (x - c))), _SCAN, (8, 0.8, 9)),
    "gompertz": Model(lambda m, x, a, b, k: a * m.exp(-b * m.exp(-k * x)), _SCAN, (8, 5, 0.3)),
    "richards": Model(
        lambda m, x, a, k, c, n: a * (1 + m.exp(-k * (x - c))) ** (-1 / n), _SCAN, (8, 0.6, 8, 1)
    ),
    "weibull": Model(lambda m, x, a, s, n: a * (1 - m.exp(-((x / s) ** n))), _TIMES, (4, 3, 1.6)),
    "saturation": Model(lambda m, x, a, b, k: a - b * m.exp(-k * x), _TIMES, (10, 1, 0.4)),
    "exponential": Model(lambda m, x, a, k: a * m.exp(k * x), _TIMES, (0.5, 0.3)),
    # Decays.
    "decay": Model(lambda m, x, a, k, c: a * m.exp(-k * x) + c, _TIMES, (3, 0.6, 0.5)),
    "two_decays": Model(
        lambda m, x, a, k, b, j: a * m.exp(-k * x) + b * m.exp(-j * x), _TIMES, (3, 2, 2, 0.2)
    ),
    "stretched": Model(lambda m, x, a, s, n: a * m.exp(-((x / s) ** n)), _TIMES, (3, 2, 0.6)),
    "absorption": Model(
        lambda m, x, a, k, j: a * (m.exp(-k * x) - m.exp(-j * x)), _TIMES, (5, 0.2, 1.8)
    ),
    "arrhenius": Model(lambda m, x, a, e: a * m.exp(-e / x), _TIMES, (20, 12)),
    # Peaks.
    "gaussian": Model(lambda m, x, a, c, w, b: a * _bell(m, x, c, w) + b, _SCAN, (5, 9, 2.5, 1)),
    "lorentzian": Model(
        lambda m, x, a, c, w, b: a / (1 + ((x - c) / w) ** 2) + b, _SCAN, (5, 9, 2.5, 1)
    ),
    "two_peaks": Model(
        lambda m, x, a, c, w, b, d, v: a * _bell(m, x, c, w) + b * _bell(m, x, d, v),
        _SCAN,
        (5, 4, 1.5, 3, 13, 2.5),
    ),
    "gamma": Model(lambda m, x, a, n, k: a * x**n * m.exp(-k * x), _SCAN, (2, 2, 0.5)),
    "resonator": Model(
        lambda m, x, a, f, g: a / m.sqrt((f**2 - x**2) ** 2 + (g * x) ** 2), _TIMES, (30, 4, 1.5)
    ),
    # Power laws.
    "power": Model(lambda m, x, a, n, c: a * x**n + c, _TIMES, (2, 0.6, 1)),
    "root": Model(lambda m, x, k, c: m.sqrt(x / k) + c, _TIMES, (2, 0.5)),
    "cross": Model(lambda m, x, a, s, n: a * (1 + (s * x) ** 2) ** (-n / 2), _DOSES, (9, 1, 0.6)),
    # Oscillations.
    "sine": Model(lambda m, x, a, w, p, c: a * m.sin(w * x + p) + c, _TIMES, (2, 0.9, 1, 1)),
    "ringing": Model(
        lambda m, x, a, k, w, p: a * m.exp(-k * x) * m.cos(w * x + p), _TIMES, (3, 0.3, 1.5, 0.7)
    ),
}
