"""Progress bars, also for a loop that runs inside compiled code."""

import contextlib
import itertools
import signal
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.tree_util import Partial
from tqdm import tqdm

from vmdin_jax._runtime.annotations import Count, Scalar

_STRIDE = 20  # steps between reports, each of which takes about as long as a small step
_bars: dict[int, tqdm] = {}
_tickets = itertools.count()


def progress_bar(total: int | None, unit: str, progress: bool | None, done: int = 0) -> tqdm:
    hide = None if progress is None else not progress
    return tqdm(total=total, initial=done, unit=unit, disable=hide, delay=0 if progress else 1)


@contextlib.contextmanager
def watching(bar: tqdm, first: int = 0) -> Iterator[Callable | None]:
    """`watch(step, loss)`, for compiled code. It knows the bar by a number, so any bar will do."""
    if bar.disable:
        yield None
        return
    _bars[ticket := next(_tickets)] = bar
    try:
        yield Partial(_watch, np.int32(ticket), np.int32(first), np.int32(bar.total))
        jax.effects_barrier()
    finally:
        del _bars[ticket]


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[None]:
    """Ctrl-C takes effect at the end. Inside a callback it would become an error of XLA's."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt


def _watch(ticket: Count, first: Count, total: Count, step: Count, loss: Scalar) -> None:
    step = step - first
    due = (step % _STRIDE == 0) | (step == total)
    jax.lax.cond(due, lambda: jax.debug.callback(_show, ticket, step, loss), lambda: None)


def _show(ticket: Count, step: Count, loss: Scalar) -> None:
    if (bar := _bars.get(int(ticket))) is not None:  # it is gone after an interrupt
        bar.set_postfix(loss=f"{float(loss):.3g}", refresh=False)
        bar.update(int(step) - bar.n)
