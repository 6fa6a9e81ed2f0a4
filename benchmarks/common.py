"""Timing, and the paper's objectives with analytic derivatives, for all benchmarks."""

import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import vmdin_jax as vm

jax.config.update("jax_enable_x64", True)

TINY = os.environ.get("BENCHMARKS_TINY") == "1"  # sizes that only show that a script runs
PROBLEMS = ("quadratic", "gaussian", "log_sum_exp", "power50")


def timed(fn, budget=1.0, most=200):
    """(seconds of the first call, least seconds of a warm call, the result)."""

    def once():
        start = time.perf_counter()
        result = jax.block_until_ready(fn())
        return time.perf_counter() - start, result

    first, result = once()
    warm = [once()[0]]
    while len(warm) < most and sum(warm) < budget and not TINY:
        warm.append(once()[0])
    return first, min(warm), result


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def header(*columns):
    print(f"\njax {jax.__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")
    sys.stdout.flush()


def peak_gb():
    """On Linux. `getrusage` would not do: it inherits the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def in_fresh_process(*arguments, **environment):
    """The numbers that this script prints when run again with `arguments`."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    printed = subprocess.check_output(command, text=True, env=os.environ | environment)
    return [float(word) for word in printed.split()]


def grid(lanes):
    """ε₀ and α₀ on a square grid over [0.01, 1]², flattened."""
    side = np.geomspace(0.01, 1, int(np.ceil(np.sqrt(lanes)))) if lanes > 1 else np.array([0.1])
    return (axis.ravel()[:lanes] for axis in np.meshgrid(side, side, indexing="ij"))


def dynamics(e0, a0):
    return vm.VMDIN(vm.Power(e0, 1.0), vm.Power(a0, 2.0))


def analytic(name, a):
    """x ↦ ∇f(x) and x ↦ ∇²f(x) in NumPy, with AᵀA formed once. The Hessian is a new array."""
    q = np.asarray(a).T @ np.asarray(a)
    diagonal = np.diag_indices(len(q))

    def softmax_parts(x):
        up, down = np.exp(x), np.exp(-x)
        total = up.sum() + down.sum()
        return (up - down) / total, (up + down) / total

    def grad(x):
        if name == "gaussian":
            return q @ x - 2 * np.exp(-x @ x) * x
        if name == "log_sum_exp":
            return q @ x + softmax_parts(x)[0]
        return q @ x + 50 * (x * x) ** 24 * x if name == "power50" else q @ x

    def hessian(x):
        if name == "gaussian":
            bump = np.exp(-x @ x)
            h = np.outer(4 * bump * x, x)
            h += q
            h[diagonal] -= 2 * bump
        elif name == "log_sum_exp":
            odd, even = softmax_parts(x)
            h = np.outer(-odd, odd)
            h += q
            h[diagonal] += even
        else:
            h = q.copy()
            if name == "power50":
                h[diagonal] += 2450 * (x * x) ** 24
        return h

    return grad, hessian
