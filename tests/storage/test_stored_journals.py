"""The journals of an `Optimizer` that each release wrote must open whole and go on.

A later release may ask for other points than the writer would have, so no test here knows the next ones.
"""

import numpy as np
import pytest

from ..running.conftest import quick_compilation  # noqa: F401
from .samples import (
    assert_has_gone_on,
    assert_same,
    assert_trials_are_kept,
    copy_of,
    known_of,
    rows_of,
    samples,
    script,
)

# Under noise these are a model's estimates, and not a part of what was stored.
ESTIMATED = {"best", "best_value", "history"}


def is_noisy(name):
    return script.JOURNALS[name].arguments.get("stochastic", False)


def assert_same_result(found, known, name):
    for field in known.keys() - {"trials"} - (ESTIMATED if is_noisy(name) else set()):
        assert_same(found[field], known[field])
    assert_same(rows_of(found["trials"]), rows_of(known["trials"]))


@samples(script.JOURNALS)
def test_a_journal_opens_whole(path, tmp_path):
    known = known_of(path)
    optimizer = script.optimizer(path.stem, copy_of(path, tmp_path))
    assert_same_result(script.described(optimizer.result()), known["result"], path.stem)
    assert [{"id": trial.id, "params": trial.params} for trial in optimizer.pending] == known["pending"]
    assert optimizer.remaining == known["remaining"]
    with pytest.raises(ValueError, match="already told"):
        optimizer.tell(0, *script.JOURNALS[path.stem].evaluate(known["pending"][0]["params"], 0))


@samples(script.JOURNALS)
def test_a_journal_takes_its_pending_trials_and_goes_on(path, tmp_path):
    known = known_of(path)
    evaluate = script.JOURNALS[path.stem].evaluate
    folder = copy_of(path, tmp_path)
    optimizer = script.optimizer(path.stem, folder)
    for trial in known["pending"]:
        optimizer.tell(trial["id"], *evaluate(trial["params"], trial["id"]))
    new_ids = []
    while optimizer.remaining:
        trial = optimizer.ask()
        optimizer.tell(trial, *evaluate(trial.params, trial.id))
        new_ids.append(trial.id)
    assert new_ids == list(range(script.JOURNAL_BUDGET - known["remaining"], script.JOURNAL_BUDGET))
    assert optimizer.pending == []

    found = script.described(optimizer.result())
    assert found["evaluations"] == script.JOURNAL_BUDGET
    if is_noisy(path.stem):
        assert_trials_are_kept(found, known["result"])
        assert script.objective(found["best"]) < script.objective(known["result"]["best"])
    else:
        assert_has_gone_on(found, known["result"])
        assert_no_point_is_repeated(found["trials"])
    reopened = script.optimizer(path.stem, folder)
    assert_same_result(script.described(reopened.result()), found, path.stem)


def assert_no_point_is_repeated(trials):
    variables = [column for name, column in trials.items() if name not in ("value", "constraints")]
    points = list(map(repr, zip(*variables, strict=True)))
    assert len(np.unique(points)) == len(points)
