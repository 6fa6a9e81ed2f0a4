"""A run that stays in the user's own batches. It is `solve`, so it can be traced and tuned."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.compiling import is_tracing, numpy_rules
from vmdin_jax._runtime.progress import deferred_interrupt, progress_bar, watching
from vmdin_jax._runtime.tracing import replace
from vmdin_jax._runtime.workers import one_blas_thread
from vmdin_jax._verbs.request import Request, complete
from vmdin_jax._verbs.single_run import compiled_trajectory, plan_for
from vmdin_jax._verbs.train.problem import Training, final_losses
from vmdin_jax._verbs.trajectory import Trajectory

_PIECE = 500  # steps in one compiled call, between which Python can notice Ctrl-C
_HISTORIES = "ts", "values", "grad_norms", "observed"


def run_one_stage(p: Training, progress: bool | None) -> Trajectory:
    method = replace(p.given.method, _scales=p.scales)
    assert isinstance(method, SemiImplicit)
    r = p.traced._replace(method=method)
    if is_tracing():
        path = compiled_trajectory(r, plan_for(r))
    else:
        with (
            progress_bar(method.num_steps, "step", progress) as bar,
            watching(bar, round(float(method.t0))) as watch,
            one_blas_thread(),
        ):
            path = _in_pieces(r._replace(watch=watch), method)

    with numpy_rules():
        x = p.layout.flatten(path.x)
    if method.num_steps:
        code = first_failure((path._code != 0, path._code), (jnp.array(True), p.status(x)))
        path = dataclasses.replace(path, _code=code)
    if p.weights is not None:
        losses, grad_norm = final_losses(r.f, r.args, x)
        named = dict(zip(p.names, losses, strict=True))
        path = dataclasses.replace(
            path, value=sum(losses), grad_norm=grad_norm, losses=named, weights=p.weights
        )
    return complete(path, p.given._replace(method=method))


def _in_pieces(r: Request, method: SemiImplicit) -> Trajectory:
    """The steps of one long run. After an interrupt, those up to the best end of a piece."""
    assert r.every is not None
    length, pieces = r.every * -(-_PIECE // r.every), []
    # All pieces then have arguments of the same types, and share their compiled code.
    x0 = jax.tree.map(lambda a, like: np.asarray(a, like.dtype), r.x0, Layout(r.x0).moving)
    r = r._replace(x0=x0, v0=jax.tree.map(np.zeros_like, x0) if r.v0 is None else r.v0)
    r = r._replace(f=jax.device_put(r.f), args=jax.device_put(r.args))

    def piece(r: Request, done: int, steps: int) -> Trajectory:
        r = r._replace(method=replace(method, num_steps=steps, t0=float(method.t0) + done))
        return jax.block_until_ready(compiled_trajectory(r, plan_for(r)))

    try:
        for done in range(0, max(method.num_steps, 1), length):
            steps = min(length, method.num_steps - done)
            with deferred_interrupt():
                pieces.append(path := piece(r, done, steps))
            if path.stats["steps"] < steps or not np.isfinite(path.value):
                return _joined(pieces, path.status)
            r = r._replace(x0=path.x, v0=path.v)
    except KeyboardInterrupt:
        pieces = pieces or [piece(r, 0, 0)]
        best = int(np.argmin([path.value for path in pieces]))
        return _joined(pieces[: best + 1], Status.INTERRUPTED)
    # A piece judges skips and divergence by itself alone, which says little of the whole.
    if 2 * sum(int(path.stats.get("skipped_steps", 0)) for path in pieces) > method.num_steps:
        return _joined(pieces, Status.NON_FINITE)
    missed = any(path.status == Status.LINEAR_SOLVE for path in pieces)
    return _joined(pieces, Status.LINEAR_SOLVE if missed else Status.OK)


def _joined(pieces: list[Trajectory], status: Status) -> Trajectory:
    def join(*parts: Tree) -> Tree:
        *earlier, last = map(np.asarray, parts)  # each begins where the one before it ends
        return jax.device_put(np.concatenate([*(part[:-1] for part in earlier), last]))

    def each(name: str, combine: Callable) -> Tree:
        return jax.tree.map(combine, *(getattr(path, name) for path in pieces))

    stats = each("stats", lambda *counts: jax.device_put(np.sum(counts, dtype=np.int32)))
    histories = {name: each(name, join) for name in _HISTORIES}
    return dataclasses.replace(pieces[-1], _code=jnp.int32(status), stats=stats, **histories)
