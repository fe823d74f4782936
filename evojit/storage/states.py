"""`save` and `load`, which keep a strategy's state, or a pytree that holds states, in a checkpoint file.

The file holds the pytree's leaves by their paths. The structure is not stored, so `load` takes it from an
example. A state's *prefix* is the path below which its arrays are stored, such as "0/arrays/".
"""

import dataclasses
import functools
import os
import re
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit._jax.keys import Plain, to_host, without_key
from evojit.space import Params, default_start, float_dtype
from evojit.storage import engines, files, journal
from evojit.storage.migrations import Arrays, Identity, completed
from evojit.storage.reading import SEARCH_FILE_NAMES
from evojit.storage.table import Details
from evojit.strategies.base import Kernel
from evojit.strategies.resuming import start_from_trials
from evojit.strategies.state import State

Tree = TypeVar("Tree")

# This matches the paths of a Result's record and history, which may be longer or shorter in the file than in
# `like`. Its first group is the path of the Result itself.
_OF_ANY_LENGTH = r"(.*?/)??(_record/.*|history|history_evaluations)"


def save(path: str | os.PathLike[str], state: Any) -> None:
    """Write a state to a file, atomically. The file also records its space, strategy and float precision.

    >>> import evojit, jax, pathlib, tempfile
    >>> state = evojit.catcma(evojit.Real(0, 1)).init(jax.random.key(0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     evojit.save(pathlib.Path(folder, "state.msgpack"), state)
    ...     state = evojit.load(pathlib.Path(folder, "state.msgpack"), like=state)

    Args:
        path: the file to write. An existing file is replaced, and missing folders are made.
        state: the state of any strategy. It may be batched, and may be between ask and tell. It may also be
            a pytree of arrays that holds states, such as `(state, key)` or a `Result`. If it is sharded over
            several processes, all of them must call `save`, and process 0 writes the file.
    """
    path = files.user_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; save takes the name of a file")
    leaves = named_leaves(state)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves.values()):
        raise TypeError(
            "save writes a file, so it cannot be called under jit or vmap; save the batch outside"
        )
    arrays = {name: _on_host(name, leaf) for name, leaf in leaves.items()}
    is_shared = any(map(_spans_processes, leaves.values()))
    if not is_shared or jax.process_index() == 0:
        files.write(path, identity_of("evojit.save", state) | _details_of(state), arrays)
    if is_shared:
        multihost_utils.sync_global_devices("evojit.save")


def load(path: str | os.PathLike[str], like: Tree) -> Tree:
    """Read a state that `save` wrote. The number of devices may differ from when it was saved.

    `auto` may pick another engine here than it had in the file, for example under another budget or release.
    The new engine then goes on from the file's best point or front, and from its table of trials if the old
    engine kept one. You can still tell it the values of the file's last ask, but if that ask was a
    population, only outside `jit` and `vmap`.

    Args:
        path: the file to read.
        like: a state of the same strategy, space and batch shape, such as a fresh one from `init`, or its
            `jax.eval_shape`. Its values are not used. Where it is sharded, the result is sharded alike.

    Raises:
        ValueError: if the file is damaged, of a newer format, or from another space, strategy or precision.
    """
    path = files.user_path(path)
    _refuse_a_search(path)
    content = files.decode(path, path.read_bytes())
    stored = content.identity
    # The engine is the one part of the identity that may differ.
    files.check_identity(path, stored, identity_of("evojit.save", like) | {"engine": stored["engine"]})

    arrays = completed(content, named_leaves(like))
    stored_engines = stored["engine"].split("; ")
    open_asks = {}
    for (prefix, state), stored_engine in zip(_named_states(like).items(), stored_engines, strict=False):
        if stored_engine != state.signature.engine:
            open_asks[prefix] = _open_ask(arrays, prefix, state.signature.kernel)
            arrays = _with_another_engine(path, arrays, prefix, state.signature.kernel)

    expected = _with_stored_lengths(named_leaves(like), arrays)
    check_arrays(path, arrays, expected)
    leaves = [_restored_like(arrays[name], leaf) for name, leaf in expected.items()]
    tree = _with_details(jax.tree.unflatten(jax.tree.structure(like), leaves), stored)
    # A state's shapes are fixed, so its arrays have no room for another engine's population. The population
    # becomes an attribute of this very object instead, which `tell` uses as its `params=`.
    for prefix, candidates in open_asks.items():
        object.__setattr__(_named_states(tree)[prefix], "open_ask", candidates)
    return tree


def _refuse_a_search(path: Path) -> None:
    """Raise if a path is the journal of a search, or the folder of one."""
    holds_a_search = any((path / name).exists() for name in SEARCH_FILE_NAMES)
    if holds_a_search or journal.is_journal(path):
        folder = str(path if holds_a_search else path.parent)
        raise ValueError(
            f"{path} holds the trials of a search, and load reads only what evojit.save wrote. Read them "
            f"with evojit.read_trials({folder!r}), or resume with checkpoint={folder!r}"
        )


def _with_stored_lengths(like: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Return the leaves to expect: those of `like`, but with a Result's record and history as in the file.

    If the file lacks a record, this also adds an empty one to `arrays`.
    """
    leaves = dict(like)
    for name, leaf in like.items():
        match = re.fullmatch(_OF_ANY_LENGTH, name)
        if match is None:
            continue
        # Every Result has a leaf "_stop", whose shape is that of the runs.
        result_path = match[1] or ""
        stop = like.get(result_path + "_stop")
        if stop is None:
            continue
        if "_record/" in name:
            empty_shape = (*stop.shape, 0, *leaf.shape[stop.ndim + 1 :])[: leaf.ndim]
            arrays.setdefault(name, np.zeros(empty_shape, leaf.dtype))
        if name in arrays and arrays[name].shape != leaf.shape:
            leaves[name] = arrays[name]
    return leaves


def _has_details(node: Any) -> bool:
    return isinstance(getattr(node, "_details", None), Details)


def _details_name(path: Any) -> str:
    return jax.tree_util.keystr((*path, "details"), simple=True, separator="/")


def _details_of(tree: Any) -> Identity:
    """Return the trial records of each Result in a pytree as text, to be stored in the file's identity."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_has_details)
    return {
        _details_name(path): node._details.to_text()
        for path, node in nodes
        if _has_details(node) and node._details.runs
    }


def _with_details(tree: Tree, stored: Identity) -> Tree:
    """Give each Result in a pytree the trial records that `_details_of` stored for it."""

    def restored(path: Any, node: Any) -> Any:
        if not _has_details(node):
            return node
        return dataclasses.replace(node, _details=Details.from_text(stored.get(_details_name(path), "[]")))

    return jax.tree.map_with_path(restored, tree, is_leaf=_has_details)


def named_leaves(tree: Any) -> dict[str, Any]:
    """Return the leaves of a pytree by their paths, such as "arrays/gaussian/mean"."""
    leaves = jax.tree.leaves_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError("two leaves have the same path, such as {'a/b': ..., 'a': {'b': ...}}; rename one")
    return named


def identity_of(writer: str, tree: Any) -> Identity:
    """Return the strategies, engines, spaces and precision that the states in a pytree belong to."""
    signatures = [state.signature for state in _named_states(tree).values()]
    return {
        "writer": writer,
        "strategy": ", ".join(signature.strategy for signature in signatures) or "none",
        "engine": "; ".join(signature.engine for signature in signatures),
        "space": ", ".join(signature.space for signature in signatures) or "none",
        "precision": float_dtype().name,
    }


def without_budget(name: str) -> str:
    """Return a strategy's name without the budget that the strategy was made for."""
    return re.sub(r"max_evaluations=\d+", "max_evaluations", name)


def check_arrays(path: Path, arrays: Arrays, expected: dict[str, Any]) -> None:
    """Raise unless a file has exactly the expected leaves, with their shapes and dtypes."""
    start = f"the checkpoint {path} does not match:"
    if missing := sorted(expected.keys() - arrays.keys()):
        raise ValueError(f"{start} it lacks {missing[0]!r}")
    if extra := sorted(arrays.keys() - expected.keys()):
        raise ValueError(f"{start} it has {extra[0]!r}, for which there is no place here")
    for name, leaf in expected.items():
        array = arrays[name]
        plain = Plain.of(leaf)
        stored_dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        expected_dtype = jax.dtypes.canonicalize_dtype(plain.dtype)
        if array.shape != plain.shape or stored_dtype != expected_dtype:
            raise ValueError(
                f"{start} its {name!r} is {array.dtype} of shape {array.shape}, but here it is {plain.dtype} "
                f"of shape {plain.shape}; the number of runs and the strategy's settings must be the same"
            )


def _named_states(tree: Any) -> dict[str, State]:
    """Return the states in a pytree by their prefixes."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, State))
    return {
        jax.tree_util.keystr((*path, "arrays/"), simple=True, separator="/"): node
        for path, node in nodes
        if isinstance(node, State)
    }


def _asked_name(prefix: str) -> str:
    """Return the path of a state's flag that says whether it is between ask and tell."""
    return prefix.removesuffix("arrays/") + "asked"


def _open_ask(arrays: Arrays, prefix: str, kernel: Kernel) -> Params:
    """Return the candidates whose values a stored evolution strategy was waiting for, or None."""
    points = engines.population_in(files.within(prefix, arrays))
    if points is None or not arrays[_asked_name(prefix)]:
        return None
    return jax.jit(jax.vmap(kernel.layout.to_params))(points)


def _with_another_engine(path: Path, arrays: Arrays, prefix: str, kernel: Kernel) -> Arrays:
    """Return the arrays with one stored state replaced by a state of this kernel.

    The new state starts from the trials that the stored one remembers. It keeps the points of the last ask,
    if it has room for them.
    """
    old = files.within(prefix, arrays)
    if not old:
        return arrays  # `check_arrays` will say what is lacking
    n_stored_constraints = engines.constraints_in(old, kernel.n_objectives)
    files.check_identity(
        path, {"n_constraints": str(n_stored_constraints)}, {"n_constraints": str(kernel.n_constraints)}
    )

    past = engines.trials_in(old, kernel.layout, kernel.n_objectives, engines.evaluations_in(old))
    batch_shape = past.count.shape
    start_runs: Any = functools.partial(start_from_trials, kernel)
    for _ in batch_shape:
        start_runs = jax.vmap(start_runs, (0, None, 0))
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), batch_shape)
    state = jax.jit(start_runs)(keys, default_start(kernel.layout), past)

    new = {name: to_host(leaf) for name, leaf in state.arrays.items()}
    pending = engines.pending_in(old, new)
    replaced = {name: array for name, array in arrays.items() if not name.startswith(prefix)}
    replaced[_asked_name(prefix)] = np.asarray(arrays[_asked_name(prefix)] & bool(pending))
    return replaced | {prefix + name: leaf for name, leaf in (new | pending).items()}


def _spans_processes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_addressable


def _on_host(name: str, leaf: Any) -> np.ndarray:
    """Return a leaf as one NumPy array, gathered from all processes if it is sharded over several."""
    data = without_key(leaf)
    gathered = multihost_utils.process_allgather(data, tiled=True) if _spans_processes(data) else data
    array = np.asarray(gathered)
    if not (array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)):
        raise TypeError(f"only arrays and numbers can be saved, but {name or 'the state'} is {data!r}")
    return array


def _restored_like(array: np.ndarray, like: Any) -> Any:
    """Return a stored array in the form of `like`: a Python number, or a NumPy or JAX array.

    A JAX array gets the named sharding of `like`, and becomes a random key again if `like` is one.
    """
    if not hasattr(like, "dtype"):
        return array.item()
    if isinstance(like, np.ndarray | np.generic):
        return array.copy().view(type(like) if isinstance(like, np.ndarray) else np.ndarray)
    sharding = getattr(like, "sharding", None)
    if isinstance(sharding, jax.sharding.NamedSharding) and isinstance(sharding.mesh, jax.sharding.Mesh):
        return Plain.of(like).typed(jax.make_array_from_callback(array.shape, sharding, array.__getitem__))
    return Plain.of(like).typed(jax.device_put(array))
