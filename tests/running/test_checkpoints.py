import functools
import os
import signal
import types

import jax
import numpy as np
import pytest

import evojit
from evojit.running.batches import checkpoints, traced
from evojit.running.batches.pool import Pool, uninterrupted
from evojit.storage import files

from .toy import SPACE, assert_close, assert_identical, batch, bowl, local_search, minimize, shifted


def test_a_batch_stopped_at_any_chunk_resumes_with_the_same_chunks(chunks, tmp_path):
    expected, expected_chunks = batch(), chunks.runs
    assert len(expected_chunks) > 8
    for stop in range(len(expected_chunks)):
        chunks.runs, chunks.interrupt_at = [], stop
        with pytest.raises(KeyboardInterrupt):
            batch(checkpoint=tmp_path / str(stop))
        assert_identical(batch(checkpoint=tmp_path / str(stop)), expected)
        assert chunks.runs == expected_chunks


@pytest.mark.parametrize("stop", [3, 10, 17])
def test_pauses_change_neither_the_chunks_nor_the_result(stop, chunks, tmp_path, monkeypatch):
    expected, groups = batch(), set(map(tuple, chunks.runs))
    lengths = np.random.default_rng(stop)
    monkeypatch.setattr(traced.Pace, "generations", lambda self, budget: int(lengths.integers(1, 9)))
    chunks.runs, chunks.interrupt_at = [], stop
    with pytest.raises(KeyboardInterrupt):
        batch(checkpoint=tmp_path)
    assert_identical(batch(checkpoint=tmp_path), expected)
    assert set(map(tuple, chunks.runs)) == groups


def test_a_finished_batch_is_read_back_and_not_written_again(chunks, tmp_path):
    expected = batch(checkpoint=str(tmp_path))
    before, chunks.runs = (tmp_path / "checkpoint.msgpack").stat(), []
    assert_identical(batch(checkpoint=tmp_path, max_evaluations=4e2), expected)
    assert not chunks.runs
    assert (tmp_path / "checkpoint.msgpack").stat().st_ino == before.st_ino


def test_it_resumes_on_another_number_of_devices(chunks, tmp_path, monkeypatch):
    chunks.interrupt_at = 4  # so that the new chunks mix runs at different generations
    with pytest.raises(KeyboardInterrupt):
        batch(checkpoint=tmp_path)
    expected = batch()
    monkeypatch.setattr(traced, "default_devices", lambda: (jax.devices()[0],))
    assert_close(batch(checkpoint=tmp_path), expected)


def test_saving_takes_a_small_share_of_the_time(tmp_path, monkeypatch):
    monkeypatch.setattr(traced.Pace, "generations", lambda self, budget: 100)
    clock, saves, put = [0.0], [], Pool.put

    def slow_put(*arguments):
        clock[0] += 1
        return put(*arguments)

    def slow_write(*_):
        saves.append(clock[0])
        clock[0] += seconds

    monkeypatch.setattr(checkpoints, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(Pool, "put", slow_put)
    monkeypatch.setattr(files, "write", slow_write)
    for seconds, interval in [(0.0, 3), (0.5, 10.5)]:
        clock[0], saves[:] = 0.0, []
        minimize(num_runs=75, max_evaluations=4000, checkpoint=tmp_path)
        assert saves[0] == 4  # three chunks to start the runs, and the first to advance them
        assert set(np.diff(saves[:-1])) == {interval}
        assert saves[-1] + seconds == clock[0]


SAVED = {
    "objective": shifted,
    "num_runs": 2,
    "per_run": np.zeros(2),
    "mean": {"x": 2.0},
    "max_evaluations": 40,
}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed is 0, but here it is 1"),
        ({"num_runs": 1, "per_run": np.zeros(1)}, "num_runs is 2"),
        ({"max_evaluations": 20}, "max_evaluations is 40"),
        ({"maximize": True}, "maximize is False"),
        ({"record": True}, "record is False"),
        ({"initial": [{"x": [0, 0], "c": "a"}]}, "initial is None"),
        ({"target": 0.5}, "target is None"),
        ({"mean": {"x": 2.00001}}, "start"),
        ({"mean": lambda key: {"x": 3.0}}, "start"),
        ({"sigma": 2}, "start"),
        ({"per_run": np.ones(2)}, "per_run"),
        ({"history": 3}, "history"),
        ({"jit": False}, "jit"),
        ({"strategy": functools.partial(local_search, smallest_radius=0.1)}, "smallest_radius=0.1"),
    ],
)
def test_another_batch_is_refused_and_the_file_left_alone(change, named, tmp_path):
    minimize(**SAVED, checkpoint=tmp_path)
    before = (tmp_path / "checkpoint.msgpack").read_bytes()
    with pytest.raises(ValueError, match=f"does not match: its .*{named}"):
        minimize(**SAVED | change, checkpoint=tmp_path)
    assert (tmp_path / "checkpoint.msgpack").read_bytes() == before


def test_what_is_no_checkpoint_of_minimize_is_left_alone(tmp_path):
    path = tmp_path / "checkpoint.msgpack"
    result = batch(checkpoint=tmp_path)
    path.write_bytes(cut := path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="cut short"):
        batch(checkpoint=tmp_path)
    with pytest.raises(NotADirectoryError, match="takes a folder"):
        batch(checkpoint=path)
    assert path.read_bytes() == cut
    evojit.save(path, result.state)
    with pytest.raises(ValueError, match=r"writer is evojit\.save"):
        batch(checkpoint=tmp_path)


def test_another_space_is_refused(tmp_path):
    minimize(checkpoint=tmp_path)
    space = SPACE | {"c": evojit.Categorical(["a", "b", "d"])}
    with pytest.raises(ValueError, match="its space is"):
        evojit.minimize(
            bowl, space, strategy=local_search, max_evaluations=400, jit=False, checkpoint=tmp_path
        )


def test_a_full_disk_does_not_cost_the_result(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(RuntimeWarning, match="not saved: No space") as caught:
        assert_identical(batch(checkpoint=tmp_path), batch())
    assert len(caught) == 1


def test_ctrl_c_waits_for_a_change_to_be_whole():
    steps, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        steps.append("finished")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert steps == ["finished"]
