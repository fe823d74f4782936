"""Deferring Ctrl-C while data is being changed, so that a half-made change is never saved."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C until the block ends, and then pass it to the handler that was installed before."""
    handler = signal.getsignal(signal.SIGINT)
    # Python runs signal handlers only in the main thread. A handler that is not callable raises nothing.
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
