"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import vmdin_jax as vm

# Some tests are of what a CPU does, so a GPU is used only on request.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
gc.set_threshold(200_000, 50, 100)  # tracing makes many short-lived objects

OPTIMISED = "test_docs_as_printed", "test_scaling"  # the last compares bits with subprocesses


def pytest_addoption(parser):
    parser.addoption(
        "--as-users",
        action="store_true",
        help="run with the default settings of JAX and BLAS, and with no cache on disk",
    )


def pytest_configure(config):
    """The workers, and later runs, share what has been compiled."""
    os.environ["XDG_CACHE_HOME"] = str(config.rootpath / ".test_cache")  # for `vmdin`
    if config.getoption("--as-users"):
        os.environ["VMDIN_NO_CACHE"] = "1"
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which have a core each
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".test_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # One worker may read an entry that the other is still writing. It then compiles its own.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def pytest_collection_modifyitems(items):
    """The longest tests are those of training. At the end they would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_stages.py")


@pytest.fixture(autouse=True)
def _names(doctest_namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # examples write files
    doctest_namespace.update(vm=vm, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    """Most tests compile for seconds and run for microseconds, so they skip LLVM's passes."""
    quick = request.path.stem not in OPTIMISED
    quick &= not request.config.getoption("--as-users")
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))  # for subprocesses
    yield
    jax.clear_caches()  # hundreds of programs would exhaust the memory maps of one process
