import functools
import json
import math
import shutil
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import evojit

from ..toy import SPACE, assert_identical, local_search, minimize, python_bowl

make = functools.partial(evojit.Optimizer, SPACE, strategy=local_search)
KINDS = {
    "streaming": local_search,
    "one at a time": functools.partial(local_search, population_size=1),
    "without learn": functools.partial(local_search, learns=False),
}


def work(optimizer, count):
    for _ in range(count):
        trial = optimizer.ask()
        optimizer.tell(trial, python_bowl(trial.params))


def rows(result):
    trials = result.trials()
    return [
        ({"x": x, "c": c}, value) for x, c, value in zip(*map(trials.get, ["x", "c", "value"]), strict=True)
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_trials_told_in_any_order_or_never_are_distinct_and_credited_to_their_own_points(kind):
    optimizer, random = make(900, strategy=KINDS[kind]), np.random.default_rng(0)
    open_trials, dropped, told = [], [], []
    while optimizer.remaining or open_trials:
        while optimizer.remaining and len(open_trials) < 5:
            open_trials.append(optimizer.ask())
        trial = open_trials.pop(random.integers(len(open_trials)))
        if trial.id % 97 == 0:
            dropped.append(trial)
        else:
            told.append((trial.params, python_bowl(trial.params)))
            optimizer.tell(trial.id if trial.id % 2 else trial, told[-1][1])
    result = optimizer.result()
    assert rows(result) == told and len(told) + len(dropped) == 900
    assert len({repr(params) for params, _ in told} | {repr(trial.params) for trial in dropped}) == 900
    assert (result.best, float(result.best_value)) == min(told, key=lambda pair: pair[1])
    assert result.best_value < 0.01
    assert optimizer.pending == sorted(dropped, key=lambda trial: trial.id)


def test_the_budget_ends_the_asking_but_a_trial_long_overdue_is_replaced():
    optimizer = make(20)
    optimizer.ask()
    work(optimizer, 19)
    assert (optimizer.remaining, optimizer.result().stop_reason) == (0, "unfinished")
    last = optimizer.ask()
    with pytest.raises(RuntimeError, match="max_evaluations=20 is spent: 19 trials are told"):
        optimizer.ask()
    optimizer.tell(last, None)
    assert optimizer.result().stop_reason == "budget"


@pytest.mark.parametrize("stochastic", [False, True])
def test_no_point_of_a_small_space_is_under_way_twice(stochastic):
    optimizer = evojit.Optimizer(
        evojit.Categorical(["a", "b", "c"]), 9, strategy=local_search, stochastic=stochastic
    )
    trials = [optimizer.ask() for _ in range(optimizer.remaining)]
    assert sorted(trial.params for trial in trials) == ["a", "b", "c"]
    optimizer.add(trials[0].params, 1.0)
    with pytest.raises(RuntimeError, match="exhausted"):
        optimizer.ask()
    for trial in trials:
        optimizer.tell(trial, 1.0)
    assert optimizer.remaining == 3 * stochastic
    assert optimizer.result().stop_reason == ("unfinished" if stochastic else "exhausted")


def test_added_and_initial_points_count_and_guide_the_search():
    good, first = {"x": [50.1, 50.0], "c": "b"}, {"x": [0.1, 0.2], "c": "c"}
    optimizer = make(10, maximize=True, initial=[first, good], target=5)
    assert (optimizer.result().evaluations, optimizer.result().best_value) == (0, -math.inf)
    optimizer.add(good, 7.5)
    assert optimizer.ask().params == first
    assert np.allclose(optimizer.ask().params["x"], 50, atol=2)
    result = optimizer.result()
    assert (result.best, result.best_value, result.stop_reason) == (good, 7.5, "target")
    assert optimizer.remaining == 7


def test_constraints_decide_before_values():
    optimizer = make(10, n_constraints=2)
    trials = [optimizer.ask() for _ in range(4)]
    for trial, *outputs in zip(
        trials, [0, 5, None, -9], [[1e-200, 0], [0, -1], None, [math.nan, 0]], strict=True
    ):
        optimizer.tell(trial, *outputs)
    result = optimizer.result()
    assert (result.best, result.best_value, result.violation) == (trials[1].params, 5, 0)
    with pytest.raises(ValueError, match=r"needs constraints= of shape \(2,\)"):
        optimizer.tell(optimizer.ask(), 1.0)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda o: o.tell(7, 1.0), ValueError, "trial 7 is unknown"),
        (lambda o: o.tell(-1, 1.0), ValueError, "trial -1 is unknown"),
        (lambda o: o.tell(0, -1.0), ValueError, "trial 0 was already told"),
        (lambda o: o.tell([t.ask() for t in [make(9, seed=1)] * 2][1], 1.0), ValueError, "another Optimizer"),
        (lambda o: o.tell({"x": [0, 0], "c": "a"}, 1.0), TypeError, "add takes a point"),
        (lambda o: o.tell(1, "low"), ValueError, "real and numeric, but got 'low'"),
        (lambda o: o.tell(1, [1, 2, 3]), ValueError, r"shape \(3,\)"),
        (lambda o: o.tell(1, 1.0, [0.0]), ValueError, "without n_constraints"),
        (lambda o: o.add({"c": "a"}, 1.0), ValueError, r"lacks space\['x'\]"),
        (lambda o: o.add({"x": [0, 0], "c": "a", "y": 1}, 1.0), ValueError, "the key 'y'"),
        (lambda o: o.add({"x": [0, 0], "c": "d"}, 1.0), ValueError, r"'d' is no label of space\['c'\]"),
        (
            lambda o: o.add({"x": [0, math.nan], "c": "a"}, 1.0),
            ValueError,
            r"nan is no value of space\['x'\]",
        ),
        (lambda o: o.add({"x": 0, "c": "a"}, 1.0), ValueError, r"space\['x'\] must have shape \(2,\)"),
        (lambda o: o.add({"x": [0, 0], "c": "a"}, 1j), ValueError, "real and numeric"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(mistake, error, message, tmp_path):
    optimizer, untroubled = make(9, checkpoint=tmp_path), make(9)
    for each in (optimizer, untroubled):
        work(each, 1)
        each.ask()
    with pytest.raises(error, match=message):
        mistake(optimizer)
    for each in (optimizer, untroubled):
        each.tell(1, 0.5)
        work(each, 7)
    assert_identical(make(9, checkpoint=tmp_path).result(), untroubled.result())


@pytest.mark.parametrize("kind", KINDS)
def test_opening_the_folder_anew_for_every_call_changes_nothing(kind, tmp_path):
    opened, kept = (
        functools.partial(make, 20, strategy=KINDS[kind], checkpoint=tmp_path),
        make(20, strategy=KINDS[kind]),
    )
    for _ in range(5):
        trials = [kept.ask() for _ in range(3)]
        assert [opened().ask() for _ in range(3)] == trials == opened().pending
        for trial in reversed(trials):
            kept.tell(trial, python_bowl(trial.params))
            opened().tell(trial.id, python_bowl(trial.params))
    assert_identical(opened().result(), kept.result())


def test_threads_share_an_optimizer(tmp_path):
    optimizers = [make(120, checkpoint=tmp_path) for _ in range(2)]
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(work, optimizers * 2, [30] * 4))
    told = rows(optimizers[0].result())
    assert len({repr(params) for params, value in told if value == python_bowl(params)}) == 120


CHILD = """
import sys
sys.path.insert(0, sys.argv[1])
import evojit, toy

optimizer = evojit.Optimizer(toy.SPACE, 10**6, strategy=toy.local_search, checkpoint=sys.argv[2])
print("ready", flush=True)
input()
while True:
    trial = optimizer.ask()
    optimizer.tell(trial, value := toy.python_bowl(trial.params))
    print(repr(value), flush=True)
"""


def test_two_processes_that_are_killed_lose_no_told_value(tmp_path):
    command = [sys.executable, "-c", CHILD, Path(__file__).parents[1], tmp_path]
    children = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) for _ in "ab"
    ]
    try:
        assert [child.stdout.readline() for child in children] == ["ready\n"] * 2
        for child in children:
            print(file=child.stdin, flush=True)
        reported = []
        for child in children:
            reported += [float(child.stdout.readline()) for _ in range(40)]
            child.kill()
            reported += map(float, child.stdout.read().split("\n")[:-1])
    finally:
        for child in children:
            child.kill()
            child.wait()
    optimizer = make(10**6, checkpoint=tmp_path)
    told = rows(optimizer.result())
    assert set(reported) <= {value for _, value in told} and 0 <= len(told) - len(reported) <= 2
    assert all(value == python_bowl(params) for params, value in told)
    work(optimizer, 1)


def test_a_write_that_is_cut_short_loses_that_entry_alone(tmp_path):
    work(make(9, checkpoint=tmp_path), 5)
    path = tmp_path / "trials.log"
    whole, last = path.read_bytes(), len(path.read_bytes().splitlines()[-1]) + 1
    values = evojit.read_trials(tmp_path)["value"]
    for missing in (1, 2, last // 2, last - 1):
        path.write_bytes(whole[:-missing])
        optimizer = make(9, checkpoint=tmp_path)
        (trial,) = optimizer.pending
        optimizer.tell(trial, python_bowl(trial.params))
        assert path.read_bytes().splitlines()[:-1] == whole.splitlines()[:-1]
        assert evojit.read_trials(tmp_path)["value"] == values


def test_a_journal_of_version_1_opens_and_goes_on(tmp_path):
    shutil.copy(Path(__file__).parent / "stored/version1/trials.log", tmp_path)
    optimizer = make(9, checkpoint=tmp_path, n_constraints=1, maximize=True)
    assert [trial.id for trial in optimizer.pending] == [0]
    optimizer.tell(0, 3.0, [-1])
    result = optimizer.result()
    np.testing.assert_array_equal(result.trials()["value"], [math.nan, 9.0, 4.5, 3.0])
    assert (result.best, optimizer.ask().id) == ({"x": [0.1, 0.2], "c": "c"}, 4)


def line(entry):
    text = json.dumps(entry).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


@pytest.mark.parametrize(
    ("damage", "change", "message"),
    [
        (lambda data: data.replace(b'"trial":1', b'"trial":2', 1), {}, "damaged at line 4"),
        (lambda data: b"a log of something else\n", {}, "not an evojit checkpoint"),
        (lambda data: line({"format": "evojit journal", "version": 3}), {}, "version 3"),
        (lambda data: line({"format": "evojit journal", "version": 2}), {}, "damaged at line 1"),
        (bytes, {"seed": 1}, "seed is 0"),
        (bytes, {"maximize": True}, "maximize is False"),
        (bytes, {"max_evaluations": 8}, "max_evaluations is 9"),
        (bytes, {"mean": {"x": 1.0}}, "start"),
    ],
)
def test_a_damaged_or_foreign_journal_is_refused_and_left_alone(damage, change, message, tmp_path):
    work(make(9, checkpoint=tmp_path), 3)
    path = tmp_path / "trials.log"
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        make(**{"max_evaluations": 9, "checkpoint": tmp_path} | change)
    assert path.read_bytes() == before


def test_a_value_that_cannot_be_written_can_be_told_again(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    optimizer = make(9, checkpoint=tmp_path)
    trial = optimizer.ask()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", full_disk)
        optimizer.tell(trial, 1.0)
    optimizer.tell(trial, 2.0)
    assert make(9, checkpoint=tmp_path).result().trials()["value"] == [2.0]


def test_minimize_finishes_what_an_optimizer_began(tmp_path):
    optimizer = make(30, checkpoint=tmp_path)
    work(optimizer, 6)
    left = optimizer.ask()
    result = minimize(python_bowl, jit=False, max_evaluations=30, checkpoint=tmp_path)
    assert rows(result)[6][0] == left.params and result.evaluations == 30
    assert (optimizer.pending, optimizer.result().best) == ([], result.best)
    with pytest.raises(ValueError, match="jit is False"):
        minimize(max_evaluations=30, checkpoint=tmp_path)
