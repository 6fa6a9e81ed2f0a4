"""Progress bars, and Ctrl-C between compiled calls."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from tqdm import tqdm


def progress_bar(total: int | None, unit: str, progress: bool | None, done: int = 0) -> tqdm:
    hide = None if progress is None else not progress
    return tqdm(total=total, initial=done, unit=unit, disable=hide, delay=0 if progress else 1)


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
