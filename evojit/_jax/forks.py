"""A guard against using JAX in a forked process.

A process that is forked from one in which JAX has started lacks JAX's threads, and would wait for them for
ever. The guard raises an error instead.
"""

import os
import sys
import threading

import jax
import psutil

_has_used_jax = False  # whether evojit has computed on the host in this process
_had_started = False  # whether JAX had started at the time of the latest fork


def _has_started() -> bool:
    """Return whether JAX has started its backends, without starting them.

    JAX has no public way to ask. It has a private function beside `jax.devices`, which a release may remove.
    Without that, only evojit's own use of JAX is known.
    """
    home = sys.modules.get(jax.devices.__module__)
    backends_are_initialized = getattr(home, "backends_are_initialized", None)
    return _has_used_jax if backends_are_initialized is None else backends_are_initialized()


# This is whether JAX would hang in this process. If the fork came before this import, no hook has seen it.
# The sign of it is then that JAX has started, and yet every thread of the process is one of Python's.
_is_broken = _has_started() and psutil.Process().num_threads() <= threading.active_count()


def require_working_jax() -> None:
    """Raise if JAX would hang in this process. Otherwise note that the caller is about to use JAX."""
    global _has_used_jax
    if _is_broken:
        raise RuntimeError(
            "this process was forked from one that had used JAX, so JAX would hang here. Start the workers "
            'with multiprocessing.get_context("spawn"), or fork them before JAX is first used'
        )
    _has_used_jax = True


def _before_fork() -> None:
    global _had_started
    _had_started = _has_started()


def _in_child() -> None:
    global _is_broken
    _is_broken = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
