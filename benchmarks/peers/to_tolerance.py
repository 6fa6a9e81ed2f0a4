"""L-BFGS and FISTA from x = 0 on a stack of instances of f(x, rows), until each is solved."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from common import TINY, timed
from common.families import Family

from peers.first_order import fista, scipy_lbfgsb

FISTA_SIZES = [1.0] if TINY else 2 ** np.arange(0, 6, 0.5)  # of its step, in units of 1/L
INSTANCES_FOR_TUNING = 4
WARM_SECONDS = 2  # for the warm calls of a peer, and equally for ours


def lbfgsb_gradients(f, stack, gtol, most):
    """Return the gradients that SciPy's L-BFGS-B takes on each instance until ‖∇f‖ ≤ gtol."""
    value_and_grad = jax.jit(jax.value_and_grad(f))
    options = {"ftol": 0, "gtol": 0, "maxfun": most, "maxiter": most}

    def one_instance(rows):
        norms = []

        def fun(x):
            value, grad = jax.device_get(value_and_grad(x, rows))
            norms.append(np.linalg.norm(grad))
            if norms[-1] <= gtol:
                raise StopIteration
            return value, grad

        with contextlib.suppress(StopIteration):
            x0 = np.zeros(rows.shape[1])
            scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=options)
        return len(norms)

    return np.array([one_instance(jnp.asarray(rows)) for rows in stack])


def on_both_cores(run, stack):
    """Return the warm seconds of `run` on all instances, by `vmap` or from two threads."""
    alone = jax.jit(run)
    together = jax.jit(jax.vmap(run))
    singles = list(stack)
    with ThreadPoolExecutor(2) as pool:
        _, by_threads, _ = timed(
            lambda: list(pool.map(lambda rows: alone(rows).block_until_ready(), singles)),
            WARM_SECONDS,
        )
    return min(by_threads, timed(lambda: together(stack), WARM_SECONDS)[1])


def optax_seconds(f, stack, gtol, most):
    """Return the warm seconds that optax's L-BFGS takes to bring all instances to ‖∇f‖ ≤ gtol."""
    optimiser = optax.lbfgs()

    def one_instance(rows):
        def value_fn(x):
            return f(x, rows)

        def step(carry):
            x, state = carry
            value, grad = optax.value_and_grad_from_state(value_fn)(x, state=state)
            move, state = optimiser.update(
                grad, state, x, value=value, grad=grad, value_fn=value_fn
            )
            return x + move, state

        def goes_on(carry):
            count = optax.tree.get(carry[1], "count")
            slope = jnp.linalg.norm(optax.tree.get(carry[1], "grad"))
            return (count == 0) | ((count < most) & (slope > gtol))

        x0 = jnp.zeros(rows.shape[1])
        return jax.lax.while_loop(goes_on, step, (x0, optimiser.init(x0)))[0]

    return on_both_cores(one_instance, stack)


class WithPenalty:
    """Peers on f + weight·‖x‖₁, for a logistic f. F* is the lowest value that L-BFGS-B finds."""

    def __init__(self, f, weight, stack, goal, most):
        def soft_threshold(x, scale):
            return x - jnp.clip(x, -scale * weight, scale * weight)

        lipschitz = np.linalg.norm(stack[0], 2) ** 2 / (4 * stack.shape[1])
        x0 = np.zeros(stack.shape[-1])
        self.p = Family(f, x0, (stack,), lipschitz, soft_threshold, l1=weight)
        self.goal = goal
        self.most = most
        self.lbfgsb_values = scipy_lbfgsb(self.p, len(stack), most)
        self.first = self.lbfgsb_values[:, :1]
        self.minima = self.lbfgsb_values[:, -1:]

    def gaps(self, values):
        count = len(values)
        return (np.asarray(values) - self.minima[:count]) / (self.first - self.minima)[:count]

    def gaps_at(self, xs):
        values = jax.vmap(self.p.f)(xs, *self.p.args) + self.p.l1 * np.abs(xs).sum(axis=1)
        return self.gaps(values[:, None])

    def steps_to_goal(self, values):
        """Return the first step of each run that meets the goal, or the limit if none does."""
        reached = self.gaps(values) <= self.goal
        return np.where(reached.any(axis=1), reached.argmax(axis=1), self.most)

    def lbfgsb_gradients(self):
        return self.steps_to_goal(self.lbfgsb_values)

    def tuned_fista(self):
        """Return the steps of restarted FISTA at its best step size, and the time of their mean."""
        [stack] = self.p.args
        run = fista(self.p, self.most)
        few = (stack[:INSTANCES_FOR_TUNING],)
        sizes = np.divide(FISTA_SIZES, self.p.lipschitz)
        by_merit = sorted(sizes, key=lambda size: self.steps_to_goal(run(few, size)).mean())
        # The best on a few instances may fail on another, so the runner-up gets its chance too.
        steps = {size: self.steps_to_goal(run((stack,), size)) for size in by_merit[:2]}
        size = min(steps, key=lambda size: steps[size].mean())
        short_run = fista(self.p, round(steps[size].mean()), record=False)
        return steps[size], on_both_cores(lambda rows: short_run((rows[None],), size), stack)
