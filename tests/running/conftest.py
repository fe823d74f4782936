import types

import jax
import pytest

from evojit.running.batches import planning
from evojit.running.batches.pool import Pool
from evojit.running.batches.traced import Pace


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests compile many programs and run each for a moment."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def usual_compilation(quick_compilation):
    """For a test of the options that users get, or of their rounding."""
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def narrow_chunks(monkeypatch):
    """Cuts even a small stepped batch into chunks on all devices, as a large one is."""
    monkeypatch.setattr(planning, "_with_fewer_calls", lambda plan, *_: plan)


@pytest.fixture
def no_pauses(monkeypatch):
    """Takes the clock out of the calls, so that a test can count them."""
    monkeypatch.setattr(Pace, "generations", lambda self, budget: budget)


@pytest.fixture
def chunks(monkeypatch, no_pauses, narrow_chunks):
    """The runs of each chunk that is stored; set `interrupt_at` for a Ctrl-C in place of one."""
    log, put = types.SimpleNamespace(runs=[], interrupt_at=None), Pool.put

    def logged(self, runs, rows, *history):
        if history:
            if len(log.runs) == log.interrupt_at:
                log.interrupt_at = None
                raise KeyboardInterrupt
            log.runs.append(runs.tolist())
        return put(self, runs, rows, *history)

    monkeypatch.setattr(Pool, "put", logged)
    return log
