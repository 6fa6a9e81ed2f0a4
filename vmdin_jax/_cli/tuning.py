"""`vmdin tune`: it tunes a schedule for one problem, or learns a method for a family."""

import argparse
import re
import warnings
from typing import Any

import numpy as np

import vmdin_jax as vm
from vmdin_jax._cli import flags, loading, pictures, report
from vmdin_jax._cli.method_choice import chosen_discretisation, penalty_of
from vmdin_jax._cli.output_folder import outputs, require_writable
from vmdin_jax._jax.tracing import replace
from vmdin_jax._tune.losses import area

_LEARNED_STEPS = 50  # unless --steps is given
_FLAGS_OF_ONE_PROBLEM = (
    *flags.POWER_LAW, "beta", "step_size", "rtol", "lipschitz", "starts", "x0", "gtol", "loss",
)  # fmt: skip


def tune(options: argparse.Namespace) -> str | None:
    problem, defined = loading.problem_or_family(options)
    if isinstance(problem, vm.problems.Instances) or defined.get("batch"):
        return _learn_method(options, problem, defined)
    return _tune_schedule(options, problem)


def _tune_schedule(options: argparse.Namespace, problem: vm.problems.Problem) -> str | None:
    eps = vm.Power(options.eps, options.eps_exponent)
    alpha = vm.Power(options.alpha, options.alpha_exponent)
    given = vm.VMDIN(eps, alpha, options.beta)
    runs = 40 * (options.starts or 16)  # `vm.tune` samples 40 for each start, of 16 by default
    method = chosen_discretisation(options, options.step_size, runs, runs_set_by="--starts")
    require_writable(options.out, "tune")
    tuned = vm.tune(
        problem.f,
        problem.x0,
        given,
        method,
        args=problem.args,
        loss=options.loss,
        **_search_options(options),
    )
    if _all_failed(tuned):
        return f"every run failed. {tuned.message}"

    def run(dynamics: Any, method: Any) -> vm.Trajectory:
        return vm.solve(problem.f, problem.x0, dynamics, method, args=problem.args, save="summary")

    with outputs(options.out) as folder:
        vm.save(folder / "tune.npz", tuned)
        paths = {
            "given": run(given, method),
            "tuned": run(tuned.dynamics, tuned.method),
            **report.baselines(problem, tuned.dynamics, tuned.method),
        }
        _print_tuning(options, problem, tuned, paths)
        pictures.tuned_schedule(folder / "tune.png", problem, tuned, paths)
    _pass_on_interrupt(tuned)
    return None


def _print_tuning(
    options: argparse.Namespace,
    problem: vm.problems.Problem,
    tuned: vm.Tuned,
    paths: report.NamedPaths,
) -> None:
    print(f"{options.problem}: loss {tuned.initial_loss:.4f} → {tuned.loss:.4f}")
    report.print_table(paths, area={name: f"{area(path):.4g}" for name, path in paths.items()})
    print("The area is the mean of log ‖∇f‖ over the run, which --loss area minimises.")
    if options.loss == "grad_norm":
        _print_later_rise(problem, paths["tuned"])
    report.print_safeguard(paths["tuned"])
    # With "vm." before each class, the line can be pasted into a script.
    print("dynamics = " + re.sub(r"\b(?=[A-Z]\w+\()", "vm.", repr(tuned.dynamics)))
    if "step_size" in tuned.trails:
        print(f"step_size = {tuned.method.step_size}")


def _print_later_rise(problem: vm.problems.Problem, path: vm.Trajectory) -> None:
    """Say so if ‖∇f‖ rises again when the run goes on.

    The last gradient is also small if x merely passes through the minimiser at that time.
    """
    method = replace(path.method, gtol=None)
    if (
        method.option("ts") is not None
    ):  # a flow goes on from its last time; a scheme does so by itself
        method = replace(method, ts=method.ts + float(path.t))
    later = vm.solve(problem.f, path, path.dynamics, method, args=problem.args, save="summary")
    rounding_error = 1e-14 * path.grad_norms[0]
    rise = float(np.nanmax(later.grad_norms) / max(path.grad_norm, rounding_error))
    if rise > 2:
        print(
            "The tuned curve only dips at the last time: if the run continues, ‖∇f‖ rises "
            f"{rise:.3g}-fold."
        )


def _learn_method(options: argparse.Namespace, family: Any, defined: dict[str, Any]) -> str | None:
    """Design a `HessianFree` for the family. `defined` is what else its file defines."""
    unused = [name for name in _FLAGS_OF_ONE_PROBLEM if name in options.given]
    if "method" in options.given and options.method != "hessian-free":
        unused.append("method")
    if unused:
        flag = flags.flag(unused[0])
        raise ValueError(
            f"{flag} does not apply to a problem with several instances, for which tune chooses "
            "the method itself. Leave it out."
        )
    prox, g = penalty_of(options, family, defined)
    steps = options.steps if "steps" in options.given else _LEARNED_STEPS
    require_writable(options.out, "tune")
    with warnings.catch_warnings():  # the result says so itself
        warnings.filterwarnings("ignore", "Tuning gained nothing")
        tuned = vm.tune(
            family.f,
            family.x0,
            method=vm.HessianFree(1.0, steps, prox, g=g),
            args=family.args,
            batch=defined.get("batch", "args"),
            **_search_options(options),
        )
    if _all_failed(tuned):
        return f"every run failed. {tuned.message}"

    print(tuned)
    with outputs(options.out) as folder:
        vm.save(folder / "tune.npz", tuned)
        pictures.learned_method(folder / "tune.png", options.problem, tuned)
    _pass_on_interrupt(tuned)
    return None


def _search_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `vm.tune` that say what to tune, and for how long."""
    search = {"steps": options.iterations, "seconds": options.seconds}
    if options.parameters is not None:
        search["parameters"] = options.parameters.split(",")
    if options.starts is not None:
        search["starts"] = options.starts
    return search


def _all_failed(tuned: vm.Tuned) -> bool:
    return not tuned.ok and tuned.status != vm.Status.INTERRUPTED


def _pass_on_interrupt(tuned: vm.Tuned) -> None:
    """End as after any Ctrl-C. `vm.tune` has caught it, so that its best so far could be saved."""
    if tuned.status == vm.Status.INTERRUPTED:
        raise KeyboardInterrupt
