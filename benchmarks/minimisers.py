"""`minimize` and its peers, each stopped at the same ‖∇f‖∞. A run returns x and its calls."""

import contextlib
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import scipy.optimize

import vmdin_jax as vm

BUDGET = 20_000
PATIENCE = 30  # seconds for one of SciPy's methods, whose own work between calls has no bound
SCIPY_PEERS = {
    "L-BFGS-B": {"ftol": 0, "maxfun": BUDGET},
    "trust-ncg": {},
    "trust-krylov": {},
}


def ours(f, tolerance, solver):
    """It takes the mass and the step limit as one array, so that neither recompiles it."""

    @jax.jit
    def run(x0, settings):
        options = {"mass": settings[0], "max_steps": settings[1].astype(int)}
        found = vm.minimize(f, x0, gtol=tolerance, linear_solver=solver, **options)
        return found.x, found.stats["gradients"] + found.stats["hessian_products"]

    return run


def within_budget(run, x0, mass):
    """Settings with the default step limit, or a lower one at which the budget is already spent."""
    for limit in 300, 1000, 3000, 10_000:
        settings = jnp.array([mass, limit], float)
        calls = run(x0, settings)[1]
        if calls <= limit or calls > BUDGET:
            break
    return settings


def optax_lbfgs(f, tolerance):
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry):
        x, state, calls = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        calls += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, calls

    def unfinished(carry):
        _, state, calls = carry
        return (jnp.abs(optax.tree.get(state, "grad")).max() > tolerance) & (calls < BUDGET)

    @jax.jit
    def run(x0):
        value, grad = jax.value_and_grad(f)(x0)
        state = optax.tree.set(optimizer.init(x0), value=value, grad=grad)
        x, _, calls = jax.lax.while_loop(unfinished, step, (x0, state, 1))
        return x, calls

    return run


def optimistix_lbfgs(f, tolerance):
    class Stopped(optx.LBFGS):
        def terminate(self, fn, y, args, options, state, tags):
            small = ~(jnp.abs(state.f_info.grad).max() > tolerance)
            return small & ~state.first_step, state.result

    @jax.jit
    def run(x0):
        found = optx.minimise(lambda x, _: f(x), Stopped(0, 0), x0, max_steps=BUDGET, throw=False)
        return found.value, found.stats["num_steps"]

    return run


JAX_PEERS = {"optax L-BFGS": optax_lbfgs, "optimistix L-BFGS": optimistix_lbfgs}


class _Stop(Exception):
    pass


def with_scipy(f, x0, tolerance):
    """A run for each of SciPy's methods, on compiled derivatives."""
    value_and_grad = jax.jit(jax.value_and_grad(f))
    product = jax.jit(lambda x, p: jax.jvp(jax.grad(f), (x,), (p,))[1])
    x0 = np.asarray(x0)
    jax.block_until_ready((value_and_grad(x0), product(x0, x0)))

    def run(method, options):
        calls, best, lowest, deadline = 0, x0, np.inf, time.perf_counter() + PATIENCE

        def count():
            nonlocal calls
            if calls == BUDGET or time.perf_counter() > deadline:
                raise _Stop
            calls += 1

        def fun(x):
            nonlocal best, lowest
            count()
            value, grad = map(np.asarray, value_and_grad(x))
            if value <= lowest + 1e-10 * abs(value):  # a point that it could accept
                best, lowest = x.copy(), value
                if np.abs(grad).max() <= tolerance:
                    raise _Stop
            return float(value), grad

        def hessp(x, p):
            count()
            return np.asarray(product(x, p))

        second = {} if method == "L-BFGS-B" else {"hessp": hessp}
        options = {"gtol": 0, "maxiter": BUDGET} | options
        with contextlib.suppress(_Stop, ValueError):  # the latter for a step that is not finite
            scipy.optimize.minimize(fun, x0, jac=True, method=method, options=options, **second)
        return best, calls

    return {name: lambda n=name, o=options: run(n, o) for name, options in SCIPY_PEERS.items()}
