"""`HessianFree`: the cost of a step, then the Lasso and a small network beside their peers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import TINY, dynamics, header, row, timed
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import Lasso

import vmdin_jax as vm

TRIALS = 2 if TINY else 32  # random settings for each method


def draw(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), TRIALS))


def least_squares(w, a, b):
    return jnp.mean((a @ w - b) ** 2) / 2


def step_cost(steps=200):
    """Against a loop of bare gradient steps, on logistic regression."""
    header("samples × n", "prox", "gradient, µs", "step, µs", "ratio")
    rng = np.random.default_rng(0)
    for shape in [(20, 5)] if TINY else [(2000, 500), (500, 5000)]:
        p = vm.problems.logistic(rng.normal(size=shape), rng.integers(2, size=shape[0]))

        @jax.jit
        def descend(x, args, f=p.f):
            return jax.lax.fori_loop(0, steps, lambda _, x: x - 0.1 * jax.grad(f)(x, *args), x)

        for name, prox in ("none", None), ("ℓ₁", vm.prox.L1(1e-3)):
            method = vm.HessianFree(0.1, steps, prox)

            def run(p=p, method=method):
                return vm.solve(p.f, p.x0, dynamics(1, 0.1), method, args=p.args, save="summary").x

            bare, own = timed(lambda p=p: descend(p.x0, p.args), 2)[1], timed(run, 2)[1]
            row("{} × {}".format(*shape), name, 1e6 * bare / steps, 1e6 * own / steps, own / bare)


def proximal_gradient(a, b, weight, step, accelerate, steps):
    def advance(carry, _):
        x, y, t = carry
        z = y - step * jax.grad(least_squares)(y, a, b)
        ahead = jnp.sign(z) * jnp.maximum(jnp.abs(z) - step * weight, 0)
        later = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return (ahead, ahead + accelerate * (t - 1) / later * (ahead - x), later), ahead

    x0 = jnp.zeros(a.shape[1])
    return jax.lax.scan(advance, (x0, x0, 1.0), None, steps)[1]


def lasso(name, a, b, weight, steps=5000):
    """Gradients until x stays within a relative 1e-8 of scikit-learn's answer."""
    truth = Lasso(weight, fit_intercept=False, tol=1e-15, max_iter=10**6).fit(a, b).coef_
    lipschitz, rng = np.linalg.norm(a, 2) ** 2 / len(b), np.random.default_rng(0)

    def needed(xs):
        far = ~(np.abs(xs - truth).max(axis=1) <= 1e-8 * np.abs(truth).max())
        return np.inf if far[-1] else int(np.flatnonzero(far)[-1]) + 2

    peer = jax.jit(proximal_gradient, static_argnums=5)
    cells = []
    for accelerate in 0.0, 1.0:
        sizes = np.append(1, draw(rng, 0.5, 4)[1:]) / lipschitz
        counts = [needed(peer(a, b, weight, size, accelerate, steps)) for size in sizes]
        cells += [counts[0], min(counts)]

    def ours(given, gamma=1.0, bound=None):
        method = vm.HessianFree(gamma, steps, vm.prox.L1(weight), lipschitz=bound)
        path = vm.solve(least_squares, np.zeros(a.shape[1]), given, method, args=(a, b))
        return needed(path.xs[1:]) + (bound is None)

    # The peers are told L, so these settings are drawn in its units too.
    masses, dampings = draw(rng, 0.3, 30) * lipschitz, draw(rng, 0.01, 3) * lipschitz
    tuned = min(ours(vm.VMDIN(e, d), 1.0, 0.0) for e, d in zip(masses, dampings, strict=True))
    row(name, *cells, ours(vm.VMDIN(vm.Power(1.0, 2.0), vm.Power(0.1, 2.0))), tuned)


def network(epochs, size=32):
    """A 64-32-10 tanh network. Settings are chosen on validation data, then run on five seeds."""
    pixels, labels = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(labels)), [1088, 1442])
    train, valid, test = ((jnp.float32(pixels[i] / 16), jnp.asarray(labels[i])) for i in parts)

    def logits(w, inputs):
        return jnp.tanh(inputs @ w[0] + w[1]) @ w[2] + w[3]

    def loss(w, inputs, labels):
        return optax.softmax_cross_entropy_with_integer_labels(logits(w, inputs), labels).mean()

    def fit(build, setting, seed):
        optimizer, (k1, k2, k3) = build(*setting), jax.random.split(jax.random.key(seed), 3)
        first, second = jax.random.normal(k1, (64, 32)) / 8, jax.random.normal(k2, (32, 10)) / 6
        w = [jnp.float32(part) for part in (first, jnp.zeros(32), second, jnp.zeros(10))]
        order = jax.random.permutation(k3, np.tile(np.arange(1088), (epochs, 1)), 1, True)

        def step(carry, batch):
            grads = jax.grad(loss)(carry[0], train[0][batch], train[1][batch])
            updates, state = optimizer.update(grads, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        (w, _), _ = jax.lax.scan(step, (w, optimizer.init(w)), order.reshape(-1, size))
        accuracy = jnp.mean(logits(w, test[0]).argmax(axis=1) == test[1])
        return loss(w, *valid), loss(w, *train), loss(w, *test), 100 * accuracy

    def hessian_free(rate, friction, beta):  # at β = 0, the heavy ball of that rate and friction
        given = vm.VMDIN((1 - friction) / rate, friction / rate, beta)
        return vm.interop.optax_hessian_free(given, 1.0)

    rng = np.random.default_rng(0)
    friction = draw(rng, 0.01, 0.9)
    methods = {
        "Adam": (lambda r, f: optax.adam(r, 1 - f), (draw(rng, 1e-3, 0.3), friction)),
        "SGD, momentum": (lambda r, f: optax.sgd(r, 1 - f), (draw(rng, 0.01, 3), friction)),
        "hessian_free": (hessian_free, (draw(rng, 0.01, 3), friction, draw(rng, 0.1, 10))),
    }
    header("optimiser", "training loss", "test loss", "test accuracy, %", "best setting")
    for name, (build, settings) in methods.items():
        run, settings = jax.jit(fit, static_argnums=0), np.float32(settings).T
        best = settings[np.nanargmin([run(build, setting, 0)[0] for setting in settings])]
        _, *scores = np.array([run(build, best, seed) for seed in range(1, 6)]).T
        cells = (f"{s.mean():.3g} ± {s.std(ddof=1):.1g}" for s in scores)
        row(name, *cells, ", ".join(f"{value:.2g}" for value in best))


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", RuntimeWarning)  # some of the settings diverge
    step_cost()
    header("data", "ISTA at 1/L", "tuned", "FISTA at 1/L", "tuned", "HessianFree, no L", "tuned")
    a, b = load_diabetes(return_X_y=True)
    lasso("diabetes, weight 0.1", a, b - b.mean(), 0.1)
    if not TINY:
        lasso("diabetes, weight 0.001", a, b - b.mean(), 0.001, 20_000)
        rng = np.random.default_rng(0)
        a = rng.normal(size=(100, 300))
        lasso("Gaussian 100 × 300", a, a[:, :10].sum(axis=1) + rng.normal(size=100) / 10, 0.01)
    network(epochs=1 if TINY else 30)
