"""Work and precision of `Flow` beside SciPy and diffrax, at n = 100 up to t = 20.

    python benchmarks/flow.py [problem]

The error is the largest |x − x_ref| over 201 saved times, and x_ref is SciPy's Radau at 1e-12.
Each solver runs down a ladder of tolerances, and its time at an error of 1e-6 is interpolated.
SciPy gets analytic Jacobians and the faster of two formulations. Writes work_precision.png.
"""

import sys
from functools import partial

import diffrax
import jax
import numpy as np
from common import TINY, analytic, geometric_mean, header, row, timed
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import vmdin_jax as vm

NAME = sys.argv[1] if sys.argv[1:] else "log_sum_exp"
N, SIDE, GOAL = (2, 2, 1e-2) if TINY else (100, 8, 1e-6)  # a sweep has SIDE² lanes
P = getattr(vm.problems, NAME)(N)
GRAD, HESSIAN = analytic(NAME, *P.args)
X0, EYE, TS = np.asarray(P.x0), np.eye(N), np.linspace(0, 20, 201)
Q = np.asarray(P.args[0].T @ P.args[0])
MASSES = [(1.0, 1)] if TINY else [(1.0, 1), (0.1, 2), (0.01, 3)]


def hessian_free(eps, damping, d_eps):
    """ẋ = (w − ∇f)/ε, ẇ = (ε′ − α)ẋ − ∇f."""

    def rhs(t, y):
        g = GRAD(y[:N])
        dx = (y[N:] - g) / eps(t)
        return np.concatenate([dx, (d_eps(t) - damping(t)) * dx - g])

    def jac(t, y):
        h = HESSIAN(y[:N])
        top = np.hstack([-h, EYE]) / eps(t)
        bottom = (d_eps(t) - damping(t)) * top
        bottom[:, :N] -= h
        return np.vstack([top, bottom])

    return rhs, jac, np.concatenate([X0, GRAD(X0)])


def position_velocity(eps, damping, d_eps):
    """Written out for log-sum-exp."""

    def parts(y):
        x, v = y[:N], y[N:]
        cosh = np.cosh(x)
        odd, even = np.sinh(x) / cosh.sum(), cosh / cosh.sum()
        return x, v, odd, even, even * v - odd * (odd @ v)

    def rhs(t, y):
        x, v, odd, _, d_odd = parts(y)
        return np.concatenate([v, -(damping(t) * v + Q @ (x + v) + d_odd + odd) / eps(t)])

    def jac(t, y):
        x, v, odd, even, d_odd = parts(y)
        third = np.diag(odd * v - even * (odd @ v)) - np.outer(odd, d_odd) - np.outer(d_odd, odd)
        h = HESSIAN(x)
        return np.block([[0 * EYE, EYE], [-(h + third) / eps(t), -(damping(t) * EYE + h) / eps(t)]])

    return rhs, jac, np.concatenate([X0, 0 * X0])


FORMS = (hessian_free, position_velocity) if NAME == "log_sum_exp" else (hessian_free,)


def scipy(method, form, e0, a0, k, tol):
    def one(e, a):
        rhs, jac, y0 = form(
            lambda t: e / (1 + t) ** k,
            lambda t: a / (1 + t) ** 2,
            lambda t: -k * e / (1 + t) ** (k + 1),
        )
        solution = solve_ivp(rhs, (0, 20), y0, method, TS, jac=jac, rtol=tol, atol=tol / 100)
        return solution.y[:N].T if solution.success else np.full((201, N), np.nan)

    return np.vectorize(one, signature="(),()->(t,n)")(e0, a0)


def ours(e0, a0, k, tol):
    verb = vm.sweep if np.ndim(e0) else vm.solve
    dynamics = vm.VMDIN(vm.Power(e0, k), vm.Power(a0, 2))
    return verb(P.f, P.x0, dynamics, vm.Flow(TS, tol, tol / 100), args=P.args, save="all").xs


@partial(jax.jit, static_argnums=0)
def stock(solver, e0, a0, k, tol):
    dynamics = vm.VMDIN(vm.Power(e0, k), vm.Power(a0, 2))
    term, y0 = vm.ode.hessian_free(P.f, P.x0, dynamics, args=P.args)
    return diffrax.diffeqsolve(
        term, solver, 0, 20, None, y0, saveat=diffrax.SaveAt(ts=TS), max_steps=200_000,
        stepsize_controller=diffrax.PIDController(tol, tol / 100), throw=False,
    ).ys[0]  # fmt: skip


def ladder(run, truth, beyond=10, start=3.0):
    """(error, seconds) at falling tolerances, until the error is `beyond` times below the goal."""
    points = []
    for digits in np.arange(start, 11.0, 0.5):
        _, seconds, xs = timed(partial(run, 10 ** -float(digits)), budget=0.15)
        error = np.abs(np.asarray(xs) - truth).max()
        if not np.isfinite(error):
            break
        points.append((error, seconds))
        if error < GOAL / beyond:
            break
    return np.array(points).reshape(-1, 2)


def at_goal(points):
    if not np.any(points[:, 0] <= GOAL):
        return np.inf
    i = np.argmax(points[:, 0] <= GOAL)
    errors, seconds = np.log(points[[i, max(i - 1, 0)]].T)
    return float(np.exp(np.interp(np.log(GOAL), errors, seconds)))


def single(ax, e0, k):
    truth = scipy("Radau", hessian_free, e0, 0.1, k, 1e-12)
    curves, best = {"Flow": ladder(partial(ours, e0, 0.1, k), truth)}, {}
    for method in "LSODA", "BDF", "Radau":
        tried = {form: ladder(partial(scipy, method, form, e0, 0.1, k), truth) for form in FORMS}
        best[method] = min(tried, key=lambda form: at_goal(tried[form]))
        curves[method] = tried[best[method]]
    for solver in diffrax.Tsit5(), diffrax.Kvaerno5():
        curves[type(solver).__name__] = ladder(
            partial(stock, solver, e0, 0.1, float(k)), truth, 1, 4
        )
    for (name, points), marker in zip(curves.items(), "os^vDx", strict=True):
        ax.loglog(*points.T, marker=marker, label=name)
    ax.axvline(GOAL, color="0.7", zorder=0)
    ax.set(title=f"ε = {e0}/(1+t)^{k}", xlabel="largest error in x")
    times = {name: at_goal(points) for name, points in curves.items()}
    winner = min(best, key=times.get)
    return times, partial(scipy, winner, best[winner])


def sweep_ratio(peer, e0, k):
    """A grid of lanes around the schedule. The error is the worst of the four corners."""
    e, a = np.meshgrid(e0 * np.geomspace(1 / 3, 3, SIDE), np.geomspace(0.01, 1, SIDE))
    corners = np.s_[:: SIDE - 1, :: SIDE - 1]
    truth = scipy("Radau", hessian_free, e[corners], a[corners], k, 1e-11)

    def seconds(run, start):
        points = ladder(lambda tol: np.asarray(run(e, a, k, tol))[corners], truth, 1, start)
        return at_goal(points)

    return seconds(peer, 6.0) / seconds(ours, 3.5)


if __name__ == "__main__":
    first, _, _ = timed(partial(ours, 1.0, 0.1, 1, 1e-6))
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes, ratios = figure.subplots(1, len(MASSES), sharey=True, squeeze=False)[0], []
    names = "Flow", "LSODA", "BDF", "Radau", "Tsit5", "Kvaerno5"
    header("ε", *(f"{name}, ms" for name in names), f"sweep of {SIDE**2} against SciPy")
    for ax, (e0, k) in zip(axes, MASSES, strict=True):
        times, peer = single(ax, e0, k)
        best = min(times[name] for name in names[1:4])
        ratios.append(
            [best / times["Flow"], times["Kvaerno5"] / times["Flow"], sweep_ratio(peer, e0, k)]
        )
        row(ax.get_title()[4:], *(f"{times[name] * 1e3:.0f}" for name in names), ratios[-1][2])
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    print(
        "\nagainst the best of SciPy {:.2f}×, Kvaerno5 {:.0f}×, in a sweep {:.2f}×".format(*means)
    )
    print(f"first call {first:.1f} s")
    axes[0].set_ylabel("seconds, warm")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    if NAME == "log_sum_exp":
        figure.savefig("work_precision.png", dpi=90)
