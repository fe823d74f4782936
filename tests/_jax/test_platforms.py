"""What computes on the host also works where JAX_PLATFORMS leaves the CPU out."""

import types

import jax
import optuna

import evojit
from evojit._jax.compiler import Effort, options_for, target, tracing
from evojit._jax.precision import host_device
from evojit.integrations.optuna import EvojitSampler

from ..running import toy


def fresh_strategy():
    """A factory for which no earlier test has compiled anything."""
    return lambda space, n_constraints=0: toy.local_search(space, n_constraints=n_constraints)


def test_the_host_is_the_cpu():
    assert host_device().platform == "cpu"


def test_without_a_cpu_the_host_is_the_default_device(no_cpu_backend, monkeypatch):
    listed = jax.local_devices
    accelerator = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: listed(backend=backend) and [accelerator])
    assert host_device().platform == "gpu"


def test_without_a_cpu_there_are_no_options_for_one(no_cpu_backend):
    for effort in Effort:
        assert options_for("cpu", effort, communicates=True) == {}
        with tracing("cpu", effort):
            assert not target().keeps_barriers


def test_an_optimizer_and_a_python_objective_work_without_a_cpu(no_cpu_backend):
    strategy = fresh_strategy()
    optimizer = evojit.Optimizer(toy.SPACE, 40, strategy=strategy)
    while optimizer.remaining:
        trial = optimizer.ask()
        optimizer.tell(trial, toy.python_bowl(trial.params))
    assert optimizer.result().best_value < 1
    assert toy.minimize(toy.python_bowl, strategy=strategy, max_evaluations=40, jit=False).best_value < 1


def test_the_sampler_works_without_a_cpu(no_cpu_backend):
    study = optuna.create_study(sampler=EvojitSampler(strategy="catcma", seed=0))
    study.optimize(lambda trial: trial.suggest_categorical("c", range(5)), n_trials=20)
    assert study.best_value == 0
