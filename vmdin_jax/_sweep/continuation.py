"""Continuing a run from its result.

A result holds t, x and v, and a state that only the code which made it can read: that of a rule, or
the memory of a feedback law. So a result also holds an identity of that code, and a state is handed
on only to the same. Whether F is still the same is found at run time, in `left_off.py`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._equation.status import Status
from vmdin_jax._jax import checks, signature
from vmdin_jax._jax.compiling import by_numpy
from vmdin_jax._jax.tracing import Program
from vmdin_jax._methods.clock import laws_with_memory
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.rule import Rule
from vmdin_jax._sweep.fingerprint import build
from vmdin_jax._sweep.left_off import LeftOff
from vmdin_jax._sweep.request import Request
from vmdin_jax._sweep.trajectory import Trajectory


def continuing(given: Request, earlier: Trajectory) -> Request:
    """Return the request with the time and the state at which the earlier run ended.

    Once it has been traced, `without_foreign_state` decides whether it may keep them.
    """
    method = given.method
    _, end = method.option("cooldown") or (0, np.inf)
    if not checks.is_traced((end, earlier.t)) and np.all(np.asarray(earlier.t) >= float(end)):
        raise ValueError(
            f"method has a cooldown that ends at t = {end:g}, which the earlier run has reached, "
            "so x would not move. Continue with vm.train(f, path, ...), or pass a method with a "
            "later cooldown."
        )
    given = given._replace(left_off=_left_off(earlier))
    if method.prox is not None:
        given = given._replace(prox_scale=earlier.prox_scale)
    if not isinstance(method, FixedStep):  # a flow names its own times
        return given
    if isinstance(method, Rule) != _is_of_a_rule(earlier):
        # Dynamics go on from the time of a rule, but a rule has no use for theirs.
        return given._replace(method=method.starting_at(None if method.resumes else earlier.t))
    return given._replace(method=method.starting_at(earlier.t), state=earlier._state)


def _left_off(path: Trajectory) -> LeftOff:
    lacks_its_measure = getattr(path.method, "prox", None) is not None and path.prox_scale is None
    return LeftOff(
        value=path.value,
        grad_norm=None if lacks_its_measure else path.grad_norm,
        first_value=by_numpy(lambda values: values[..., 0], path.values),
        baseline=path._baseline,
    )


def _is_of_a_rule(path: Trajectory) -> bool:
    return isinstance(path._state, list)


def without_foreign_state(
    given: Request, traced: Request, earlier: Trajectory
) -> tuple[Request, Request]:
    """Return both forms of the request, without any state that other code made, and say so."""
    if given.state is None:
        if _is_of_a_rule(earlier) and earlier._state:
            _announce_other_method(given.method)
        return given, traced
    is_same = _is_same_code(earlier._identity, identity(given, traced))

    if isinstance(given.method, Rule):
        resembles = given.method.resembles(earlier.method)
        if resembles if is_same is None else is_same:
            return given, traced
        is_plain = type(given.method) is type(earlier.method) is Rule
        if resembles or is_plain:
            checks.warn(
                "x0 is a run of another rule: its step differs in its operations, or in a "
                "constant. So that run's state is dropped, and the new run starts from its x at "
                "k = 0. If you intend that, pass x0.x. To change a number between two parts of a "
                "run, make it a keyword of the rule."
            )
        elif earlier._state:
            _announce_other_method(given.method)
        return _afresh(given), _afresh(traced)

    if is_same is False:
        checks.warn(
            "x0 is a run with a different Feedback function, so its memory is dropped, and init "
            "is called again. To change a number between two parts of a run, make it a parameter "
            "of the Feedback."
        )
        return _forgetting(given), _forgetting(traced)
    return given, traced


def _announce_other_method(method: Any) -> None:
    # To switch methods is a choice, and no accident of a run. So this is no `RuntimeWarning`.
    checks.warn(
        "x0 is a run of another method, or of the same method with other settings. "
        f"{type(method).__name__} cannot read that run's state, so the state is dropped. If you "
        "intend that, pass x0.x.",
        UserWarning,
    )


def _afresh(request: Request) -> Request:
    return request._replace(method=request.method.starting_at(None), state=None)


def _forgetting(request: Request) -> Request:
    clock = request.state["clock"]
    clock = clock | {"remembers": np.zeros(clock["remembers"].shape, bool)}
    return request._replace(state=request.state | {"clock": clock})


def identity(given: Request, traced: Request) -> str | None:
    """Return the build, and a digest of the user's code that reads a state. None if there is none.

    The digest covers the operations and the single numbers in them, but no name and no line. Arrays
    that the code closes over are data, as `args` are.
    """
    programs: dict[str, Program] = {}
    if isinstance(given.method, Rule) and not given.method.is_known_by_name:
        programs = {"step": traced.method._step.step}
    elif traced.dynamics is not None:
        programs = {name: law.fn for name, law in laws_with_memory(traced.dynamics).items()}  # type: ignore[misc]
    if not programs:
        return None
    parts = tuple((name, p.code.signature, _single_numbers(p)) for name, p in programs.items())
    return f"{build(given.x0)} {jax.enable_x64.value} {signature.digest(parts)}"


def _single_numbers(program: Program) -> tuple[str, ...]:
    """Return its scalars to six digits, since another machine may round 1/L differently."""
    known = (leaf for leaf in jax.tree.leaves(program) if not checks.is_traced(leaf))
    numbers = (leaf for leaf in known if not np.ndim(leaf) and not _is_key(leaf))
    return tuple(f"{np.asarray(number).item():.6g}" for number in numbers)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_same_code(old: str | None, new: str | None) -> bool | None:
    """Compare two identities. Return None if one is missing, or they cannot be compared."""
    if old is None or new is None:
        return None
    old_build, _, old_digest = old.rpartition(" ")
    new_build, _, new_digest = new.rpartition(" ")
    if old_digest == new_digest:
        return True
    # Another build may trace the same code to other operations.
    return False if old_build == new_build else None


def with_identity(path: Trajectory, given: Request, traced: Request) -> Trajectory:
    """Return the run, marked with the code that may go on from its state."""
    found = identity(given, traced)
    return path if found is None else dataclasses.replace(path, _identity=found)


def as_sequel(path: Trajectory, earlier: Trajectory) -> Trajectory:
    """Return the run, in which a lane that had failed stays failed, and each keeps its instance."""
    # A run that had only not yet entered the domain of g has not stopped.
    goes_on = earlier.ok | (earlier._code == Status.INFEASIBLE.value)
    code = jnp.where(goes_on, path._code, earlier._code)
    numbered = path if earlier.instance is None else earlier
    one_f = earlier._one_f and path.instance is None  # unless a batch of `args` has come in
    return dataclasses.replace(path, _code=code, instance=numbered.instance, _one_f=one_f)
