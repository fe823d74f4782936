import os

import jax
import numpy as np
import pytest
from flax import serialization
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import evojit
from evojit.strategies.base import to_strategy

from ..running.toy import SPACE, assert_identical, bowl, local_search, minimize

STRATEGY = local_search(SPACE)
KEY = jax.random.key(0)


@pytest.fixture
def saved(tmp_path):
    evojit.save(tmp_path / "state", STRATEGY.init(KEY))
    return tmp_path / "state"


def shapes_of(strategy):
    return jax.eval_shape(strategy.init, KEY)


def test_a_state_saved_between_ask_and_tell_goes_on_alike(tmp_path):
    candidates, state = STRATEGY.ask(jax.random.key(1), STRATEGY.init(KEY))
    evojit.save(str(tmp_path / "new" / "state"), {"state": state, "key": KEY, "generation": 7})
    like = {"state": shapes_of(STRATEGY), "key": jax.random.key(5), "generation": 0}
    loaded = evojit.load(tmp_path / "new" / "state", like=like)
    values = jax.vmap(bowl)(candidates)
    assert_identical(STRATEGY.tell(loaded["state"], values), STRATEGY.tell(state, values))
    assert (loaded["key"], loaded["generation"]) == (KEY, 7)


def test_a_batch_opens_on_another_number_of_devices(tmp_path):
    result = minimize(num_runs=2)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs"))
    evojit.save(tmp_path / "result", result)
    sharded = evojit.load(tmp_path / "result", like=jax.device_put(result, sharding))
    assert len(sharded.state.search.radius.devices()) == 2
    evojit.save(tmp_path / "result", sharded)
    assert_identical(evojit.load(tmp_path / "result", like=result), result)


def test_the_file_is_flax_msgpack_with_leaves_by_name(saved):
    content = serialization.msgpack_restore(saved.read_bytes())
    assert (content["version"], content["identity"]["strategy"]) == (2, "local_search")
    assert content["arrays"]["arrays/radius"] == 1


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda: shapes_of(local_search(SPACE | {"c": evojit.Categorical(["a", "c", "b"])})), "its space is"),
        (lambda: shapes_of(to_strategy(STRATEGY.kernel._replace(name="other"))), "strategy is local_search"),
        (
            lambda: shapes_of(local_search(SPACE, population_size=5)),
            r"pending/c.*shape \(4, 1\).*shape \(5, 1\)",
        ),
        (lambda: jax.eval_shape(jax.vmap(STRATEGY.init), jax.random.split(KEY)), "number of runs"),
        (lambda: [shapes_of(STRATEGY)], "it lacks"),
    ],
)
def test_a_mismatch_is_named(saved, like, message):
    with pytest.raises(ValueError, match=message):
        evojit.load(saved, like=like())


def test_another_precision_is_named(saved, request):
    request.getfixturevalue("x64")
    with pytest.raises(ValueError, match="precision is float32, but here it is float64"):
        evojit.load(saved, like=shapes_of(local_search(SPACE)))


def test_no_cut_and_no_flipped_bit_gives_a_wrong_state(saved):
    data, like = saved.read_bytes(), STRATEGY.init(KEY)
    for length in [*range(0, len(data), 7), len(data) - 1]:
        saved.write_bytes(data[:length])
        with pytest.raises(ValueError, match="damaged"):
            evojit.load(saved, like=like)
    for index in range(len(data)):
        saved.write_bytes(data[:index] + bytes([data[index] ^ (1 << index % 8)]) + data[index + 1 :])
        try:
            loaded = evojit.load(saved, like=like)
        except ValueError as error:
            assert "damaged" in str(error) or "newer" in str(error)
        else:
            assert_identical(loaded, like)


def test_a_newer_version_is_named(saved):
    saved.write_bytes(serialization.msgpack_serialize({"format": "evojit checkpoint", "version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        evojit.load(saved, like=shapes_of(STRATEGY))


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        evojit.save(saved, STRATEGY.init(jax.random.key(1)))
    with pytest.raises(TypeError, match="only arrays"):
        evojit.save(saved, STRATEGY)
    with pytest.raises(TypeError, match="jit or vmap"):
        jax.eval_shape(lambda state: evojit.save(saved, state), shapes_of(STRATEGY))
    with pytest.raises(IsADirectoryError):
        evojit.save(saved.parent, STRATEGY.init(KEY))
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before
