import contextlib
import functools
import gc
import itertools
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# It only labels the compiled operations with their Python stacks, which are deep under pytest.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and the collector would take a quarter of the time.
gc.set_threshold(1_000_000)


def _on_ample_stack(function):
    return function()


# CPython maps and unmaps 16 kB whenever tracing's deep calls cross the end of a chunk of its stack:
# a tenth of the time on a virtual machine. Below a frame this large, one chunk holds them all.
_on_ample_stack.__code__ = _on_ample_stack.__code__.replace(co_stacksize=2**16)


# The tier of `make test`: the manual's examples use every feature, and the rest hold the promises.
QUICK = ("test_docs.py", "test_package.py", "test_migration.py", "test_saved.py", "test_public.py")


def pytest_itemcollected(item):
    if item.path.name in QUICK:
        item.add_marker(pytest.mark.quick)
    item.runtest = functools.partial(_on_ample_stack, item.runtest)


@pytest.fixture(autouse=True)
def _collect_once():
    """What outlives a test is mostly JAX's caches, which the collector need not walk again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


_finished_modules = itertools.count(1)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Only now and then, since JAX must then compile each of its small operations again."""
    yield
    if next(_finished_modules) % 12 == 0:
        jax.clear_caches()
        gc.unfreeze()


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
