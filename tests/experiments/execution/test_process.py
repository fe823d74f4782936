"""The command as a process of its own: JAX's settings, signals, and two processes on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
import types

import jax
import numpy as np
import pytest

from evojit.experiments import load_results
from evojit.experiments.execution import process, termination
from evojit.experiments.text import ExperimentError
from evojit.running.batches import planning
from evojit.running.batches.checkpoints import Checkpoint
from evojit.running.batches.memory import usable_cores
from evojit.running.interrupts import uninterrupted

needs_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# The second cell lasts long enough to be caught while it runs.
CONFIG = """
runs = 8
stop_early = false
problems = { name = "sphere_com", n_continuous = 2, n_categorical = 0 }
strategies = [
    { name = "catcma", label = "short", max_evaluations = 300 },
    { name = "catcma", label = "long", max_evaluations = 100_000 },
]
"""


@pytest.fixture
def start(write_config, tmp_path):
    children = []

    def start(*arguments, devices=2):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        own = {
            "EVOJIT_CACHE_DIR": str(tmp_path / "evojit"),
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_PLATFORMS": "cpu",
        }
        command = [sys.executable, "-m", "evojit", "run", "study.toml", "--no-plots", *map(str, arguments)]
        children.append(
            subprocess.Popen(
                command,
                cwd=tmp_path,
                env=inherited | own,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return children[-1]

    write_config(CONFIG)
    yield start
    for child in children:
        child.kill()
        child.communicate()


def numbers(path):
    return [outcome.to_arrays() for cells in load_results(path).values() for outcome in cells.values()]


@pytest.fixture
def undisturbed(start, evojit_command, tmp_path):
    assert evojit_command("run", "study.toml", "--out", "whole", "--no-plots").status == 0
    return numbers(tmp_path / "whole")


def test_a_killed_run_resumes_bit_for_bit(start, undisturbed, evojit_command, tmp_path):
    child, out = start("--out", "out"), tmp_path / "out"
    checkpoint = out / "checkpoints" / "00002" / "checkpoint.msgpack"
    while not checkpoint.exists():
        assert child.poll() is None, child.communicate()
        time.sleep(0.005)
    child.kill()
    child.wait()
    assert len(numbers(out)) == 1
    assert any((tmp_path / "evojit" / "programs").iterdir())

    saved = checkpoint.read_bytes()
    checkpoint.write_bytes(saved[:100])  # to see that it is this file that the run goes on from
    assert "checkpoint.msgpack is damaged" in evojit_command("run", "study.toml", "--out", out).err
    checkpoint.write_bytes(saved)
    assert "1 of 2 cells are kept" in evojit_command("run", "study.toml", "--out", out, "--no-plots").err
    np.testing.assert_equal(numbers(out), undisturbed)


def test_ctrl_c_saves_and_exits_cleanly(undisturbed, evojit_command, tmp_path, monkeypatch):
    def interrupt_the_second_cell(checkpoint):
        if checkpoint.path.parent.name == "00002":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", interrupt_the_second_cell)  # in place of the regular saves
        stopped = evojit_command("run", "study.toml", "--out", "out")
    assert stopped.status == 130
    assert "resumes" in stopped.err
    assert any((tmp_path / "out" / "checkpoints" / "00002").iterdir())
    assert evojit_command("run", "study.toml", "--out", "out", "--no-plots").status == 0
    np.testing.assert_equal(numbers(tmp_path / "out"), undisturbed)


def test_sigterm_saves_and_ends_a_lone_process(undisturbed, evojit_command, tmp_path, monkeypatch):
    def terminate_the_second_cell(checkpoint):
        if checkpoint.path.parent.name == "00002":
            assert callable(signal.getsignal(signal.SIGTERM))
            signal.raise_signal(signal.SIGTERM)

    before = signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", terminate_the_second_cell)  # in place of the regular saves
        stopped = evojit_command("run", "study.toml", "--out", "out")
    assert stopped.status == 143 and "resumes" in stopped.err
    assert signal.getsignal(signal.SIGTERM) == before
    assert any((tmp_path / "out" / "checkpoints" / "00002").iterdir())
    assert evojit_command("run", "study.toml", "--out", "out", "--no-plots").status == 0
    np.testing.assert_equal(numbers(tmp_path / "out"), undisturbed)


@pytest.mark.parametrize("on_ctrl_c", [signal.default_int_handler, signal.SIG_IGN])
def test_sigterm_waits_for_a_change_to_be_whole_and_interrupts_once(on_ctrl_c):
    steps, before = [], signal.signal(signal.SIGINT, on_ctrl_c)
    with pytest.raises(termination.Terminated), termination.handled():
        try:
            with uninterrupted():
                signal.raise_signal(signal.SIGTERM)
                steps.append("changed")
        finally:
            signal.raise_signal(signal.SIGTERM)
            steps.append("saved")
    assert signal.signal(signal.SIGINT, before) == on_ctrl_c
    assert steps == ["changed", "saved"]


@needs_signals
def test_sigterm_ends_a_process_that_is_stuck_outside_python():
    program = """
import hashlib, os, signal, threading
from evojit.experiments.execution import termination
termination.GRACE_SECONDS = 0.01
with termination.handled():
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGTERM)).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 143


def start_cluster(start):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--num-processes", 2]
    return [start(*cluster, "--process-id", index, "--out", f"out{index}", devices=1) for index in (0, 1)]


@needs_signals
def test_sigterm_to_one_process_saves_and_ends_the_whole_cluster(start, write_config, tmp_path):
    write_config(CONFIG.replace("100_000", "1e9").replace('{ name = "catcma", label = "short"', "#"))
    children, checkpoint = start_cluster(start), tmp_path / "out0/checkpoints/00001/checkpoint.msgpack"
    while not checkpoint.exists():
        assert children[0].poll() is None, children[0].communicate()
        time.sleep(0.005)
    children[1].terminate()
    outputs = [child.communicate(timeout=600) for child in children]
    assert [child.returncode for child in children] == [143, 143], outputs
    assert all("resumes" in errors and "Traceback" not in errors for _, errors in outputs), outputs
    assert checkpoint.exists() and not (tmp_path / "out0/cells/00001.npz").exists()


@pytest.fixture
def fused(monkeypatch):
    """As every job of several processes is. A stepped one rounds otherwise."""
    monkeypatch.setattr(planning, "_is_worth_fusing", lambda *_: True)


def test_two_processes_give_the_results_of_one_and_only_the_first_writes(start, fused, undisturbed, tmp_path):
    children = start_cluster(start)
    outputs = [child.communicate(timeout=600) for child in children]
    assert [child.returncode for child in children] == [0, 0], outputs
    assert ["median best value" in out for out, _ in outputs] == [True, False]
    assert not (tmp_path / "out1").exists()
    np.testing.assert_equal(numbers(tmp_path / "out0"), undisturbed)


@pytest.fixture
def settings(monkeypatch):
    """JAX's settings as a fresh process has them, in a dict."""
    values = {"jax_num_cpu_devices": -1}
    config = types.SimpleNamespace(values=values, update=values.__setitem__)
    monkeypatch.setattr(process, "jax", types.SimpleNamespace(config=config))
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    return values


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/job/step", {"job/step/cpu.max": "500000 100000", "job/cpu.max": "150000 50000"}, 3),
        ("3:cpu,cpuacct:/docker/a", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "2000", "cpu,cpuacct/cpu.cfs_period_us": "1000"},
            2,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ("", {}, 8),
    ],
)
def test_a_quota_of_cpu_time_limits_the_cores(groups, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == cores


def test_devices_follow_the_affinity_unless_the_user_chose(settings, monkeypatch, tmp_path):
    monkeypatch.setattr(process, "usable_cores", lambda: usable_cores(tmp_path))  # free of this host's quota
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 5, 9}, raising=False)
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=8")
        process.use_every_core()
    assert settings["jax_num_cpu_devices"] == -1
    process.use_every_core()
    assert settings["jax_num_cpu_devices"] == 3
    settings["jax_num_cpu_devices"] = 1
    process.use_every_core()
    assert settings["jax_num_cpu_devices"] == 1


def test_a_cluster_is_detected_only_when_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *given, **named: calls.append((given, named)))
    process.join_cluster(False, None, None, None)
    with pytest.raises(ExperimentError, match="--num-processes and --process-id"):
        process.join_cluster(False, "localhost:1", None, None)
    with pytest.raises(ExperimentError, match="HOST:PORT"):
        process.join_cluster(False, "localhost", 2, 0)
    assert not calls
    process.join_cluster(True, None, None, None)
    process.join_cluster(False, "localhost:1", 2, 0)
    assert calls == [
        ((None, None, None), {"cluster_detection_method": None, "coordinator_bind_address": None}),
        (
            ("localhost:1", 2, 0),
            {"cluster_detection_method": "deactivate", "coordinator_bind_address": "localhost:1"},
        ),
    ]
