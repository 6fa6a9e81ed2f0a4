"""Minimise an objective, with no schedule to choose.

Writes minimum.npz, which vm.load opens.

examples:
  vmdin minimize power50 --n 1000
  vmdin minimize my_model.py:loss --gtol 1e-8 --verbose
"""

import argparse
import sys

import equinox as eqx
import numpy as np

from vmdin_jax._cli import flags, loading
from vmdin_jax._methods.trust_region.options import MAX_STEPS
from vmdin_jax._verbs.minimize import minimize
from vmdin_jax._verbs.storage import save


def configure(parser: argparse.ArgumentParser) -> None:
    loading.add_options(parser)
    parser.add_argument("--gtol", type=float, help="stop at this ‖∇f‖∞ (default: rounding error)")
    parser.add_argument("--max-steps", type=int, default=MAX_STEPS, help="(default: %(default)s)")
    parser.add_argument("--verbose", action="store_true", help="print each step")
    flags.add_output(parser, "vmdin-minimize")


def run(options: argparse.Namespace) -> int:
    p = loading.load(options)
    found = minimize(
        p.f, p.x0, p.args, gtol=options.gtol, max_steps=options.max_steps, progress=options.verbose
    )
    with np.printoptions(threshold=20, precision=12):
        print(f"x    = {np.asarray(found.x) if eqx.is_array(found.x) else found.x}")
    print(f"f    = {found.value:.16g}\n‖∇f‖ = {found.grad_norm:.3g}")
    print(", ".join(f"{count} {name.replace('_', ' ')}" for name, count in found.stats.items()))
    with flags.outputs(options.out, bool(found.ok)) as folder:
        save(folder / "minimum.npz", found)
    if not found.ok:
        print(f"vmdin minimize: error: {found.message}", file=sys.stderr)
    return 0 if found.ok else 1
