"""Handles SIGTERM, which a scheduler sends before it kills a job, by saving the run and ending it.

A single process treats the signal like Ctrl-C. In a cluster the signal is only noted, until all processes
reach a place where they can stop together.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit.experiments.execution import process

EXIT_STATUS = 143  # 128 + SIGTERM, as a shell reports it
GRACE_SECONDS = 20.0  # less than the 30 that Slurm and Kubernetes allow by default

_requested = threading.Event()


class Terminated(KeyboardInterrupt):
    """The run has ended because of SIGTERM."""


@contextlib.contextmanager
def handled() -> Iterator[None]:
    """Make SIGTERM raise `Terminated` within the block. Only the main thread can handle signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_requested.clear)
        stack.enter_context(_watchdog())
        handlers: dict[int, Any] = {signal.SIGTERM: _on_sigterm}
        # A background job ignores SIGINT, but `_on_sigterm` needs a SIGINT handler to call.
        if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
            handlers[signal.SIGINT] = _interrupt_if_requested
        for number, handler in handlers.items():
            previous = signal.signal(number, handler) or signal.SIG_DFL
            stack.callback(signal.signal, number, previous)
        try:
            yield
        except KeyboardInterrupt:
            if _requested.is_set():
                raise Terminated from None
            raise


def callback() -> Callable[[Any], bool] | None:
    """Return a callback for `minimize` that asks to stop after SIGTERM, or None outside a cluster.

    `minimize` stops all processes of a cluster if the callback of any one asks for it.
    """
    return (lambda _: _requested.is_set()) if jax.distributed.is_initialized() else None


def end_if_requested() -> None:
    """Raise `Terminated` in every process if one got the signal. All must call it at the same place."""
    is_requested = np.asarray(_requested.is_set(), np.int32)
    if jax.distributed.is_initialized():
        is_requested = multihost_utils.process_allgather(is_requested)
    if is_requested.any():
        process.leave_cluster()
        raise Terminated


def _on_sigterm(_: int, frame: Any) -> None:
    if _requested.is_set():  # a second signal must not interrupt the saving
        return
    _requested.set()
    # Go through the handler of Ctrl-C, which the search defers while its state is half updated.
    if not jax.distributed.is_initialized() and callable(interrupt := signal.getsignal(signal.SIGINT)):
        interrupt(signal.SIGINT, frame)


def _interrupt_if_requested(*_: Any) -> None:
    if _requested.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def _watchdog() -> Iterator[None]:
    """End the process some time after SIGTERM, even while it waits for the compiler or a lost process.

    Python's handlers do not run during such a wait, but the signal's number is written to a socket at once.
    """
    reader, writer = socket.socketpair()
    has_ended = threading.Event()

    def watch() -> None:
        with reader:
            while number := reader.recv(1):
                if number[0] == signal.SIGTERM and not has_ended.wait(GRACE_SECONDS):
                    os._exit(EXIT_STATUS)

    with writer:
        writer.setblocking(False)
        before = signal.set_wakeup_fd(writer.fileno())
        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            has_ended.set()
