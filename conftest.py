"""Settings for the tests and for the examples in docstrings."""

import gc

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import vmdin_jax as vm

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
gc.set_threshold(200_000, 50, 100)  # tracing makes many short-lived objects

OPTIMISED = "test_docs", "test_scaling"  # the last compares bits with subprocesses


@pytest.fixture(autouse=True)
def _names(doctest_namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # examples write files
    doctest_namespace.update(vm=vm, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    """Most tests compile for seconds and run for microseconds, so they skip LLVM's passes."""
    name = request.path.stem
    quick = name.startswith("test_") and name not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", quick)
    yield
    jax.clear_caches()  # hundreds of programs would exhaust the memory maps of one process
