import functools
import importlib
import json
import math
import pickle
import sys
import time

import numpy as np
import pytest

import evojit

optuna = pytest.importorskip("optuna")

from optuna.trial import TrialState  # noqa: E402

from evojit.integrations.optuna import EvojitSampler, records  # noqa: E402
from evojit.integrations.optuna.ranges import to_values  # noqa: E402
from evojit.integrations.optuna.trials import outcomes  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("error::FutureWarning", "error::DeprecationWarning")

POPULATION = 8
TOLD = []  # (candidates, values) of every tell


@functools.cache
def _catcmawm(layout):
    return evojit.catcmawm(layout.space, population_size=POPULATION)


def spy(space):
    """CatCMAwM, noting what it is told about the candidates that its state holds."""
    strategy = _catcmawm(evojit.space.Layout(space))
    pending = {}

    def ask(key, state):
        candidates, state = strategy.ask(key, state)
        pending[records.pack(state)] = candidates
        return candidates, state

    def tell(state, values, constraints=None):
        TOLD.append((pending[records.pack(state)], values))
        return strategy.tell(state, values, constraints)

    return strategy._replace(ask=ask, tell=tell)


def new_study(seed=0, **options):
    TOLD.clear()
    return optuna.create_study(sampler=EvojitSampler(strategy=spy, seed=seed), **options)


def loss(p):
    return (
        (p["x"] - 1) ** 2
        + (math.log10(p["rate"]) + 3) ** 2
        + (p["share"] - 0.3) ** 2
        + abs(p["depth"] - 7) / 3
        + abs(math.log2(p["width"] / 32))
        + (p["act"] != "gelu")
    )


def objective(trial, x_high=5):
    """One of every kind of distribution. Most tests use it, so that they share one compilation."""
    trial.suggest_float("x", -5, x_high)
    trial.suggest_float("rate", 1e-6, 1, log=True)
    trial.suggest_float("share", 0, 1, step=0.1)
    trial.suggest_int("depth", 1, 19, step=3)
    trial.suggest_int("width", 1, 1024, log=True)
    trial.suggest_categorical("act", ["relu", None, "gelu", 2.5])
    return loss(trial.params)


def told(study):
    """(parameters, value) for all that the strategy was told, in a study whose ranges stay the same."""
    ranges, pairs = records.read_generation(study).ranges, []
    for candidates, values in TOLD:
        for point, value in zip(to_values(ranges, candidates), values, strict=True):
            pairs.append((point | {"act": ["relu", None, "gelu", 2.5][point["act"]]}, value))
    return pairs


def assert_told_faithfully(study, at_least, sign=1):
    assert len(told(study)) >= at_least
    for point, value in told(study):
        assert value == pytest.approx(sign * loss(point))


def slots(study):
    return [trial.system_attrs.get(records.TICKET_KEY, {}).get("slot") for trial in study.trials]


def test_far_better_than_random_search():
    def best(sampler):
        study = optuna.create_study(sampler=sampler)
        study.optimize(objective, n_trials=250)
        return study.best_value

    ours = [best(EvojitSampler(strategy=spy, seed=seed)) for seed in range(5)]
    random = [best(optuna.samplers.RandomSampler(seed)) for seed in range(5)]
    assert np.median(ours) < np.median(random) / 5


def test_values_are_valid_and_maximising_mirrors_minimising():
    down = new_study()
    down.optimize(objective, n_trials=50)
    up = new_study(direction="maximize")
    up.optimize(lambda trial: -objective(trial), n_trials=50)
    assert_told_faithfully(up, 48)
    assert [trial.params for trial in up.trials] == [trial.params for trial in down.trials]
    for trial in up.trials:
        assert type(trial.params["x"]) is float and type(trial.params["width"]) is int
        assert trial.params["depth"] in range(1, 20, 3)
        assert trial.params["share"] == pytest.approx(round(trial.params["share"], 1))
        assert all(d._contains(d.to_internal_repr(trial.params[n])) for n, d in trial.distributions.items())


def test_failed_trials_rank_last_and_the_search_goes_on():
    def fragile(trial):
        value = objective(trial)
        if trial.params["x"] < -1:
            raise RuntimeError
        return math.nan if trial.params["x"] > 2 else value

    study = new_study()
    study.optimize(fragile, n_trials=160, catch=RuntimeError)
    failed = [math.isnan(value) for _, value in told(study)]
    assert any(failed) and failed == [not -1 <= point["x"] <= 2 for point, _ in told(study)]
    assert np.mean(failed[-40:]) < np.mean(failed[:16])


@pytest.mark.parametrize("pruner", [optuna.pruners.MedianPruner(), optuna.pruners.HyperbandPruner(1, 9)])
def test_a_pruned_study_converges(pruner):
    def training(trial):
        value = objective(trial)
        for step in range(4):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = new_study(pruner=pruner, study_name="brackets depend on the name")
    study.optimize(training, n_trials=130)
    assert len(study.get_trials(False, [TrialState.PRUNED])) > 5
    assert len(TOLD) == 16
    losses = [loss(trial.params) for trial in study.trials]
    assert np.median(losses[-24:]) < np.median(losses[:24]) / 2


@pytest.mark.parametrize("sign", [1, -1])
def test_pruned_trials_rank_between_completed_and_failed_ones(sign):
    def pruned(*reports):
        values = {step: sign * value for step, value in enumerate(reports)}
        return optuna.trial.create_trial(state=TrialState.PRUNED, intermediate_values=values)

    ordered = [optuna.trial.create_trial(value=sign * value) for value in (-1e300, 5, 70)]
    ordered += [
        pruned(0, 9),
        pruned(-3),
        pruned(1),
        pruned(),
        optuna.trial.create_trial(state=TrialState.FAIL),
    ]
    values = outcomes(ordered[::-1], ordered, sign, [])[0][::-1].astype(np.float32)
    assert np.isfinite(values[:6]).all() and (np.diff(values[:6]) > 0).all() and np.isnan(values[6:]).all()


def test_threads_get_their_own_candidates():
    def uneven(trial):
        value = objective(trial)
        time.sleep(0.004 * (trial.number % 3))
        return value

    study = new_study()
    study.optimize(uneven, n_trials=150, n_jobs=4)
    assert_told_faithfully(study, 3 * POPULATION)
    assert len({trial.params["x"] for trial in study.trials}) > 130


def test_a_batch_larger_than_the_population_told_backwards():
    study = new_study()
    study.optimize(objective, n_trials=1)
    for _ in range(3):
        trials = [study.ask() for _ in range(POPULATION + 3)]
        values = [objective(trial) for trial in trials]
        for trial, value in zip(trials[::-1], values[::-1], strict=True):
            study.tell(trial, value)
    assert slots(study)[1:] == [*range(POPULATION), None, None, None] * 3
    assert len({trial.params["x"] for trial in study.trials}) == len(study.trials)
    assert_told_faithfully(study, 2 * POPULATION)


def test_a_trial_that_never_ends_does_not_stall_the_search():
    study = new_study()
    study.optimize(objective, n_trials=3)
    abandoned = study.ask()
    objective(abandoned)
    study.optimize(objective, n_trials=3 * POPULATION)
    assert [trial.params for trial in study.trials].count(abandoned.params) == 2
    assert_told_faithfully(study, 2 * POPULATION)


def test_enqueued_and_added_trials_are_kept_and_never_told():
    good = {"x": 1.0, "rate": 1e-3, "share": 0.3, "depth": 7, "width": 32, "act": "gelu"}
    study = new_study()
    study.enqueue_trial(good | {"x": 4.9})
    study.optimize(objective, n_trials=3)
    study.enqueue_trial(good)
    study.enqueue_trial({"x": -4.0})
    study.optimize(objective, n_trials=2)
    study.add_trial(study.trials[3])
    study.optimize(objective, n_trials=2 * POPULATION)
    assert study.trials[3].params == good and study.trials[4].params["x"] == -4
    assert slots(study)[:7] == [None, 0, 1, None, None, None, 2]
    assert_told_faithfully(study, 2 * POPULATION)
    assert np.median([point["x"] for point, _ in told(study)[:POPULATION]]) > 1.5  # it began at x = 4.9


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_fixed_and_single_valued_parameters_stay_out_of_the_search():
    def with_constants(trial):
        assert trial.suggest_float("fixed", 0, 1) == 0.25
        assert trial.suggest_float("one float", 2, 2) == trial.suggest_int("one int", 2, 2) == 2
        assert trial.suggest_categorical("one choice", ["only"]) == "only"
        return objective(trial)

    study = new_study()
    study.sampler = optuna.samplers.PartialFixedSampler({"fixed": 0.25}, study.sampler)
    study.optimize(with_constants, n_trials=20)
    assert list(records.read_generation(study).ranges) == ["act", "depth", "rate", "share", "width", "x"]
    assert_told_faithfully(study, 2 * POPULATION)

    nothing_to_search = new_study()
    nothing_to_search.optimize(lambda trial: trial.suggest_int("n", 4, 4), n_trials=3)
    assert nothing_to_search.best_params == {"n": 4}


def test_conditional_parameters_are_optimised_too():
    def branching(trial):
        trial.suggest_int("depth", 1, 19, step=3)
        trial.suggest_int("width", 1, 1024, log=True)
        if trial.suggest_categorical("act", ["relu", None, "gelu", 2.5]) == "gelu":
            return (trial.suggest_float("x", -5, 5) - 1) ** 2 / 100
        return (
            1 + trial.suggest_float("rate", 1e-6, 1, log=True) + trial.suggest_float("share", 0, 1, step=0.1)
        )

    study = new_study()
    study.enqueue_trial({"depth": 1, "width": 1, "act": "relu", "rate": 1, "share": 1})
    study.enqueue_trial({"depth": 1, "width": 1, "act": "gelu", "x": -5})
    study.optimize(branching, n_trials=300)
    random_x = 2.5**2 / 100  # the median value if the branch were learnt but x were left to chance
    assert np.median([trial.value for trial in study.trials[-24:]]) < random_x / 10


def test_a_changed_range_restarts_the_search_within_it():
    study = new_study()
    study.optimize(objective, n_trials=60)
    study.optimize(functools.partial(objective, x_high=-4), n_trials=2)
    assert records.read_generation(study).ranges["x"].high == -4
    TOLD.clear()
    study.optimize(functools.partial(objective, x_high=-4), n_trials=3 * POPULATION)
    assert all(trial.params["x"] <= -4 for trial in study.trials[60:])
    assert_told_faithfully(study, 3 * POPULATION)


def test_a_range_that_keeps_changing_is_left_out():
    def dependent(trial):
        value = objective(trial)
        return value + 1e-9 * trial.suggest_float("below x", -6, trial.params["x"])

    study = new_study()
    for _ in range(3):
        trial = study.ask()
        study.tell(trial, dependent(trial))
    TOLD.clear()
    study.optimize(dependent, n_trials=3 * POPULATION + 1)
    assert "below x" not in records.read_generation(study).ranges
    assert_told_faithfully(study, 3 * POPULATION)


def test_a_candidate_that_a_trial_did_not_take_is_not_credited_with_its_value():
    study = new_study()
    study.optimize(objective, n_trials=1)
    trials = [study.ask() for _ in range(POPULATION)]
    values = [objective(trial, x_high=-4.999 if trial is trials[0] else 5) for trial in trials]
    for trial, value in zip(trials, values, strict=True):
        study.tell(trial, value)
    study.optimize(objective, n_trials=1)
    assert np.isnan(TOLD[0][1]).tolist() == [True] + [False] * (POPULATION - 1)


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="this Optuna has no set_constraint")
def test_constraints_reach_the_strategy():
    seen = []

    def constrained_spy(space, n_constraints):
        strategy = spy(space)

        def tell(state, values, constraints):
            seen.extend(constraints.tolist())
            return strategy.tell(state, values)

        return strategy._replace(tell=tell, n_constraints=n_constraints)

    def constrained(trial):
        value = objective(trial)
        trial.set_constraint("b", trial.params["x"])
        trial.set_constraint("a", -trial.params["depth"])
        return value

    study = optuna.create_study(sampler=EvojitSampler(strategy=constrained_spy, seed=0))
    study.optimize(constrained, n_trials=POPULATION + 2)
    assert seen == [[-trial.params["depth"], trial.params["x"]] for trial in study.trials[1:-1]]


def parabola(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2


def test_a_converged_search_starts_again():
    study = new_study()
    study.optimize(parabola, n_trials=600)
    converged = next(trial.number for trial in study.trials if trial.value < 1e-9)
    assert max(trial.value for trial in study.trials[converged:]) > 1


def test_new_parameters_join_when_the_generation_ends():
    study = new_study()
    study.optimize(parabola, n_trials=3)
    study.optimize(objective, n_trials=POPULATION - 2)
    assert list(records.read_generation(study).ranges) == ["x"]
    study.optimize(objective, n_trials=POPULATION + 1)
    assert_told_faithfully(study, POPULATION)


def test_the_default_strategy_takes_over_from_another_with_a_warning(monkeypatch):
    def nested(space):
        """The same strategy with a state of another layout."""
        strategy = spy(space)
        return strategy._replace(
            init=lambda key, mean=None: [strategy.init(key)], ask=lambda k, s: strategy.ask(k, s[0])
        )

    study = optuna.create_study(sampler=EvojitSampler(strategy=nested))
    study.optimize(objective, n_trials=3)
    monkeypatch.setitem(evojit.strategies.registry.FACTORIES, "catcmawm", spy)
    study.sampler = EvojitSampler()
    with pytest.warns(UserWarning, match="another strategy, precision or version") as caught:
        study.optimize(objective, n_trials=3)
    assert len(caught) == 1 and slots(study) == [None, 0, 1, 0, 1, 2]


def test_resuming_from_sqlite_or_a_pickle_changes_nothing(tmp_path):
    whole = new_study()
    whole.optimize(objective, n_trials=22)

    storage = f"sqlite:///{tmp_path / 'study.db'}"
    stored = new_study(storage=storage, study_name="s")
    stored.optimize(objective, n_trials=12)
    sampler = pickle.loads(pickle.dumps(EvojitSampler(strategy=spy, seed=123)))
    resumed = optuna.load_study(study_name="s", storage=storage, sampler=sampler)
    resumed.optimize(objective, n_trials=10)
    assert [trial.params for trial in resumed.trials] == [trial.params for trial in whole.trials]

    other = new_study(seed=1)
    other.optimize(objective, n_trials=3)
    assert other.trials[2].params != whole.trials[2].params


def test_one_sampler_serves_one_study_after_another():
    first = new_study()
    first.optimize(objective, n_trials=3)
    second = optuna.create_study(sampler=first.sampler)
    second.optimize(parabola, n_trials=5)
    assert list(records.read_generation(second).ranges) == ["x"]


def test_a_worker_that_was_overtaken_does_not_wind_the_search_back(monkeypatch):
    study = new_study(study_name="s", storage=(storage := optuna.storages.InMemoryStorage()))
    study.optimize(objective, n_trials=1 + POPULATION)
    rival = optuna.load_study(study_name="s", storage=storage, sampler=EvojitSampler(strategy=spy))
    pack = records.pack

    def slow_pack(state):
        monkeypatch.undo()
        rival.optimize(objective, n_trials=2 * POPULATION + 1)
        return pack(state)

    monkeypatch.setattr(records, "pack", slow_pack)
    study.optimize(objective, n_trials=1)
    assert records.read_generation(study).number == 3
    assert slots(study)[1 + POPULATION] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "newer.*upgrade evojit"), ({"state": "AAAA"}, "damaged"), ({"ranges": 3}, "damaged")],
)
def test_a_record_that_cannot_be_read_is_refused_and_left_alone(change, message):
    study = new_study()
    study.optimize(objective, n_trials=3)
    attributes = functools.partial(study._storage.get_study_system_attrs, study._study_id)
    record = json.loads(json.dumps(attributes()[records.GENERATION_KEY])) | change
    study._storage.set_study_system_attr(study._study_id, records.GENERATION_KEY, record)
    with pytest.raises(ValueError, match=message):
        study.optimize(objective, n_trials=1)
    assert attributes() == {records.GENERATION_KEY: record}

    rescued = new_study()
    rescued.add_trials(study.trials)
    rescued.optimize(objective, n_trials=1)
    assert slots(rescued)[-1] == 0


def test_a_strategy_that_cannot_search_integers_names_the_parameters():
    study = optuna.create_study(sampler=EvojitSampler(strategy="catcma"))
    with pytest.raises(ValueError, match=r"(?s)use catcmawm.*space\['index'\] holds \['depth', 'share'\]"):
        study.optimize(objective, n_trials=2)


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="one objective"):
        new_study(directions=["minimize"] * 2).optimize(lambda trial: (objective(trial), 0), n_trials=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "catcmawn"}, "catcmawm"),
        ({"strategy": 3}, "name or a factory"),
        ({"seed": -1}, "seed"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"independent_sampler": "tpe"}, "Optuna sampler"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        EvojitSampler(**options)


def test_without_optuna_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    monkeypatch.delitem(sys.modules, "evojit.integrations.optuna")
    with pytest.raises(ImportError, match=r"pip install 'optuna>=4.2'"):
        importlib.import_module("evojit.integrations.optuna")
