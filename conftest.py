"""Settings for the tests and for the examples in docstrings."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import vmdin_jax as vm

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(vm=vm, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Hundreds of compiled programs would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
