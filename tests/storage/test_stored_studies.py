"""The Optuna studies that each release sampled must go on, and its pickled samplers must load."""

import pickle

import optuna
import pytest

import evojit
from evojit.integrations.optuna import EvojitSampler

from ..running.conftest import quick_compilation  # noqa: F401
from .samples import known_of, samples, script


@samples(script.STUDIES)
def test_a_study_goes_on(path):
    known = known_of(path)
    study = optuna.create_study(sampler=EvojitSampler(strategy=path.stem.removeprefix("study-"), seed=0))
    for name, value in known["attributes"].items():
        study._storage.set_study_system_attr(study._study_id, name, value)
    kinds = {
        name: optuna.distributions.json_to_distribution(text) for name, text in known["distributions"].items()
    }
    study.add_trials(optuna.trial.create_trial(distributions=kinds, **trial) for trial in known["trials"])
    before = study.best_value
    study.optimize(script.study_objective, n_trials=120)
    kept = study.trials[: len(known["trials"])]
    assert [trial.params for trial in kept] == [trial["params"] for trial in known["trials"]]
    assert study.best_value < min(before, 0.05)


@samples(script.SAMPLERS)
def test_pickled_samplers_load_and_sample(path):
    samplers = pickle.loads(path.with_suffix(".pickle").read_bytes())
    assert list(samplers) == known_of(path)["strategies"]
    study = optuna.create_study(sampler=samplers["catcmawm"])
    study.optimize(script.study_objective, n_trials=20)
    assert len({trial.params["x0"] for trial in study.trials}) == 20


@pytest.mark.parametrize("name", ["catcma", "catcmawm", "icatcma"])
def test_a_pickled_sampler_finds_its_strategy_where_the_first_release_had_it(name):
    sampler = pickle.dumps(EvojitSampler(strategy=name, seed=0), protocol=0)
    assert b"evojit.strategies.cma." in sampler
    as_released = sampler.replace(b"evojit.strategies.cma.", b"evojit.strategies.")
    assert pickle.loads(as_released)._strategy is getattr(evojit, name)
