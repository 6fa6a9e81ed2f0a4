"""`vmdin tune` on a family of problems: it designs a method for them."""

import argparse
import warnings
from typing import Any

import vmdin_jax as vm
from vmdin_jax._cli import pictures
from vmdin_jax._cli.flags import POWER_LAW
from vmdin_jax._cli.method_choice import prox_of
from vmdin_jax._cli.output_folder import outputs, require_writable

_STEPS = 50
_OF_ONE_PROBLEM = (
    *POWER_LAW,
    "beta",
    "step_size",
    "rtol",
    "lipschitz",
    "starts",
    "x0",
    "gtol",
    "loss",
)


def design(options: argparse.Namespace, p: Any, defined: dict[str, Any]) -> str | None:
    """`defined` is what else the problem's file defines."""
    unused = [name for name in _OF_ONE_PROBLEM if name in options.given]
    if unused or ("method" in options.given and options.method != "hessian-free"):
        flag = (*unused, "method")[0].replace("_", "-")
        raise ValueError(f"--{flag} does not apply to a family, for which tune designs the method.")
    prox = prox_of(options, p, defined)
    steps = options.steps if "steps" in options.given else _STEPS
    require_writable(options.out, "tune")
    with warnings.catch_warnings():  # the result says so itself
        warnings.filterwarnings("ignore", "Tuning gained nothing")
        tuned = vm.tune(
            p.f,
            p.x0,
            method=vm.HessianFree(1.0, steps, prox, g=defined.get("g")),
            args=p.args,
            batch=defined.get("batch", "args"),
            parameters=options.parameters and options.parameters.split(","),
            steps=options.iterations,
            seconds=options.seconds,
        )
    interrupted = tuned.status == vm.Status.INTERRUPTED
    if not (tuned.ok or interrupted):
        return f"every run failed. {tuned.message}"
    print(tuned)
    with outputs(options.out) as folder:
        vm.save(folder / "tune.npz", tuned)
        pictures.design(folder / "tune.png", options.problem, tuned)
    if interrupted:
        raise KeyboardInterrupt
    return None
