import datetime
import functools
import importlib
import json
import math
import pickle
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import evojit
from evojit.running.host.programs import Programs

optuna = pytest.importorskip("optuna")

from optuna.trial import TrialState  # noqa: E402

from evojit.integrations.optuna import EvojitSampler, records  # noqa: E402
from evojit.integrations.optuna.ranges import names_by_group  # noqa: E402
from evojit.integrations.optuna.trials import ParameterHistory, TrialScorer  # noqa: E402

from ..running.conftest import quick_compilation  # noqa: E402, F401
from .light import one_at_a_time, random_search  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("error::FutureWarning", "error::DeprecationWarning")

POPULATION = 8
STRATEGY = functools.partial(evojit.catcmawm, population_size=POPULATION)
STORED = Path(__file__).parents[1] / "storage" / "stored" / "version1"
ACTS = ["relu", None, "gelu", 2.5]
GOOD = {"x": 1.0, "rate": 1e-3, "share": 0.3, "depth": 7, "width": 32, "act": "gelu"}
TOLD = []  # (point, outputs) of every tell, and of every trial that a strategy starts from


@pytest.fixture(autouse=True)
def spy(monkeypatch):
    tell = Programs.tell
    start_from = Programs.start_from

    def noted(self, state, outputs, point=None):
        TOLD.append((point, outputs[0]))
        return tell(self, state, outputs, point)

    def started(self, key, start, points, outputs, n_own):
        TOLD.extend(zip(points, outputs, strict=True))
        return start_from(self, key, start, points, outputs, n_own)

    monkeypatch.setattr(Programs, "tell", noted)
    monkeypatch.setattr(Programs, "start_from", started)


def new_study(seed=0, strategy=STRATEGY, **options):
    TOLD.clear()
    return optuna.create_study(sampler=EvojitSampler(strategy=strategy, seed=seed), **options)


def worker_of(study, strategy=STRATEGY):
    """The study as another process has it, with a sampler that knows nothing yet."""
    sampler = EvojitSampler(strategy=strategy, seed=123)
    return optuna.load_study(study_name=study.study_name, storage=study._storage, sampler=sampler)


def search_of(study):
    return (
        getattr(study.sampler, "_base_sampler", study.sampler)._caches[study._storage][study._study_id].search
    )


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
    trial.suggest_categorical("act", ACTS)
    return loss(trial.params)


def told(study):
    """(parameters, value) for all that the strategy was told, in a study whose ranges stay the same."""
    search, pairs = search_of(study), []
    ranges = search.goal.ranges
    for point, outputs in TOLD:
        leaves = search._codec.labels(point)
        values = {
            name: ranges[name].value(at)
            for group, names in names_by_group(ranges).items()
            for name, at in zip(names, np.asarray(leaves[group]).tolist(), strict=True)
        }
        pairs.append((values | {"act": ACTS[values["act"]]}, outputs[0]))
    return pairs


def assert_told_faithfully(study, at_least, sign=1):
    assert len(told(study)) >= at_least
    for point, value in told(study):
        assert value == pytest.approx(sign * loss(point))


def params_of(study):
    return [trial.params for trial in study.trials]


def test_far_better_than_random_search():
    def best(sampler):
        study = optuna.create_study(sampler=sampler)
        study.optimize(objective, n_trials=250)
        return study.best_value

    ours = [best(EvojitSampler(strategy=STRATEGY, seed=seed)) for seed in range(5)]
    random = [best(optuna.samplers.RandomSampler(seed)) for seed in range(5)]
    assert np.median(ours) < np.median(random) / 5


def test_values_are_valid_and_maximising_mirrors_minimising():
    down = new_study()
    down.optimize(objective, n_trials=50)
    up = new_study(direction="maximize")
    up.optimize(lambda trial: -objective(trial), n_trials=50)
    assert_told_faithfully(up, 49)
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
    assert len(TOLD) == 129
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
    scorer = TrialScorer((sign,), [], ordered[:3])
    values = np.array([scorer.outputs(trial)[0] for trial in ordered])
    assert np.isfinite(values[:6]).all() and (np.diff(values[:6]) > 0).all() and np.isnan(values[6:]).all()

    scorer = TrialScorer((sign,), [], [])  # a trial is pruned before any is complete, and another after
    early, complete, late = (scorer.outputs(ordered[index])[0] for index in (3, 2, 3))
    assert complete < late < early


def test_values_keep_their_precision_and_jax_its_setting():
    def offset(trial):
        assert not jax.config.jax_enable_x64
        return 1e9 + parabola(trial)

    study = new_study()
    study.optimize(offset, n_trials=150)
    assert study.best_params["x"] == pytest.approx(1, abs=3e-3)  # float32 ties all from -5 to 5


def test_threads_get_their_own_points_and_all_are_told():
    def side_by_side(trial):
        value = objective(trial)
        barrier.wait(timeout=300)
        return value

    study, barrier = new_study(), threading.Barrier(4)
    study.optimize(side_by_side, n_trials=60, n_jobs=4)
    study.optimize(objective, n_trials=1)
    assert_told_faithfully(study, 60)
    assert len({trial.params["x"] for trial in study.trials}) == 61


def test_a_batch_larger_than_the_population_suggested_and_told_backwards():
    study = new_study()
    study.optimize(objective, n_trials=1)
    for _ in range(3):
        for trial, value in [(t, objective(t)) for t in [study.ask() for _ in range(POPULATION + 3)][::-1]]:
            study.tell(trial, value)
    study.optimize(objective, n_trials=1)
    assert len({trial.params["x"] for trial in study.trials}) == len(study.trials)
    assert_told_faithfully(study, len(study.trials) - 1)


@pytest.mark.parametrize("strategy", [STRATEGY, one_at_a_time], ids=["population", "one point"])
def test_workers_that_sample_in_the_same_instant_get_different_points(strategy):
    study = new_study(strategy=strategy)
    study.optimize(objective, n_trials=5)
    trials = [worker_of(study, strategy).ask() for _ in range(POPULATION + 2)]
    assert len({trial.relative_params["x"] for trial in trials}) == len(trials)  # none is stored yet


def test_workers_that_finish_out_of_order_search_as_one_sampler_would():
    def drawn(worker):
        study, running = new_study(), {}
        study.optimize(objective, n_trials=2)
        workers = [worker(study) for _ in range(4)]
        for index in np.random.default_rng(0).integers(4, size=80).tolist():
            if index in running:
                workers[index].tell(*running[index])
            trial = workers[index].ask()
            running[index] = trial, objective(trial)
        assert len({trial.params["x"] for trial in study.trials}) == len(study.trials)
        assert_told_faithfully(workers[0], 70)
        return params_of(study)

    assert drawn(worker_of) == drawn(lambda study: study)


def test_a_trial_is_told_even_if_its_clock_was_ahead():
    study = new_study()
    study.optimize(objective, n_trials=2)
    ahead = study.trials[0]
    ahead.datetime_complete += datetime.timedelta(hours=5)
    study.add_trials([ahead] * 3)
    study.optimize(objective, n_trials=1)
    assert_told_faithfully(study, 5)


@pytest.mark.parametrize("strategy", [STRATEGY, one_at_a_time], ids=["population", "one point"])
def test_a_trial_that_never_ends_does_not_stall_the_search(strategy):
    study = new_study(strategy=strategy)
    study.optimize(objective, n_trials=3)
    objective(study.ask())
    study.optimize(objective, n_trials=3 * POPULATION)
    assert len(set(map(str, params_of(study)))) == len(study.trials)
    assert search_of(study)._searcher._n_learnt >= len(study.trials) - 2


def test_enqueued_and_added_trials_are_told():
    study = new_study()
    study.enqueue_trial(GOOD | {"x": 4.9})
    study.optimize(objective, n_trials=3)
    study.enqueue_trial(GOOD)
    study.enqueue_trial({"x": -4.0})
    study.optimize(objective, n_trials=2)
    added = GOOD | {"x": 2.0}
    kinds = study.trials[0].distributions
    study.add_trial(optuna.trial.create_trial(params=added, distributions=kinds, value=loss(added)))
    study.optimize(objective, n_trials=2)
    assert study.trials[3].params == GOOD and study.trials[4].params["x"] == -4
    assert [point for point, _ in told(study)] == [pytest.approx(p) for p in params_of(study)[:-1]]
    assert_told_faithfully(study, 7)


def test_a_search_starts_at_a_guess_that_was_enqueued():
    def first_points(x):
        study = new_study()
        study.enqueue_trial(GOOD | {"x": x})
        study.optimize(objective, n_trials=POPULATION)
        return [trial.params["x"] for trial in study.trials[1:]]

    assert np.median(first_points(-4.9)) < -1.5 and np.median(first_points(4.9)) > 1.5


def test_a_point_that_was_offered_in_vain_is_offered_again_by_a_strategy_that_waits_for_it():
    study = new_study(strategy=one_at_a_time)
    study.optimize(objective, n_trials=2)
    trial = study.ask()
    offered = trial.relative_params
    study.tell(trial, state=TrialState.FAIL)
    study.optimize(objective, n_trials=1)
    assert study.trials[-1].params == offered
    assert not any(math.isnan(outputs[0]) for _, outputs in TOLD)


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
    assert list(search_of(study).goal.ranges) == ["act", "depth", "rate", "share", "width", "x"]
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


def test_conditional_parameters_become_branches_whose_points_are_not_repeated():
    def nested(trial):
        if trial.suggest_categorical("model", ["none", "tree"]) == "none":
            return 1
        depth = trial.suggest_int("depth", 1, 4)
        is_pruned = trial.suggest_categorical("is pruned", [False, True])
        return depth + (trial.suggest_int("leaves", 1, 3) if is_pruned else 0)

    study = new_study(strategy=random_search)
    tree = {"model": "tree", "depth": 1}
    for params in ({"model": "none"}, tree | {"is pruned": False}, tree | {"is pruned": True, "leaves": 1}):
        fixed = optuna.trial.FixedTrial(params)
        value = nested(fixed)
        study.add_trial(
            optuna.trial.create_trial(params=params, distributions=fixed.distributions, value=value)
        )
    study.optimize(nested, n_trials=14)
    conditions = {"depth": ("model", 1), "is pruned": ("model", 1), "leaves": ("is pruned", 1)}
    assert search_of(study).goal.conditions == conditions
    assert len({json.dumps(trial.params, sort_keys=True) for trial in study.trials}) == 1 + 4 * (1 + 3)


def layers(trial):
    count = trial.suggest_int("n", 1, 4)
    widths = [trial.suggest_categorical(f"width {layer}", [16, 32, 64, 128]) for layer in range(count)]
    return count + sum(widths) / 1000


def shared_by_two_choices(trial):
    kind = trial.suggest_categorical("kind", ["a", "b", "c", "d"])
    size = trial.suggest_int("size", 0, 9) if kind in "ab" else 0
    return size + trial.suggest_int("rank", 0, 3)


def needing_two_choices(trial):
    is_deep = trial.suggest_categorical("is deep", [False, True])
    kind = trial.suggest_categorical("kind", ["a", "b", "c"])
    rank = trial.suggest_int("rank", 0, 3)
    return rank + (trial.suggest_float("rate", 0, 1) if is_deep and kind == "a" else 0)


@pytest.mark.parametrize("function", [layers, shared_by_two_choices, needing_two_choices])
def test_parameters_that_a_trial_does_not_use_make_no_new_point(function):
    study = new_study(strategy=one_at_a_time)
    study.optimize(function, n_trials=60)
    assert len({json.dumps(params, sort_keys=True) for params in params_of(study)}) == 60


def test_a_strategy_that_keeps_proposing_repeats_gets_new_points_until_none_is_left():
    def two_layers(trial):
        count = trial.suggest_int("n", 1, 2)
        return sum(trial.suggest_int(f"width {layer}", 1, 4) for layer in range(count))

    study = new_study(strategy=one_at_a_time)
    study.enqueue_trial({"n": 2})
    study.optimize(two_layers, n_trials=23)
    assert len(set(map(str, params_of(study)[:20]))) == 4 + 4 * 4
    assert records.read(study).first == 20


@pytest.mark.parametrize("seed", range(3))
def test_layers_that_turn_up_one_by_one_cost_few_compilations(seed, monkeypatch):
    spaces = set()
    write = records.write
    monkeypatch.setattr(records, "write", lambda study, new: (spaces.add(new.space), write(study, new)))
    study = new_study(seed, strategy=one_at_a_time)
    for count in (1, 2, 3, 4):
        study.enqueue_trial({"n": count})
    study.optimize(layers, n_trials=30)
    assert len(spaces) == 2
    assert records.read(study).first == 0


def test_trials_from_before_a_new_parameter_are_not_learnt():
    study = new_study(strategy=random_search)
    study.optimize(parabola, n_trials=5)
    study.optimize(objective, n_trials=POPULATION)
    assert records.read(study).first == 5


@pytest.mark.parametrize(
    ("strategy", "highs", "n_earlier"),
    [(random_search, (5, 4.999), 11), (random_search, (4.999, 5), 0), (one_at_a_time, (4.999, 5), 11)],
)
def test_earlier_trials_are_learnt_unless_a_population_has_a_wider_range_to_explore(
    strategy, highs, n_earlier
):
    study = new_study(strategy=strategy)
    study.optimize(functools.partial(objective, x_high=highs[0]), n_trials=10)
    study.optimize(functools.partial(objective, x_high=highs[1]), n_trials=2)
    assert len(search_of(study)._history.earlier) == n_earlier


def test_a_changed_range_restarts_the_search_within_it():
    study = new_study()
    study.optimize(objective, n_trials=60)
    study.optimize(functools.partial(objective, x_high=-4), n_trials=2)
    assert search_of(study).goal.ranges["x"].high == -4
    TOLD.clear()
    study.optimize(functools.partial(objective, x_high=-4), n_trials=3 * POPULATION)
    assert all(trial.params["x"] <= -4 for trial in study.trials[60:])
    assert_told_faithfully(study, 3 * POPULATION)


def test_a_range_that_keeps_changing_is_left_out():
    def dependent(trial):
        value = objective(trial)
        return value + 1e-9 * trial.suggest_float("below x", -6, trial.params["x"])

    study = new_study(strategy=random_search)
    study.optimize(dependent, n_trials=4)
    TOLD.clear()
    study.optimize(dependent, n_trials=3 * POPULATION + 1)
    assert "below x" not in search_of(study).goal.ranges
    assert_told_faithfully(study, 3 * POPULATION)


def test_the_order_in_which_trials_finish_does_not_change_what_is_searched():
    def finished(high):
        kind = optuna.distributions.FloatDistribution(0, high)
        return optuna.trial.create_trial(params={"x": 0.0}, distributions={"x": kind}, value=0)

    random, running = np.random.default_rng(0), optuna.trial.create_trial(state=TrialState.RUNNING)
    for highs, is_steady in [
        ("11122", True),
        ("12211", True),
        ("11121", False),
        ("2121111", True),
        ("212111", False),
    ]:
        for _ in range(10):
            history, trials = ParameterHistory(), [running] * len(highs)
            for number in random.permutation(len(highs)):
                trials[number] = finished(int(highs[number]))
                history.update(trials)
            assert ("x" in history.steady_distributions()) == is_steady


def test_a_point_that_a_trial_did_not_take_is_not_credited_with_its_value():
    study = new_study()
    study.optimize(objective, n_trials=1)
    inside, outside, plain = (study.ask() for _ in range(3))
    values = [objective(inside, x_high=-4.999)]
    outside.suggest_float("x", 6, 7)
    with pytest.warns(RuntimeWarning, match="Inconsistent"):
        values += [objective(outside), objective(plain)]
    for trial, value in zip((inside, outside, plain), values, strict=True):
        study.tell(trial, value)
    search_of(study).values_for(study.ask().number, study.trials)
    assert not search_of(study).has_ended  # the strategy is told its values when something depends on them
    expected = [study.trials[number].params["x"] for number in (0, 1, 3)]
    assert [point["x"] for point, _ in told(study)] == pytest.approx(expected)
    assert_told_faithfully(study, 3)


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="this Optuna has no set_constraint")
def test_constraints_reach_the_strategy():
    def constrained(trial):
        value = objective(trial)
        trial.set_constraint("b", trial.params["x"])
        trial.set_constraint("a", -trial.params["depth"])
        return value

    study = new_study(strategy=random_search)
    study.optimize(constrained, n_trials=5)
    expected = [(trial.value, -trial.params["depth"], trial.params["x"]) for trial in study.trials[:-1]]
    assert [outputs for _, outputs in TOLD] == expected


def parabola(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2


def test_a_converged_search_starts_again():
    study = new_study()
    study.optimize(parabola, n_trials=1000)
    converged = next(trial.number for trial in study.trials if trial.value < 1e-9)
    assert max(trial.value for trial in study.trials[converged:]) > 1


def test_a_search_of_one_point_at_a_time_ends_with_its_budget():
    study = optuna.create_study(sampler=EvojitSampler(strategy=one_at_a_time, max_evaluations=10))
    study.optimize(objective, n_trials=25)
    assert records.read(study).first == 20


def test_a_small_space_is_searched_to_the_last_point_and_then_again():
    study = new_study()
    study.optimize(lambda trial: trial.suggest_int("n", 0, 9), n_trials=30)
    for first in (0, 10, 20):
        assert sorted(trial.value for trial in study.trials[first : first + 10]) == list(range(10))


def test_new_parameters_join_when_the_generation_ends():
    study = new_study()
    study.optimize(parabola, n_trials=3)
    study.optimize(objective, n_trials=POPULATION - 2)
    assert list(search_of(study).goal.ranges) == ["x"]
    TOLD.clear()
    study.optimize(objective, n_trials=POPULATION + 1)
    del TOLD[0]  # the old search's last
    assert_told_faithfully(study, POPULATION)


def test_another_strategy_takes_over_with_all_trials():
    study = new_study(strategy=random_search)
    study.optimize(objective, n_trials=20)
    TOLD.clear()
    study.sampler = EvojitSampler(strategy=STRATEGY)
    study.optimize(objective, n_trials=1)
    assert_told_faithfully(study, 20)


@pytest.mark.parametrize("strategy", [STRATEGY, one_at_a_time], ids=["population", "one point"])
def test_a_break_before_any_trial_changes_nothing(strategy):
    def eventful(trial):
        if trial.number < 4:
            return parabola(trial)
        value = objective(trial, x_high=5 if trial.number < 25 else 4.999999)
        if trial.number % 7 == 0:
            trial.report(value, 0)
            raise optuna.TrialPruned
        if trial.number % 9 == 0:
            trial.study.enqueue_trial(GOOD | {"x": trial.number / 10})
        return math.nan if trial.number % 11 == 0 else value

    def drawn(breaks):
        study = new_study(strategy=strategy)
        for _ in range(40):
            if breaks:
                study.sampler = EvojitSampler(strategy=strategy, seed=0)
            study.optimize(eventful, n_trials=1)
        return params_of(study)

    assert drawn(breaks=True) == drawn(breaks=False)


def test_seeded_workers_that_start_together_get_different_points():
    def first_points():
        study = optuna.create_study()
        trials = [worker_of(study).ask() for _ in range(8)]
        return [trial.suggest_float(name, 0, 1) for trial in trials for name in "xy"]

    assert len(set(first_points())) == 16
    assert first_points() == first_points()


def test_independent_draws_vary_although_the_study_is_loaded_for_each_trial():
    def share(trial):
        high = trial.suggest_float("x", -5, 5) + 5.01
        return trial.suggest_float("y", 0, high) / high

    study = new_study(strategy=random_search)
    study.optimize(parabola, n_trials=1)
    for _ in range(25):
        worker_of(study, random_search).optimize(share, n_trials=1)
    assert len({round(trial.value, 6) for trial in study.trials[1:]}) == 25


def test_a_replay_that_rounds_otherwise_goes_on_with_the_same_search():
    whole = new_study()
    whole.optimize(objective, n_trials=80)
    study = new_study()
    study.optimize(objective, n_trials=60)
    for trial in study._storage.get_all_trials(study._study_id, deepcopy=False)[1:]:
        trial.params["x"] *= 1 - 1e-6
    worker_of(study).optimize(objective, n_trials=20)
    assert params_of(study)[60:] == params_of(whole)[60:]


def test_a_replay_that_has_diverged_starts_from_the_trials_once():
    def moved_study():
        study = new_study()
        study.optimize(objective, n_trials=200)
        record = records.read(study)
        records.write(study, record._replace(seed=record.seed + 1))  # as if a release drew otherwise
        return study

    study = moved_study()
    worker_of(study).optimize(objective, n_trials=24)
    assert records.read(study)[2:] == (0, 1, True, 200)
    values = [trial.value for trial in study.trials]
    assert np.median(values[200:]) < np.median(values[:24]) / 5

    with_breaks = moved_study()
    for _ in range(2):
        worker_of(with_breaks).optimize(objective, n_trials=12)
    assert params_of(with_breaks) == params_of(study)


def test_a_search_that_starts_from_its_trials_keeps_to_its_budget():
    def sampler():
        return EvojitSampler(strategy=one_at_a_time, max_evaluations=20)

    study = optuna.create_study(sampler=sampler())
    study.optimize(objective, n_trials=12)
    for trial in study._storage.get_all_trials(study._study_id, deepcopy=False):
        trial.params["x"] /= 2
    study.sampler = sampler()
    study.optimize(objective, n_trials=1)
    assert records.read(study).resumed == 12
    study.optimize(objective, n_trials=10)
    assert records.read(study).began == 20


def test_trials_that_were_enqueued_or_added_are_no_sign_of_divergence():
    study = new_study(strategy=random_search)
    study.optimize(objective, n_trials=2)
    kinds = study.trials[0].distributions
    for step in range(10):
        study.enqueue_trial({"x": step / 10})
        study.optimize(objective, n_trials=1)
        study.add_trial(
            optuna.trial.create_trial(params=GOOD | {"x": step / 7}, distributions=kinds, value=1)
        )
    worker_of(study, random_search).optimize(objective, n_trials=1)
    assert records.read(study).resumed == 1


def test_a_study_of_version_2_goes_on_as_it_would_have():
    whole = new_study()
    whole.optimize(objective, n_trials=20)
    study = new_study()
    study.optimize(objective, n_trials=12)
    record = records.read(study)
    old = {"version": 2, "seed": 0, "space": record.space, "first": 0, "began": 1, "from_best": True}
    study._storage.set_study_system_attr(study._study_id, records.RECORD_KEY, old)
    worker_of(study).optimize(objective, n_trials=8)
    assert params_of(study) == params_of(whole)
    stored = study._storage.get_study_system_attrs(study._study_id)[records.RECORD_KEY]
    assert stored == old | {"version": 3, "resumed": 1}


def test_each_trial_is_read_and_told_once(monkeypatch):
    study, reads, note = new_study(), [], ParameterHistory._note_use
    monkeypatch.setattr(
        ParameterHistory, "_note_use", lambda self, *use: (reads.append(use[:2]), note(self, *use))
    )
    study.ask()  # which stays unfinished
    for _ in range(10):
        first, second = study.ask(), study.ask()
        value = objective(first)
        study.tell(second, objective(second))
        study.optimize(objective, n_trials=1)
        study.tell(first, value)
    assert len(reads) == len(set(reads)) == 6 * 28 and len(TOLD) == 28


def test_resuming_from_sqlite_or_a_pickle_changes_nothing(tmp_path):
    whole = new_study()
    whole.optimize(objective, n_trials=22)

    storage = f"sqlite:///{tmp_path / 'study.db'}"
    stored = new_study(storage=storage, study_name="s")
    stored.optimize(objective, n_trials=12)
    sampler = pickle.loads(pickle.dumps(EvojitSampler(strategy=STRATEGY, seed=123)))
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
    assert list(search_of(second).goal.ranges) == ["x"]


def test_a_study_that_got_the_id_of_a_deleted_one_starts_afresh(tmp_path):
    storage, sampler = optuna.storages.RDBStorage(f"sqlite:///{tmp_path / 's.db'}"), new_study().sampler
    for function, names in ((objective, sorted(GOOD)), (parabola, ["x"])):
        study = optuna.create_study(study_name="s", storage=storage, sampler=sampler)
        storage = study._storage
        study.optimize(function, n_trials=3)
        assert list(search_of(study).goal.ranges) == names
        optuna.delete_study(study_name="s", storage=storage)


def test_a_worker_that_was_overtaken_does_not_wind_the_search_back(monkeypatch):
    def cycle(trial):
        return trial.suggest_int("n", 0, 9)

    def slow_tell(*arguments):
        monkeypatch.setattr(Programs, "tell", tell)
        worker_of(study).optimize(cycle, n_trials=15)
        return tell(*arguments)

    study, tell = new_study(), Programs.tell
    study.optimize(cycle, n_trials=10)
    monkeypatch.setattr(Programs, "tell", slow_tell)
    study.optimize(cycle, n_trials=1)
    assert records.read(study).first == 21


def test_what_is_stored_is_small_for_any_space():
    study = new_study(strategy=random_search)
    study.optimize(lambda t: sum(t.suggest_float(f"{i:0100}", 0, 1) for i in range(80)), n_trials=20)
    assert len(search_of(study).goal.ranges) == 80
    assert len(json.dumps(study._storage.get_study_system_attrs(study._study_id))) < 200
    assert not any(trial.system_attrs for trial in study.trials)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "newer.*upgrade evojit"),
        ({"version": 1}, "damaged"),
        ({"seed": "0"}, "damaged"),
        ({"first": -1}, "damaged"),
        ({"resumed": 0}, "damaged"),
    ],
)
def test_a_record_that_cannot_be_read_is_refused_and_left_alone(change, message):
    study = new_study()
    study.optimize(objective, n_trials=3)
    attributes = functools.partial(study._storage.get_study_system_attrs, study._study_id)
    record = attributes()[records.RECORD_KEY] | change
    study._storage.set_study_system_attr(study._study_id, records.RECORD_KEY, record)
    with pytest.raises(ValueError, match=message):
        study.optimize(objective, n_trials=1)
    assert attributes() == {records.RECORD_KEY: record}

    rescued = new_study()
    rescued.add_trials(study.trials)
    rescued.optimize(objective, n_trials=1)
    assert_told_faithfully(rescued, 3)


@pytest.mark.parametrize("name", ["study-catcmawm", "study-auto"])
def test_a_study_of_version_1_keeps_its_seed_and_all_its_trials_are_told(name):
    known = json.loads((STORED / f"{name}.json").read_text())
    kinds = {n: optuna.distributions.json_to_distribution(text) for n, text in known["distributions"].items()}
    study = new_study(seed=5, strategy=random_search)
    study._storage.set_study_system_attr(study._study_id, *known["attributes"].popitem())
    study.add_trials(optuna.trial.create_trial(distributions=kinds, **trial) for trial in known["trials"])
    study.ask(kinds)
    stored = study._storage.get_study_system_attrs(study._study_id)["evojit:generation"]
    assert (stored["version"], stored["seed"], stored["first"]) == (3, 0, 0)
    assert [outputs for _, outputs in TOLD] == [(trial["value"],) for trial in known["trials"]]


def test_a_sampler_that_the_first_release_pickled_works():
    sampler = EvojitSampler.__new__(EvojitSampler)
    independent = optuna.samplers.RandomSampler(0)
    sampler.__setstate__(
        {"_strategy": STRATEGY, "_seed": 0, "_max_evaluations": 1000, "_independent": independent}
    )
    made_now = EvojitSampler(strategy=STRATEGY, seed=0, independent_sampler=optuna.samplers.RandomSampler(0))
    studies = optuna.create_study(sampler=sampler), optuna.create_study(sampler=made_now)
    for study in studies:
        study.optimize(objective, n_trials=4)
    assert params_of(studies[0]) == params_of(studies[1])


def test_a_strategy_that_cannot_search_integers_names_the_parameters():
    study = optuna.create_study(sampler=EvojitSampler(strategy="catcma"))
    with pytest.raises(ValueError, match=r"(?s)use catcmawm.*space\['index'\] holds \['depth', 'share'\]"):
        study.optimize(objective, n_trials=2)


def test_several_objectives_are_refused_by_a_strategy_for_one():
    with pytest.raises(ValueError, match="one objective"):
        new_study(directions=["minimize"] * 2).optimize(lambda trial: (objective(trial), 0), n_trials=1)


def test_four_objectives_are_refused():
    study = optuna.create_study(sampler=EvojitSampler(), directions=["minimize"] * 4)
    with pytest.raises(ValueError, match=r"at most 3.*NSGAIIISampler"):
        study.optimize(lambda trial: [objective(trial)] * 4, n_trials=1)


def test_two_directions_are_searched_and_resumed():
    def both(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        if trial.number == 7:
            raise optuna.TrialPruned
        return x**2 + (y - 3) ** 2, -((x - 1) ** 2) - (y - 3) ** 2

    strategy = functools.partial(evojit.como_catcmawm, n_kernels=2, samples_per_kernel=4)
    whole, halves = (new_study(strategy=strategy, directions=["minimize", "maximize"]) for _ in range(2))
    whole.optimize(both, n_trials=240)
    late = np.array([[trial.params["x"], trial.params["y"]] for trial in whole.trials[-30:]])
    assert (np.median(np.abs(late - [0.5, 3]), axis=0) < [1, 0.5]).all()  # the front is 0 < x < 1 at y = 3
    for _ in range(2):
        halves.sampler = EvojitSampler(strategy=strategy, seed=0)
        halves.optimize(both, n_trials=15)
    assert params_of(halves) == params_of(whole)[:30]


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
