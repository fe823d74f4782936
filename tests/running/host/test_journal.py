"""A search that is opened again: by another process, on another machine, or after damage."""

import contextlib
import errno
import fcntl
import functools
import json
import os
import shutil
import time
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import pytest

import evojit
from evojit.running.host.programs import Programs
from evojit.storage import locks
from evojit.storage.journal import Journal

from ..toy import SPACE, assert_identical, compilations, local_search, minimize, python_bowl, streaming

make = functools.partial(evojit.Optimizer, SPACE, strategy=local_search)
in_python = functools.partial(minimize, jit=False, max_evaluations=60)
VERSION_1 = Path(__file__).parent / "stored/version1/trials.log"


def work(optimizer, count):
    for _ in range(count):
        trial = optimizer.ask()
        optimizer.tell(trial, python_bowl(trial.params))


def lines_of(folder):
    return [json.loads(line.partition(b" ")[2]) for line in (folder / "trials.log").read_bytes().splitlines()]


@pytest.fixture
def calls(monkeypatch):
    """For each call of a strategy's ask or tell: its name, and whether the folder's lock was held."""
    noted, holders, held = [], [], locks.FolderLock.held

    @functools.wraps(held)
    def watched(self):
        holders.append(self)
        try:
            with held(self):
                yield
        finally:
            holders.pop()

    def spy(name):
        method = getattr(Programs, name)
        monkeypatch.setattr(
            Programs, name, lambda *own, **named: noted.append((name, bool(holders))) or method(*own, **named)
        )

    monkeypatch.setattr(locks.FolderLock, "held", contextlib.contextmanager(watched))
    for name in ("ask", "tell", "start_from"):
        spy(name)
    return noted


def test_each_line_has_a_type_and_a_version_and_the_space_can_be_read(tmp_path):
    work(make(9, checkpoint=tmp_path), 1)
    search, asked, told = lines_of(tmp_path)
    assert [(line["type"], line["version"]) for line in (search, asked, told)] == [
        ("search", 2),
        ("ask", 2),
        ("tell", 2),
    ]
    assert search["space"][0] == {"name": "c", "kind": "Categorical", "labels": ["a", "b", "c"]}
    assert told["values"] == [python_bowl(asked["params"])]


def test_opening_replays_no_ask_and_the_strategy_never_runs_under_the_lock(calls, tmp_path):
    work(make(400, checkpoint=tmp_path), 300)
    calls.clear()
    make(400, checkpoint=tmp_path).ask()
    assert 0 < len(calls) <= 5  # the last generation's values, and one ask
    make(400, checkpoint=tmp_path).result()
    in_python(python_bowl, max_evaluations=400, checkpoint=tmp_path)
    assert not any(is_locked for _, is_locked in calls)


def test_a_process_that_only_tells_compiles_nothing(tmp_path):
    def fresh():
        return make(9, strategy=lambda space: local_search(space, 3), mean={"x": 2.0}, checkpoint=tmp_path)

    trial = fresh().ask()
    with compilations() as seen:
        optimizer = fresh()
        optimizer.tell(trial.id, 1.0)
        assert (optimizer.remaining, optimizer.pending) == (8, [])
    assert not seen


def test_a_process_that_is_overtaken_while_it_thinks_asks_again(tmp_path, monkeypatch):
    slow, quick, ask, others = make(9, checkpoint=tmp_path), make(9, checkpoint=tmp_path), Programs.ask, []

    def overtaken(*arguments):
        monkeypatch.setattr(Programs, "ask", ask)
        others.append(quick.ask())
        return ask(*arguments)

    monkeypatch.setattr(Programs, "ask", overtaken)
    trial, alone = slow.ask(), make(9)
    assert [*others, trial] == [alone.ask(), alone.ask()]


@pytest.mark.parametrize("learns", [True, False])
def test_a_processor_that_rounds_otherwise_goes_on_from_the_same_state(learns, tmp_path, monkeypatch):
    def interrupted(params):
        if len(evojit.read_trials(tmp_path)["trial"]) > 202:
            raise KeyboardInterrupt
        return python_bowl(params)

    search = functools.partial(
        in_python, strategy=functools.partial(local_search, learns=learns), max_evaluations=260
    )
    whole, ask = search(python_bowl).trials(), Programs.ask
    with pytest.raises(KeyboardInterrupt):
        search(interrupted, checkpoint=tmp_path)

    def rounding_otherwise(self, *arguments):
        points, state = ask(self, *arguments)
        c, x = self.codec.leaves(b"".join(points))
        return self.codec.from_leaves([c, np.nextafter(x, np.inf)]), state

    monkeypatch.setattr(Programs, "ask", rounding_otherwise)
    moved = search(python_bowl, checkpoint=tmp_path).trials()
    assert moved["x"][:204] == whole["x"][:204] and moved["x"][204:] != whole["x"][204:]
    np.testing.assert_allclose(moved["x"], whole["x"], rtol=1e-12)


@pytest.mark.parametrize("strategy", [local_search, streaming, functools.partial(local_search, learns=False)])
@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-1])])
def test_without_its_snapshots_a_search_starts_from_its_trials(strategy, spoil, tmp_path):
    first = in_python(python_bowl, strategy=strategy, max_evaluations=100, checkpoint=tmp_path)
    for path in tmp_path.glob("*.cache"):
        spoil(path)
    trials = in_python(python_bowl, strategy=strategy, max_evaluations=160, checkpoint=tmp_path).trials()
    assert trials["value"][:100] == first.trials()["value"] and len(set(trials["value"])) == 160
    assert np.abs(np.array(trials["x"][100:104]) - first.best["x"]).max() < 0.5
    assert min(trials["value"]) < first.best_value


def test_a_snapshot_of_another_search_is_ignored(tmp_path):
    work(make(9, checkpoint=tmp_path), 2)
    (tmp_path / "trials.log").unlink()
    assert make(9, seed=1, checkpoint=tmp_path).ask() == make(9, seed=1).ask()


def test_a_kill_while_a_snapshot_is_written_leaves_the_one_before(tmp_path):
    kept = make(20)
    for optimizer in (make(20, checkpoint=tmp_path), kept):
        work(optimizer, 8)
    older = min(
        tmp_path.glob("*.cache"), key=lambda path: json.loads(path.read_bytes()[8:].split(b"\n")[0])["serial"]
    )
    older.write_bytes(b"half of the next")
    assert make(20, checkpoint=tmp_path).ask() == kept.ask()


def test_a_budget_never_shrinks(tmp_path):
    for budget in (10, 30):
        in_python(python_bowl, max_evaluations=budget, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="max_evaluations is 30, but here it is 10"):
        in_python(python_bowl, max_evaluations=10, checkpoint=tmp_path)


def test_lines_of_both_versions_stand_in_one_journal(tmp_path):
    shutil.copy(VERSION_1, tmp_path)
    opened = functools.partial(make, 9, checkpoint=tmp_path, n_constraints=1, maximize=True)
    with pytest.warns(UserWarning, match="too old to name its variables"):
        assert evojit.read_trials(tmp_path)["params.1"][2] == [0.1, 0.2]
    opened().result()
    assert (tmp_path / "trials.log").read_bytes() == VERSION_1.read_bytes()
    opened().tell(0, 3.0, [-1], info={"late": True})
    assert (tmp_path / "trials.log").read_bytes().startswith(VERSION_1.read_bytes())
    columns = evojit.read_trials(tmp_path)
    np.testing.assert_equal(columns, opened().result().trials(details=True))
    assert (columns["c"][2], columns["value"][1:], columns["info.late"][3]) == ("c", [9.0, 4.5, 3.0], True)


def test_a_journal_with_windows_line_ends_goes_on(tmp_path):
    kept = make(9)
    for optimizer in (make(9, checkpoint=tmp_path), kept):
        work(optimizer, 3)
    path = tmp_path / "trials.log"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    for optimizer in (make(9, checkpoint=tmp_path), kept):
        work(optimizer, 3)
    assert_identical(make(9, checkpoint=tmp_path).result(), kept.result())


def test_a_folder_that_is_read_only_can_be_read(tmp_path, monkeypatch):
    result = in_python(python_bowl, checkpoint=tmp_path)
    (tmp_path / "trials.lock").unlink(missing_ok=True)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)  # since root may write anywhere
    assert evojit.read_trials(tmp_path)["value"] == result.trials()["value"]
    assert_identical(in_python(python_bowl, checkpoint=tmp_path), result)
    for go_on in (
        make(99, checkpoint=tmp_path).ask,
        lambda: in_python(python_bowl, max_evaluations=99, checkpoint=tmp_path),
    ):
        with pytest.raises(PermissionError, match="cannot be written to"):
            go_on()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("number", [1, 2, 3, 6])
@pytest.mark.parametrize("copies", [0, 2], ids=["deleted", "doubled"])
def test_a_line_that_is_deleted_or_doubled_is_named(number, copies, tmp_path):
    work(make(9, checkpoint=tmp_path), 3)
    lines = (tmp_path / "trials.log").read_bytes().splitlines(keepends=True)
    (tmp_path / "trials.log").write_bytes(
        b"".join(lines[: number - 1] + [lines[number - 1]] * copies + lines[number:])
    )
    for read in (evojit.read_trials, lambda folder: make(9, checkpoint=folder)):
        with pytest.raises(ValueError, match=f"damaged at line {number + bool(copies)},"):
            read(tmp_path)


@pytest.mark.parametrize("change", [lambda lines: lines[:1] + lines[2:], lambda lines: lines + lines[-1:]])
def test_so_is_one_of_version_1(change, tmp_path):
    (tmp_path / "trials.log").write_bytes(b"".join(change(VERSION_1.read_bytes().splitlines(keepends=True))))
    with pytest.raises(ValueError, match=r"damaged at line \d+,.*trial \d"):
        make(9, checkpoint=tmp_path, n_constraints=1, maximize=True)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"x": evojit.Real(high=9, shape=2)}, r"'x' is Real\(high=inf\), but here it is Real\(high=9.0\)"),
        ({"c": evojit.Categorical(["a", "c", "b"])}, r"'c' is Categorical\(labels=\['a', 'b', 'c'\]\)"),
        ({"y": evojit.Real()}, "it has no variable 'y'"),
    ],
)
def test_another_space_is_refused_with_the_way_forward(jit, change, named, tmp_path):
    minimize(**{} if jit else {"objective": python_bowl}, jit=jit, max_evaluations=8, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=f"{named}.*warm_start="):
        evojit.minimize(
            lambda params: sum(np.sum(leaf) for leaf in params.values()),
            SPACE | change,
            strategy=local_search,
            max_evaluations=8,
            jit=jit,
            checkpoint=tmp_path,
        )


def test_load_says_how_to_read_a_journal(tmp_path):
    result = in_python(python_bowl, checkpoint=tmp_path)
    for path in (tmp_path, tmp_path / "trials.log"):
        with pytest.raises(ValueError, match=r"evojit\.read_trials"):
            evojit.load(path, like=result)


def test_a_folder_that_is_removed_costs_a_warning_and_not_the_result(tmp_path):
    def objective(params):
        calls.append(params)
        if len(calls) == 7:
            shutil.rmtree(tmp_path / "search")
        return python_bowl(params)

    calls = []
    with pytest.warns(RuntimeWarning, match="goes on without it") as caught:
        assert_identical(in_python(objective, checkpoint=tmp_path / "search"), in_python(python_bowl))
    assert len(caught) == 1 and not (tmp_path / "search").exists()


def test_hosts_whose_stat_is_stale_share_a_journal(tmp_path, monkeypatch):
    optimizers = [make(9, checkpoint=tmp_path) for _ in "ab"]
    stale, stat = (tmp_path / "trials.log").stat(), os.stat
    monkeypatch.setattr(
        os, "stat", lambda path, **options: stale if str(path).endswith(".log") else stat(path, **options)
    )
    assert [optimizer.ask().id for optimizer in optimizers * 2] == [0, 1, 2, 3]


def test_a_job_that_is_requeued_without_flock_gets_past_its_dead_self(tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def killed(params):
        shutil.copytree(tmp_path / "first", tmp_path / "requeued")
        raise KeyboardInterrupt

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(locks, "SILENCE_SECONDS", 0.3)
    with pytest.raises(KeyboardInterrupt):
        in_python(killed, checkpoint=tmp_path / "first")
    (tmp_path / "requeued" / "trials.lock").write_text(f"1234\nanother-host\n{time.time()}")
    assert_identical(in_python(python_bowl, checkpoint=tmp_path / "requeued"), in_python(python_bowl))


class AtOnce:
    """An executor whose evaluations are over when they are submitted."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_minimize_credits_no_member_with_a_trial_that_an_optimizer_left(tmp_path, monkeypatch):
    optimizer = make(12, checkpoint=tmp_path)
    *told, left = [optimizer.ask() for _ in range(4)]
    for trial in told:
        optimizer.tell(trial, python_bowl(trial.params))
    generations, singles, tell = [], [], Programs.tell

    def noted(self, state, outputs, point=None):
        if not np.isnan(outputs).any():
            (generations if point is None else singles).append([value for (value,) in outputs])
        return tell(self, state, outputs, point)

    monkeypatch.setattr(Programs, "tell", noted)
    result = in_python(python_bowl, max_evaluations=12, checkpoint=tmp_path, executor=AtOnce(), workers=2)
    values = result.trials()["value"]
    assert generations == [values[4:8], values[8:]] and singles[-1] == [python_bowl(left.params)]


def test_a_process_that_was_taken_for_dead_overwrites_no_line(tmp_path, monkeypatch):
    suspended, other = make(9, checkpoint=tmp_path), make(9, checkpoint=tmp_path)
    first, second, append = suspended.ask(), other.ask(), Journal.append

    def late(journal, lines):
        monkeypatch.setattr(Journal, "append", append)
        other.tell(second, 2.0)
        append(journal, lines)

    monkeypatch.setattr(locks.FolderLock, "held", lambda lock: contextlib.nullcontext())
    monkeypatch.setattr(Journal, "append", late)
    with pytest.raises(OSError, match="try again"):
        suspended.tell(first, 1.0)
    suspended.tell(first, 1.0)
    assert evojit.read_trials(tmp_path)["value"] == [2.0, 1.0]
