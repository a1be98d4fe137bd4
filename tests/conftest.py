import contextlib
import os
from importlib.metadata import version

# Compilation is nearly all of the suite's time, and these passes only make loops run quicker.
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "")
    + " --xla_disable_hlo_passes="
    + "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    # JAX 0.10 is the last with the quicker emitters.
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(params=["globally", "in a context"])
def float64(request):
    """Double precision, set for the process, or only for this thread over JAX's default."""
    jax.config.update("jax_enable_x64", request.param == "globally")
    with contextlib.nullcontext() if request.param == "globally" else jax.enable_x64(True):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[False, True], ids=["default", "x64"])
def either_default(request):
    """JAX's default settings, and x64 set globally."""
    jax.config.update("jax_enable_x64", request.param)
    yield
    jax.config.update("jax_enable_x64", True)
