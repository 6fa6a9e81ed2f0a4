"""The method and the prox that the flags name: a discretisation, a classic, or a file's rule."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import vmdin_jax as vm
from vmdin_jax._cli import flags
from vmdin_jax._cli.loading import BYTES_PER_STEP
from vmdin_jax._cli.user_files import lookup
from vmdin_jax._jax.hardware import require
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.rule.tracing import is_integer

# Each of these flags applies to only one of the discretisations.
_OWNERS = {"rtol": "flow", "prox": "hessian-free", "lipschitz": "hessian-free"}
_FLAGS_OF_DYNAMICS = *flags.POWER_LAW, "beta", "rtol", "lipschitz"


def chosen_discretisation(
    options: argparse.Namespace, step_size: Any, runs: int, runs_set_by: str
) -> "vm.SemiImplicit | vm.HessianFree | vm.Flow":  # quoted, since `vm.Flow` imports diffrax
    """Return the method for the dynamics, unless so many `runs` of it would not fit in memory.

    `runs_set_by` names the flags that the user can lower then.
    """
    for name, owner in _OWNERS.items():
        if getattr(options, name) is not None and options.method != owner:
            message = f"Among the methods with dynamics, --{name} applies to --method {owner} only."
            if name == "prox":
                message += (
                    " Among the classic methods, gradient-descent, fista, backtracking-fista, "
                    "adaptive-proximal-gradient and pogm take a prox."
                )
            raise ValueError(message)
    require(
        runs * BYTES_PER_STEP * (options.steps + 32),  # even a run of no steps takes some room
        f"{runs:,} runs of {options.steps:,} steps",
        f"Lower --steps or {runs_set_by}.",
    )

    # It is made in any case, to check the step size and the number of steps.
    scheme = vm.SemiImplicit(step_size, options.steps, gtol=options.gtol)
    if options.method == "flow":
        if np.ndim(step_size):
            raise ValueError(
                "With --method flow, --step-size only sets the spacing of the saved times, so it "
                "must be a single number."
            )
        ts = scheme.step_size * np.arange(scheme.num_steps + 1)
        return vm.Flow(ts, options.rtol, gtol=options.gtol)
    if options.method == "hessian-free":
        prox = None if options.prox is None else chosen_prox(options.prox)
        return vm.HessianFree(
            step_size, options.steps, prox, lipschitz=options.lipschitz, gtol=options.gtol
        )
    return scheme


def chosen_rule(options: argparse.Namespace) -> vm.Rule:
    """Return the method without dynamics, with an axis for each range among its parameters."""
    for name in _FLAGS_OF_DYNAMICS:
        if name in options.given:
            raise ValueError(
                f"{flags.flag(name)} does not apply to --method {options.method}, which "
                "has no dynamics. Give its parameters with --set NAME=RANGE."
            )
    is_built_in = options.method in flags.CLASSICS or options.method.startswith("optax:")
    settings = dict(options.set)
    # L-BFGS finds its own step size, and a file's rule need not have one.
    if "step_size" in options.given or (is_built_in and options.method != "lbfgs"):
        settings = {"step_size": options.step_size} | settings
    if is_built_in:
        return _classic(options, _on_axes(settings))
    return _rule_from_file(options, settings)


def _classic(options: argparse.Namespace, settings: dict[str, Any]) -> vm.Rule:
    """Return one of `vm.methods`, or an optimiser of optax."""
    name = options.method
    common = {"num_steps": options.steps, "gtol": options.gtol}
    if options.prox is not None:
        if name == "lbfgs" or name not in flags.CLASSICS:
            raise ValueError(f"--prox does not apply to --method {name}.")
        common["prox"] = chosen_prox(options.prox, settings.pop("prox.weight", None))
    if name in flags.CLASSICS:
        memory = settings.get("memory")
        if isinstance(memory, float) and memory.is_integer():  # --set reads all numbers as floats
            settings["memory"] = int(memory)
        return getattr(vm.methods, flags.CLASSICS[name])(**common, **settings)

    import optax  # slow to import

    factory = getattr(optax, name.removeprefix("optax:"), None)
    if not callable(factory):
        raise ValueError(f"--method {name}: optax has no such optimiser. Try optax:adam.")
    settings = {"learning_rate": settings.pop("step_size")} | settings
    return vm.methods.Optax(factory, **common, **settings)


def _rule_from_file(options: argparse.Namespace, settings: dict[str, Any]) -> vm.Rule:
    """Return the rule as the file defines it, but for the flags that were given."""
    rule, _ = lookup(options.method)
    if not isinstance(rule, vm.Rule):
        raise TypeError(f"{options.method} is a {type(rule).__name__}, not a vm.Rule.")

    prox = None
    if options.prox is not None:
        # The weight 1 only gives the rule the parameter "prox.weight", which is set below.
        prox = chosen_prox(options.prox, weight=1.0 if "prox.weight" in settings else None)
    # `replace` checks nothing, so the values pass through a rule that is never run.
    checked = vm.Rule(print, options.steps, prox=prox, gtol=options.gtol)
    if "steps" in options.given:
        rule = replace(rule, num_steps=checked.num_steps)
    if options.gtol is not None:
        rule = replace(rule, gtol=checked.gtol)
    if prox is not None:
        rule = replace(rule, prox=checked.prox, g=None)  # the file's g belongs to the file's prox

    integers = {name: value for name, value in rule.parameters.items() if is_integer(value)}
    known = rule._parameters | integers
    for name, value in settings.items():
        if name not in known or isinstance(value, str):
            raise ValueError(
                f"--set takes numbers for some of {list(known)}, and not {name}={value}."
            )
        if name in integers and np.all(value % 1 == 0):  # it may be a seed, which no float can be
            settings[name] = value.astype(int)
    kept = [value for name, value in known.items() if name not in settings]
    return rule._with(_on_axes(settings, later_axes=max(map(np.ndim, kept), default=0)))


def _on_axes(settings: dict[str, Any], later_axes: int = 0) -> dict[str, Any]:
    """Return the settings with each range on an axis of its own, ahead of so many `later_axes`."""
    following = later_axes + sum(np.size(value) > 1 for value in settings.values())
    placed: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, str):
            placed[name] = value
        elif value.size == 1:
            placed[name] = value.item()
        else:
            following -= 1
            placed[name] = value.reshape(-1, *[1] * following)
    return placed


def penalty_of(options: argparse.Namespace, problem: Any, defined: dict[str, Any]) -> tuple:
    """Return the prox of --prox, or else that of the problem or of its file; and the file's g."""
    g = defined.get("g")
    if options.prox is None:
        prox = getattr(problem, "prox", defined.get("prox"))
    else:
        prox = chosen_prox(options.prox)
        if ".py:" not in options.prox:  # a built-in penalty brings its own values
            g = None
    if prox is None and g is not None:
        raise ValueError(
            f"The file of {options.problem} defines g, but not its prox. Define prox too, or "
            "rename g if it is no penalty."
        )
    return prox, g


def chosen_prox(spec: str, weight: Any = None) -> Callable:
    """Return the prox that a value of --prox names, with its penalty times `weight`."""
    file, _, _ = spec.rpartition(":")
    prox = lookup(spec)[0] if file.endswith(".py") else _built_in_prox(spec)
    return prox if weight is None else vm.prox.Weighted(prox, weight)


def _built_in_prox(spec: str) -> Callable:
    kind, _, listed = spec.rpartition(":")
    penalties = {("l1", 1): vm.prox.L1, ("elastic-net", 2): vm.prox.ElasticNet}
    try:
        weights = flags.numbers(listed)
        penalty = penalties[kind, len(weights)]
    except (KeyError, argparse.ArgumentTypeError):
        raise ValueError(
            f"--prox must be l1:WEIGHT, elastic-net:L1,L2 or FILE.py:NAME, not {spec!r}."
        ) from None
    return penalty(*weights)
