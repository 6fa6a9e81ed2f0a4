"""The plan for an accelerator: run on the CPU for its results, and lowered for CUDA for its
form."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
from reference import by_autodiff, power, radau, slow, stress

import vmdin_jax as vm
from vmdin_jax._jax.hardware import Hardware
from vmdin_jax._jax.precise_product import matmul
from vmdin_jax._jax.reading.jaxprs import equations, operation
from vmdin_jax._linear import dense as dense_solver
from vmdin_jax._sweep import chunks

RNG = np.random.default_rng(0)
A, X0 = RNG.standard_normal((30, 20)).astype(np.float32), np.full(20, 0.3, np.float32)
SPARSE = vm.SparseMatrix(scipy.sparse.csr_array(A * (A > 1.2)))
GRID = vm.VMDIN(np.geomspace(0.01, 1, 200), 0.1)


def dense(x):
    return jnp.sum(jnp.log1p((A @ x - 1) ** 2))


def sparse(x):
    return jnp.sum(jnp.log1p((SPARSE @ x - 1) ** 2)) + x @ x


def chain(x):
    return jnp.sum(jnp.cosh(jnp.diff(x) - 0.1)) + x @ x


def scheme(**options):
    return vm.SemiImplicit(0.1, 5, **options)


CASES = {
    "dense": (dense, X0, GRID, scheme(linear_solver=vm.Dense())),
    "spectrum": (dense, X0, GRID, scheme(linear_solver=vm.SharedSpectrum(), gtol=1e-3)),
    "squares": (vm.LeastSquares(lambda x: jnp.tanh(A @ x) - 0.5), X0, GRID, scheme()),
    "quadratic": (lambda x: jnp.sum((A @ x - 1) ** 2), X0, GRID, scheme()),
    "chain": (chain, np.zeros(200, np.float32), GRID, scheme()),
    "sparse": (sparse, X0, GRID, scheme(linear_solver=vm.SharedSpectrum())),
    "long": (dense, X0, GRID, vm.HessianFree(0.01, 4000)),
    "flow": (dense, X0, GRID, vm.Flow([0, 0.01])),
}


@contextlib.contextmanager
def accelerator():
    with pytest.MonkeyPatch.context() as patch:
        of = Hardware.of
        patch.setattr(Hardware, "of", lambda platform, memory: of("gpu", 16e9))
        yield


def for_cuda(f, x0, dynamics, method):
    with accelerator():
        call = jax.jit(lambda x0: vm.sweep(f, x0, dynamics, method).x)
        return call.trace(x0).lower(lowering_platforms=("cuda",)).as_text()


def gauss_newton(x):
    """∇f and JᵀJ of the case "squares"."""
    fitted = np.tanh(A @ x)
    jacobian = (1 - fitted**2)[:, None] * A
    return jacobian.T @ (fitted - 0.5), jacobian.T @ jacobian


@pytest.mark.parametrize(
    "name", ["dense", "spectrum", "squares", *map(stress, ["quadratic", "chain", "sparse", "flow"])]
)
@pytest.mark.slow
def test_its_results_are_those_of_the_scheme_and_the_equation(name):
    f, x0, _, method = CASES[name]
    x0, masses = x0.astype(float), np.geomspace(0.01, 1, 7)
    with accelerator():
        paths = vm.sweep(f, x0, vm.VMDIN(masses, 0.1), method, chunk_size=3)
    assert paths.ok.all() and paths.linear_solver != "Banded"
    at = gauss_newton if name == "squares" else by_autodiff(f)
    for x, mass in zip(np.asarray(paths.x), masses, strict=True):
        problem = at, x0, power(mass, 0), power(0.1, 0)
        xs = (
            radau(*problem, method.ts)[0] if name == "flow" else reference.scheme(*problem, steps=5)
        )
        np.testing.assert_allclose(x, xs[-1], 1e-6, 1e-8)


DIFFRAX = pytest.mark.xfail(strict=True, raises=ValueError, reason="its checks are host callbacks")


@pytest.mark.parametrize(
    "name",
    [
        "dense",
        *map(slow, ["spectrum", "squares", "quadratic", "chain", "sparse", "long"]),
        pytest.param("flow", marks=[DIFFRAX, pytest.mark.slow]),
    ],
)
def test_all_lanes_run_side_by_side_in_full_precision_and_without_the_host(name):
    text = for_cuda(*CASES[name])
    assert "callback" not in text and "lapack" not in text and "stablehlo.sort" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert all("[HIGHEST, HIGHEST]" in line for line in products) and (products or name == "chain")
    factorisations = re.findall(
        r"(?:cholesky|cusolver_(?:potrf|getrf|geqrf)).*: \(?tensor<(\S*)", text
    )
    assert all(shape.startswith("200x") for shape in factorisations)
    assert factorisations or name == "long"


@pytest.mark.parametrize(("lanes", "solver"), [(200, "Dense"), (4_000_000, "SharedSpectrum")])
def test_lanes_are_factorised_at_once_unless_that_takes_longer_than_cg_would_wait(lanes, solver):
    dynamics = vm.VMDIN(np.ones(lanes), 0.1)
    with accelerator():
        paths = jax.eval_shape(lambda: vm.sweep(dense, X0, dynamics, scheme(), save="last"))
    assert paths.linear_solver == solver


@pytest.mark.slow
def test_a_chain_too_long_for_a_dense_hessian_keeps_its_band_since_cg_could_fail():
    with accelerator():
        paths = jax.eval_shape(lambda: vm.sweep(chain, np.zeros(5000), GRID, scheme()))
    assert paths.linear_solver == "Banded"


@pytest.mark.slow
def test_lanes_side_by_side_turn_to_lu_together_if_one_is_indefinite():
    """On a CPU, `vmap` would take the lanes in turn, so this maps the functions underneath."""
    definite = A.T.astype(float) @ A
    matrices = np.stack([definite, definite - 10 * np.eye(20)])
    b = jnp.asarray(X0, float)

    def solve(matrix):
        factors = dense_solver._cholesky_or_lu.fun(matrix)
        return dense_solver._solve_with.fun(factors, b), factors.definite

    for lanes, by_cholesky in ([0, 0], True), ([0, 1], False):
        solutions, flags = jax.jit(jax.vmap(solve))(matrices[lanes])
        assert np.all(flags == by_cholesky)
        np.testing.assert_allclose(solutions, np.linalg.solve(matrices[lanes], b), rtol=1e-9)


def precisions_seen(call):
    seen = set()

    def f(x):
        seen.add(jax.default_matmul_precision.value)
        return dense(x)

    call(lambda x0: vm.solve(f, x0, vm.Newton(), vm.SemiImplicit(0.1, 0)).x)
    return seen


@pytest.mark.slow
def test_the_highest_precision_is_asked_for_only_where_float32_could_meet_an_accelerator():
    """It makes no difference to a CPU's results, but can slow its products tenfold."""
    assert precisions_seen(lambda run: run(X0)) == {"default"}
    assert precisions_seen(lambda run: jax.eval_shape(run, X0)) == {"highest"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.extend.backend, "backends", lambda: {"cpu": None, "cuda": None})
        assert precisions_seen(lambda run: run(X0)) == {"highest"}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, "float32") for name in ("spectrum", "quadratic", "flow", "minimize")),
        ("spectrum", "float64"),
        *(stress(name, "float64") for name in ("quadratic", "flow", "minimize")),
    ],
)
@pytest.mark.slow
def test_the_products_of_a_derivative_have_that_precision_too(name, dtype):
    def end(x0):
        def f(x):
            squares = (A.astype(dtype) @ x - x0[0]) ** 2
            return jnp.sum(squares if name == "quadratic" else jnp.log1p(squares))

        if name == "minimize":
            return vm.minimize(f, x0, linear_solver=vm.CG()).x.sum()
        return vm.solve(f, x0, vm.VMDIN(1.0, 0.1), CASES[name][-1]).x.sum()

    traced = jax.jit(jax.grad(end)).trace(X0.astype(dtype))
    products = [eqn for eqn in equations(traced.jaxpr) if operation(eqn) == "dot_general"]
    if dtype == "float64":  # lineax asks for it between two vectors, where it costs nothing
        products = [eqn for eqn in products if any(a.aval.ndim > 1 for a in eqn.invars)]
    assert {"HIGHEST" in str(eqn.params["precision"]) for eqn in products} == {dtype == "float32"}


@pytest.mark.parametrize("lanes", [slow(()), (3,)])
def test_a_cpu_is_not_asked_for_it_in_the_products_of_f_or_of_their_derivatives(lanes):
    """One traced program serves both devices."""

    def end(x0):
        method = vm.methods.FISTA(np.full(lanes, 0.01), 5)
        return vm.sweep(jax.jit(dense), x0, method=method).value.sum()

    traced = jax.jit(jax.grad(end)).trace(X0)
    for platform in "cpu", "cuda":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = re.findall(r"stablehlo.dot_general.*tensor<30x20x.*", text)
        assert {"HIGHEST" in line for line in products} == {platform == "cuda"}


@pytest.mark.parametrize(
    "shapes", [((4, 3), (3,)), ((4,), (4, 3)), ((2, 4, 3), (2, 3, 5))], ids=str
)
def test_a_precise_product_has_the_derivatives_and_the_lanes_of_any_other(shapes):
    a, b = (RNG.standard_normal((2, *shape)) for shape in shapes)

    def results(product):
        gradient = jax.grad(lambda a, b: jnp.sum(jnp.sin(product(a, b))), (0, 1))
        one_sided = jax.vmap(gradient, (None, -1))(a[0], np.moveaxis(b, 0, -1))
        return jax.vmap(gradient)(a, b), one_sided, jax.jacfwd(gradient)(a[0], b[0])

    with jax.default_matmul_precision("highest"):
        assert "precise_product" in str(jax.make_jaxpr(matmul)(a[0], b[0]))
        ours = jax.jit(lambda: results(matmul))()
    theirs = jax.jit(lambda: results(jnp.matmul))()
    for actual, expected in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-13)


@pytest.mark.slow
def test_a_precision_that_the_user_has_set_stands():
    with jax.default_matmul_precision("tensorfloat32"):
        text = for_cuda(dense, X0, GRID, vm.HessianFree(0.01, 5))
    assert "dot_general" in text and "HIGHEST" not in text


@pytest.mark.parametrize(("n", "batch"), [(20_000, ()), (20, "args")])
@pytest.mark.slow
def test_chunks_are_as_wide_as_memory_allows(n, batch, monkeypatch):
    sizes, run = [], chunks.Chunks.run
    monkeypatch.setattr(
        chunks.Chunks, "run", lambda own, *a: sizes.append(own.size) or run(own, *a)
    )

    def f(x, c):
        return jnp.cosh(jnp.mean(c * x)) + chain(x)

    with accelerator():
        options = {"args": (np.ones((3, 1)),), "batch": batch, "save": "last"}
        jax.eval_shape(lambda: vm.sweep(f, np.zeros(n), GRID, scheme(), **options).x)
    assert sizes == [600 if batch else 200]
