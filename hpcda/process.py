"""Settings of the whole process. Light to import, so that they apply before anything slow."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_received: list[str] = []


def stop_signal() -> str | None:
    """The name of the signal that asked this process to stop, if one has."""
    return _received[0] if _received else None


@contextmanager
def catching_signals() -> Iterator[None]:
    """Note USR1 and TERM, a scheduler's warnings, instead of dying of them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, _note) for number in (signal.SIGUSR1, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if before[signal.SIGTERM] is not _note:
            _received.clear()


def _note(number: int, frame: object) -> None:
    _received.append(signal.Signals(number).name)


def one_thread() -> Any:
    """Hold BLAS to one thread for each rank, unless the user has said otherwise.

    Before NumPy is loaded this lasts; afterwards it holds within the context that it returns.
    """
    if any(name in os.environ for name in _THREAD_SETTINGS):
        return nullcontext()
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
        return nullcontext()
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be held)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
