import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import evojit

from .toy import assert_close, assert_identical, batch, costly, minimize

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@contextlib.contextmanager
def child(*arguments):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, Path(__file__).with_name("child.py"), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment | {"JAX_PLATFORMS": "cpu"}, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("mode", "number", "saved_chunks"), [("kill", "SIGKILL", 4), ("interrupt", "SIGINT", 5)]
)
def test_a_signal_loses_nothing(mode, number, saved_chunks, chunks, tmp_path):
    with child(mode, tmp_path) as process:
        assert process.stdout.readline() == "ready\n", process.stderr.read()
        process.send_signal(signal.Signals[number])
        _, errors = process.communicate(timeout=600)
    assert process.returncode == -signal.Signals[number]
    if mode == "kill":
        assert len(list(tmp_path.glob("*.unfinished"))) == 1
    else:
        assert "KeyboardInterrupt\nThe work so far is saved" in errors
    expected, all_chunks, chunks.runs = batch(), chunks.runs, []
    assert_identical(batch(checkpoint=tmp_path), expected)
    assert chunks.runs == all_chunks[saved_chunks:]
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.msgpack"]


def test_two_processes_get_the_whole_result_and_one_of_them_writes(chunks, tmp_path):
    chunks.interrupt_at = 4
    with pytest.raises(KeyboardInterrupt):
        batch(checkpoint=tmp_path / "checkpoint0")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with child("distributed", tmp_path, port, 0) as first, child("distributed", tmp_path, port, 1) as second:
        for process in (first, second):
            _, errors = process.communicate(timeout=600)
            assert process.returncode == 0, errors
    expected, chunks.runs = batch(), []
    for name in ("fresh0", "fresh1", "resumed0", "resumed1"):
        assert_close(evojit.load(tmp_path / name, like=expected), expected)
    one_run = minimize(costly, max_evaluations=40)
    for name in ("spread0", "spread1"):
        assert_close(evojit.load(tmp_path / name, like=one_run), one_run)
    chunks.runs = []
    assert not (tmp_path / "checkpoint1").exists()
    assert_close(batch(checkpoint=tmp_path / "checkpoint0"), expected)
    assert not chunks.runs
