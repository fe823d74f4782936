import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks a process with threads")

PROGRAM = """
import os, signal, sys

def optimizer():
    import evojit
    evojit.Optimizer({"c": evojit.Categorical(3)}, 3, strategy="catcma").ask()

def sampler():
    import optuna
    from evojit.integrations.optuna import EvojitSampler
    optuna.create_study(sampler=EvojitSampler()).optimize(lambda t: t.suggest_float("x", 0, 1), n_trials=2)

def compute():
    import jax.numpy as jnp
    from evojit._jax.precision import on_cpu
    with on_cpu():
        jnp.arange(3).sum().item()

def in_fork(work):
    if os.fork() == 0:
        signal.alarm(120)  # a hang must not outlive the test
        try:
            work()
            print("works", flush=True)
        except RuntimeError as error:
            print("spawn" if 'get_context("spawn")' in str(error) else error, flush=True)
        os._exit(0)
    os.wait()
"""


def outcomes(code):
    environment = os.environ | {"PYTHONWARNINGS": "ignore"}
    return subprocess.check_output([sys.executable, "-c", PROGRAM + code], env=environment, text=True).split()


def test_a_fork_works_before_jax_has_started_and_fails_at_once_after():
    pytest.importorskip("optuna")
    code = "import evojit; in_fork(compute); compute(); in_fork(optimizer); in_fork(sampler); compute()"
    assert outcomes(code) == ["works", "spawn", "spawn"]


def test_a_fork_is_found_out_even_if_evojit_is_imported_after_it():
    assert outcomes("import jax; jax.numpy.ones(3).sum(); in_fork(optimizer); compute()") == ["spawn"]


def test_it_imports_and_knows_of_its_own_use_if_jax_has_moved_its_private_module():
    moved = """
import flax, jax._src, jax.experimental.multihost_utils, jax.extend  # these would know the new place
sys.modules["jax._src.xla_bridge"] = None
del jax._src.xla_bridge
"""
    assert outcomes(moved + "import evojit; in_fork(compute); compute(); in_fork(optimizer)") == [
        "works",
        "spawn",
    ]
