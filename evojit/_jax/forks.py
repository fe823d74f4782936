"""A process that is forked from one in which JAX has started lacks JAX's threads, and would wait for them."""

import os
import threading

import psutil
from jax._src.xla_bridge import backends_are_initialized  # JAX has no public way to ask

# A fork before this import shows in that JAX has started, and yet every thread is Python's.
_is_broken = backends_are_initialized() and psutil.Process().num_threads() <= threading.active_count()
_had_started = False


def require_working_jax() -> None:
    """Raise in a process in which JAX would hang."""
    if _is_broken:
        raise RuntimeError(
            "this process was forked from one that had used JAX, so JAX would hang here. Start the workers "
            'with multiprocessing.get_context("spawn"), or fork them before JAX is first used'
        )


def _before_fork() -> None:
    global _had_started
    _had_started = backends_are_initialized()


def _in_child() -> None:
    global _is_broken
    _is_broken = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
