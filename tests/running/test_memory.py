import pytest

from evojit.running.batches import memory
from evojit.running.batches.planning import runs_per_device

from .toy import minimize


@pytest.mark.parametrize(
    ("groups", "files", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "1000"}, [1000]),
        ("0::/", {"memory.max": "2000"}, [2000]),
        ("5:cpu:/other\n4:memory:/docker/a:b", {"memory/memory.limit_in_bytes": "3000"}, [3000]),
        ("", {}, []),
    ],
)
def test_cgroup_limits(groups, files, limits, tmp_path):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.cgroup_limits(tmp_path) == limits


def test_a_container_limit_refuses_what_the_machine_could_hold(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limits", lambda: [2**27])
    with pytest.raises(ValueError, match=r"100,000 runs would need about 0\.\d+ GiB"):
        minimize(num_runs=100_000)


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_chunks_fit_the_memory_and_waste_little(platform):
    for num_runs in [1, 2, 3, 17, 100, 1024, 1025, 100_000]:
        for bytes_per_run in [1e3, 1e7, 1e12]:
            width = runs_per_device(num_runs, 2, platform, bytes_per_run, 8e9)
            assert width == 1 or 1 < width <= 2e9 / bytes_per_run
            assert -num_runs % (2 * width) <= max(1, 0.2 * num_runs)
    assert (runs_per_device(100_000, 2, platform, 1e3, 8e9) == 50_000) == (platform == "gpu")
