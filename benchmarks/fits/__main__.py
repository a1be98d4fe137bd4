"""`least_squares`: NIST's fits beside SciPy, batches beside other fitters, and its intervals."""

import jax

from benchmarks import harness
from benchmarks.fits import nist
from benchmarks.fits.measures import (
    FAMILIES,
    INTERVALS,
    batch,
    certified,
    coverage,
    report_certified,
)

PARTS = {
    "nist": ([f"{name} {start}" for name in nist.MODELS for start in (1, 2)], certified),
    "batches": (FAMILIES, batch),
    "intervals": (INTERVALS, coverage),
}
_TINY = ("Misra1a 2", "decay", "free")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("what", choices=PARTS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = harness.collect(f"fits_{options.what}", *PARTS[options.what], options, _TINY)
    report_certified(rows) if options.what == "nist" else print(*rows, sep="\n")


if __name__ == "__main__":
    main()
