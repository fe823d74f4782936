import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optuna
import pytest

import evojit
from evojit.experiments.status import status_lines
from evojit.integrations.optuna import to_study
from evojit.storage.reading import read_search

from . import curves as table
from .curves import SPACE, STAGES, assert_same_trials, check_books

CURVES = table.random_curves(0)


def test_generators_on_threads_keep_to_the_budget_and_are_closed():
    calls, closed = [], []

    def train(row):
        try:
            for value in CURVES[row]:
                calls.append(row)
                yield value
        finally:
            closed.append(row)

    with ThreadPoolExecutor(3) as executor:
        result = table.minimize(evojit.Staged(train, stages=STAGES), jit=False, executor=executor)
    check_books(result, CURVES, 12)
    trials = result.trials()
    assert np.bincount(calls)[trials["params"]].tolist() == trials["stages"]
    assert sorted(closed) == sorted(trials["params"])
    assert "stopped" in trials["status"]
    assert result.best_carry is None


def test_worker_processes_stop_trials_without_importing_jax():
    curves = CURVES

    def advance(row, stages):
        outcome = curves[row, len(stages)]
        return [*stages, "jax" in sys.modules], outcome

    result = table.minimize(evojit.Staged(lambda row: [], advance, STAGES), jit=False, workers=2)
    check_books(result, CURVES, 12)
    assert "stopped" in result.trials()["status"]
    assert result.best_carry == [False] * STAGES


def test_each_run_of_a_batch_has_its_own_carry_and_notes():
    def advance(row, carry, shift):
        return {"row": row, "shift": shift}, evojit.Outcome(shift - row, info={"row": row})

    training = evojit.Staged(lambda row, shift: None, advance, stages=4)
    result = table.minimize(training, 3, jit=False, num_runs=2, per_run=np.array([10, 20]))
    assert [result[run].best_carry for run in range(2)] == [{"row": 2, "shift": 10}, {"row": 2, "shift": 20}]
    assert result.trials(details=True)["info.row"] == [0, 1, 2] * 2


def test_a_journal_resumes_with_its_curves(tmp_path):
    whole = table.minimize(table.generator(CURVES), jit=False)
    search = {"jit": False, "checkpoint": tmp_path}
    table.minimize(table.generator(CURVES), **search, callback=lambda result: result.evaluations >= 5)
    resumed = table.minimize(table.generator(CURVES), **search)
    assert_same_trials(resumed.trials(details=True), whole.trials(details=True))
    assert_same_trials(evojit.read_trials(tmp_path), whole.trials(details=True))
    with pytest.raises(ValueError, match="its stages is 27, but here it is 9"):
        table.optimizer(checkpoint=tmp_path, stages=9)


def test_reports_may_come_from_any_process_or_copy(tmp_path):
    expected = table.report_all(table.optimizer(3), CURVES).trials()
    optimizer = table.optimizer(3, checkpoint=tmp_path)
    while optimizer.remaining:
        trial = optimizer.ask()
        values = iter(CURVES[trial.params])
        if optimizer.report(trial, next(values)):
            optimizer = table.optimizer(3, checkpoint=tmp_path)
            while optimizer.report(trial.id, next(values)):
                pass
    np.testing.assert_equal(optimizer.result().trials(), expected)

    original = table.optimizer()
    trial = original.ask()
    for _ in range(STAGES - 1):
        original.report(trial, 1.0)
    assert copy.deepcopy(original).report(trial, 0.5) is False


def test_no_view_of_the_trials_takes_a_stopped_one_for_the_best(tmp_path):
    """Side by side, the second is stopped at 2. The first then gets worse, and ends at 5."""
    optimizer = table.optimizer(checkpoint=tmp_path)
    first, second = optimizer.ask(), optimizer.ask()
    goes_on = [(optimizer.report(first, 1), optimizer.report(second, 2)) for _ in range(3)]
    assert goes_on == [(True, True), (True, True), (True, False)]
    while optimizer.report(first, 5):
        pass
    result = optimizer.result()
    assert result.best_value == 5
    assert status_lines(read_search(tmp_path))[:2] == [
        "trials: 1 done, 0 failed, 0 pending, 1 stopped; the budget is 12",
        "best: trial 0, with value 5",
    ]
    assert "The best 1 of the trials" in result._repr_html_()
    study = to_study(result)
    assert study.best_value == 5
    assert study.trials[0].state == optuna.trial.TrialState.PRUNED
    assert study.trials[0].intermediate_values == {1: 2, 2: 2, 3: 2}
    axes = evojit.plots.progress(result)
    np.testing.assert_array_equal(axes.get_lines()[-1].get_ydata(), [np.nan, 5])
    evojit.plots.axes.pyplot().close(axes.figure)
    for source in (result, result.trials(), tmp_path):
        assert table.optimizer(warm_start=source).result().best_value == 5

    evojit.save(tmp_path / "result", result)
    loaded = evojit.load(tmp_path / "result", like=result)
    np.testing.assert_equal(loaded.trials(details=True), result.trials(details=True))


def test_a_pending_trial_holds_a_whole_training_and_tell_costs_one():
    optimizer = table.optimizer(3)
    first, second, third = (optimizer.ask() for _ in range(3))
    assert optimizer.remaining == 0
    assert optimizer.report(first, np.nan) is False
    assert optimizer.report(second, None) is False
    assert optimizer.remaining == 1
    optimizer.tell(third, 0.5)
    result = optimizer.result()
    assert result.trials()["stages"] == [1, 1, 27]
    assert (result.best_value, result.evaluations) == (0.5, 2)


def test_a_slow_trial_keeps_its_stages_however_many_others_are_stopped():
    optimizer = table.optimizer(4)
    table.report_all(optimizer, np.zeros((1, STAGES)), 1)
    slow = optimizer.ask()
    optimizer.report(slow, 0.0)
    table.report_all(optimizer, np.tile(np.arange(256.0)[:, None], STAGES))
    assert optimizer.result().trials()["status"].count("stopped") == 10
    with pytest.raises(RuntimeError, match="is spent"):
        optimizer.ask()
    with pytest.raises(ValueError, match="to give it up, report NaN"):
        optimizer.withdraw(slow)


def test_a_report_for_a_trial_that_has_ended_is_an_error():
    optimizer = table.optimizer()
    table.report_all(optimizer, np.tile([[0.0], [1.0]], STAGES), 2)
    with pytest.raises(ValueError, match="trial 0 has already ended, as 'done', with its report of stage 27"):
        optimizer.report(0, 1.0)
    with pytest.raises(
        ValueError, match="trial 1 has already ended, as 'stopped', with its report of stage 3"
    ):
        optimizer.tell(1, 1.0)
    with pytest.raises(ValueError, match="make the Optimizer with stages="):
        table.optimizer(stages=None).report(0, 1.0)


def test_a_generator_that_ends_early_is_an_error_or_a_failure():
    short = table.generator(np.ones((256, 5)))
    with pytest.raises(ValueError, match="ended early, after 5 of the stages=27"):
        table.minimize(short, jit=False)
    with pytest.warns(RuntimeWarning, match="ended early"):
        assert table.minimize(short, 2, jit=False, on_error="fail").trials()["status"] == ["failed"] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evojit.Staged(print, print), "stages=None"),
        (lambda: evojit.Staged(print, 27), r"write Staged\(begin, advance, stages=27\)"),
        (lambda: evojit.Staged(print, print, 0), "stages must be a whole number"),
        (lambda: evojit.Staged(lambda x: (yield), print, 3), "takes no advance"),
        (lambda: table.minimize(lambda x: (yield x), jit=False), "the objective is a generator"),
        (lambda: table.minimize(evojit.Staged(lambda x: 1, stages=3), jit=False), "this one returned 1"),
        (lambda: table.minimize(evojit.Staged(lambda x: (yield "a"), stages=3), jit=False), "must be real"),
        (lambda: table.minimize(table.generator(CURVES), jit=False, n_objectives=2), "a front has no best"),
        (lambda: evojit.Optimizer(SPACE, 5, stages=3, n_objectives=2), "a front has no best"),
    ],
)
def test_bad_input_gets_a_clear_error(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_default_spends_its_whole_budget_and_finds_settings_that_start_slowest():
    """The rate of 0.1 ends best, and every higher one is ahead of it for the first ten stages or more."""

    def train(rate):
        for stage in range(1, STAGES + 1):
            yield 0.1 * np.log10(rate / 0.1) ** 2 + np.exp(-3 * rate * stage)

    space = evojit.Real(0.01, 10, log=True)
    result = evojit.minimize(evojit.Staged(train, stages=STAGES), space, max_evaluations=15, jit=False)
    assert result.best == pytest.approx(0.1, rel=0.1)
    assert result.evaluations == 15 < len(result.trials()["value"])
    assert result.stop_reason == "budget"
    assert 0.85 < result.state.search.study.progress <= 1  # at the last ask, with one or two trainings left
