"""The samples that scripts/maintenance/store_fixtures.py wrote at each release, and how to compare them.

The tests of these samples use public names alone, so that they say what a user of that release can rely on.
"""

import json
import runpy
import shutil
import types
from pathlib import Path

import jax
import numpy as np
import pytest

script = types.SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "scripts/maintenance/store_fixtures.py"))
)
STORED = Path(__file__).parent / "stored"
# A result is in float32, and a later release may compute it in another order.
ROUNDING = 1e-6


def samples(names, versions="version*"):
    """Parametrise a test by `path`, that of the JSON file beside each stored sample of these names."""
    for name in names:
        assert any(STORED.glob(f"version*/{name}.json")), f"no release has stored {name}"
    paths = [path for name in names for path in sorted(STORED.glob(f"{versions}/{name}.json"))]
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}")


def known_of(path):
    """What the writer of a sample knew of it."""
    return json.loads(path.read_text())


def copy_of(path, tmp_path):
    """A sample's folder, in a place where a test may write to it."""
    return shutil.copytree(path.with_suffix(""), tmp_path / "run")


def assert_arrays_are_known(found, known, tolerance=0.0):
    """For a pytree of arrays, and the same with nested lists."""

    def assert_close(array, lists):
        np.testing.assert_allclose(array, np.asarray(lists, array.dtype), 0, tolerance)

    jax.tree.map(assert_close, jax.tree.map(np.asarray, found), known)


def assert_same(found, known):
    """For JSON values. Floats may differ by rounding, and all else, types included, must be equal."""
    found_leaves, found_structure = jax.tree.flatten(found)
    known_leaves, known_structure = jax.tree.flatten(known)
    assert found_structure == known_structure
    for found_leaf, known_leaf in zip(found_leaves, known_leaves, strict=True):
        assert type(found_leaf) is type(known_leaf)
        if isinstance(known_leaf, float):
            assert found_leaf == pytest.approx(known_leaf, rel=ROUNDING, nan_ok=True)
        else:
            assert found_leaf == known_leaf


def rows_of(trials, run=0):
    """One run's rows of `Result.trials()`. A failure's value is NaN, though a release had inf for some."""
    rows = [dict(zip(trials, entries, strict=True)) for entries in zip(*trials.values(), strict=True)]
    return [
        row | {"value": np.nan} if row["value"] == np.inf else row for row in rows if row.get("run", 0) == run
    ]


def assert_trials_are_kept(found, known):
    """Each run of a search that went on still begins with the trials that it had."""
    for run in set(known["trials"].get("run", [0])):
        before = rows_of(known["trials"], run)
        after = rows_of(found["trials"], run)
        assert_same(after[: len(before)], before)


def assert_history_is_kept(found, known):
    """The history of each run is as it was, up to the evaluations that the run had made."""
    assert found["history_evaluations"] == known["history_evaluations"]
    is_past = np.array(known["history_evaluations"]) <= np.array(known["evaluations"])[..., None]
    assert is_past.any()
    np.testing.assert_allclose(
        np.array(found["history"])[is_past], np.array(known["history"])[is_past], ROUNDING
    )


def assert_has_gone_on(found, known):
    """For two `script.described` results: the later one has lost nothing of the earlier, and has improved."""
    assert np.sum(found["evaluations"]) > np.sum(known["evaluations"])
    if "trials" in known:
        assert_trials_are_kept(found, known)
    if "front_values" in known:  # its history is measured against a reference point that moves with the front
        assert_front_has_improved(found["front_values"], known["front_values"])
        return
    assert_history_is_kept(found, known)
    assert np.all(np.array(found["best_value"]) <= known["best_value"])
    assert np.any(np.array(found["best_value"]) < known["best_value"])


def assert_front_has_improved(after, before):
    """Every earlier point is matched or beaten, and there are new ones. The second objective is maximised."""
    signs = np.array([1, -1])
    losses_after = signs * np.array(after)
    losses_before = signs * np.array(before)
    covers = (losses_after[:, None] <= losses_before[None] + ROUNDING).all(axis=2)
    assert covers.any(axis=0).all()
    assert any(point not in before for point in after)
