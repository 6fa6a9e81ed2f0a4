"""How time and memory grow. Each row is a fresh process; memory is its peak resident size."""

import sys

import jax.numpy as jnp
from common import TINY, dynamics, grid, header, in_fresh_process, peak_gb, row, timed

import vmdin_jax as vm


def chain(x):
    return jnp.sum(jnp.cosh(x)) + jnp.sum(jnp.diff(x) ** 2)


def measure(n, lanes, steps, save):
    if n > 1000:
        p = vm.problems.Problem(chain, jnp.sin(jnp.arange(n)))
    else:
        p = vm.problems.log_sum_exp(n)
    # The horizon stays 20, so that more steps are not easier steps.
    schedules, method = dynamics(*grid(lanes)), vm.SemiImplicit(20 / steps, steps)

    def run():
        return vm.sweep(p.f, p.x0, schedules, method, args=p.args, save=save)

    _, seconds, paths = timed(run, 5)
    assert paths.ok.all()
    print(seconds, peak_gb())


CASES = [
    (100, 256, 200, "summary"),
    (100, 2560, 200, "summary"),
    (100, 256, 2000, "summary"),
    (100, 1000, 200, "last"),
    (100, 100_000, 200, "last"),
    (10**4, 16, 20, "last"),
    (10**5, 16, 20, "last"),
    (10**6, 1, 200, "last"),
]
if TINY:
    CASES = [(2, 4, 200, "summary"), (1001, 1, 200, "last")]

if __name__ == "__main__" and sys.argv[1:]:
    measure(*map(int, sys.argv[1:4]), sys.argv[4])
elif __name__ == "__main__":
    header("n", "lanes", "steps", "save", "seconds", "µs a lane and step", "peak GB")
    for case in CASES:
        seconds, memory = in_fresh_process(*case)
        row(*case, seconds, seconds / case[1] / case[2] * 1e6, memory)
