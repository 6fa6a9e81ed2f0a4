"""A sweep that may take 5000 steps but arrives early, beside one of just the steps it needs."""

from common import TINY, dynamics, grid, header, row, timed

import vmdin_jax as vm

N, LANES = (2, 4) if TINY else (100, 256)
p, schedules = vm.problems.log_sum_exp(N), dynamics(*(axis / 10 for axis in grid(LANES)))


def run(method, save):
    return timed(lambda: vm.sweep(p.f, p.x0, schedules, method, args=p.args, save=save))


header("save", "steps needed", "with gtol, ms", "that many steps, ms")
for save in "last", "summary":
    _, seconds, paths = run(vm.SemiImplicit(0.4, 5000, gtol=1e-8), save)
    steps = int(paths.stats["steps"].max())
    row(save, steps, 1e3 * seconds, 1e3 * run(vm.SemiImplicit(0.4, steps), save)[1])
