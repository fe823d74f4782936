"""`save` and `load`: a strategy's state in a checkpoint file."""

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

# A Result's evaluations and the points of its history, which may be more or fewer than in `like`.
_OF_ANY_LENGTH = r"(.*?/)??(_record/.*|history|history_evaluations)"


def save(path: str | os.PathLike[str], state: Any) -> None:
    """Write a state to a file, atomically, with what identifies its space, strategy and precision.

    >>> import evojit, jax, pathlib, tempfile
    >>> state = evojit.catcma(evojit.Real(0, 1)).init(jax.random.key(0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     evojit.save(pathlib.Path(folder, "state.msgpack"), state)
    ...     state = evojit.load(pathlib.Path(folder, "state.msgpack"), like=state)

    Args:
        path: the file. An existing one is replaced, and missing folders are made.
        state: any strategy's state, batched or not, also between ask and tell; or a pytree of arrays that
            holds states, such as `(state, key)` or a `Result`. If it is sharded over several processes, all
            of them call `save` and process 0 writes.
    """
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder; save takes the name of a file")
    leaves = named_leaves(state)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves.values()):
        raise TypeError(
            "save writes a file, so it cannot be called under jit or vmap; save the batch outside"
        )
    arrays = {name: _whole(name, leaf) for name, leaf in leaves.items()}
    is_shared = any(map(_spans_processes, leaves.values()))
    if not is_shared or jax.process_index() == 0:
        files.write(Path(path), identity_of("evojit.save", state) | _details_of(state), arrays)
    if is_shared:
        multihost_utils.sync_global_devices("evojit.save")


def load(path: str | os.PathLike[str], like: Tree) -> Tree:
    """Read a state that `save` wrote, on any number of devices.

    Args:
        path: the file.
        like: a state of the same strategy, space and batch shape, such as a fresh one from `init`, or its
            `jax.eval_shape`. Its values are not used; where it is sharded, the result is sharded alike.
            If `auto` has another engine here than in the file, that goes on from the file's best point.
            It takes the values of the file's last ask; those of a population only outside `jit` and `vmap`.

    Raises:
        ValueError: if the file is damaged, of a newer format, or from another space, strategy or precision.
    """
    path = Path(path)
    _refuse_a_search(path)
    content = files.decode(path, path.read_bytes())
    stored = content.identity
    files.check_identity(path, stored, identity_of("evojit.save", like) | {"engine": stored["engine"]})

    arrays = completed(content, named_leaves(like))
    open_asks = {}
    for (prefix, state), engine in zip(
        _named_states(like).items(), stored["engine"].split("; "), strict=False
    ):
        if engine != state.signature.engine:
            open_asks[prefix] = _open_ask(arrays, prefix, state.signature.kernel)
            arrays = _with_another_engine(path, arrays, prefix, state.signature.kernel)

    leaves = _of_stored_lengths(named_leaves(like), arrays)
    check_arrays(path, arrays, leaves)
    placed = [_placed(arrays[name], leaf) for name, leaf in leaves.items()]
    tree = _with_details(jax.tree.unflatten(jax.tree.structure(like), placed), stored)
    # A state's shapes are fixed, and have no room for another engine's population. So that is an attribute
    # of this very object, which `tell` takes for its `params=`.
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


def _of_stored_lengths(like: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The expected leaves, with a Result's record and history as long as they are in the file.

    A record that the file lacks is added to its arrays, as an empty one.
    """
    leaves = dict(like)
    for name, leaf in like.items():
        match = re.fullmatch(_OF_ANY_LENGTH, name)
        stop = like.get(f"{match[1] or ''}_stop") if match else None  # which has the shape of the runs
        if stop is None:
            continue
        if "_record/" in name:
            empty = (*stop.shape, 0, *leaf.shape[stop.ndim + 1 :])[: leaf.ndim]
            arrays.setdefault(name, np.zeros(empty, leaf.dtype))
        if name in arrays and arrays[name].shape != leaf.shape:
            leaves[name] = arrays[name]
    return leaves


def _has_details(node: Any) -> bool:
    return isinstance(getattr(node, "_details", None), Details)


def _details_name(path: Any) -> str:
    return jax.tree_util.keystr((*path, "details"), simple=True, separator="/")


def _details_of(tree: Any) -> Identity:
    """What each Result in a pytree knows of its trials beyond its arrays."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_has_details)
    return {
        _details_name(path): node._details.to_text()
        for path, node in nodes
        if _has_details(node) and node._details.runs
    }


def _with_details(tree: Tree, stored: Identity) -> Tree:
    """The inverse of `_details_of`."""

    def restored(path: Any, node: Any) -> Any:
        if not _has_details(node):
            return node
        return dataclasses.replace(node, _details=Details.from_text(stored.get(_details_name(path), "[]")))

    return jax.tree.map_with_path(restored, tree, is_leaf=_has_details)


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree by their paths, such as "arrays/gaussian/mean"."""
    leaves = jax.tree.leaves_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError("two leaves have the same path, such as {'a/b': ..., 'a': {'b': ...}}; rename one")
    return named


def identity_of(writer: str, tree: Any) -> Identity:
    """The strategies, spaces and precision that the states in a pytree belong to."""
    signatures = [state.signature for state in _named_states(tree).values()]
    return {
        "writer": writer,
        "strategy": ", ".join(signature.strategy for signature in signatures) or "none",
        "engine": "; ".join(signature.engine for signature in signatures),
        "space": ", ".join(signature.space for signature in signatures) or "none",
        "precision": float_dtype().name,
    }


def without_budget(name: str) -> str:
    """A strategy's name, less the budget that it was made for."""
    return re.sub(r"max_evaluations=\d+", "max_evaluations", name)


def check_arrays(path: Path, arrays: Arrays, expected: dict[str, Any]) -> None:
    """Raise unless a file has exactly the expected leaves, with their shapes and dtypes."""
    start = f"the checkpoint {path} does not match:"
    if missing := sorted(expected.keys() - arrays.keys()):
        raise ValueError(f"{start} it lacks {missing[0]!r}")
    if extra := sorted(arrays.keys() - expected.keys()):
        raise ValueError(f"{start} it has {extra[0]!r}, for which there is no place here")
    for name, leaf in expected.items():
        array, plain = arrays[name], Plain.of(leaf)
        dtypes = [jax.dtypes.canonicalize_dtype(dtype) for dtype in (array.dtype, plain.dtype)]
        if array.shape != plain.shape or dtypes[0] != dtypes[1]:
            raise ValueError(
                f"{start} its {name!r} is {array.dtype} of shape {array.shape}, but here it is {plain.dtype} "
                f"of shape {plain.shape}; the number of runs and the strategy's settings must be the same"
            )


def _named_states(tree: Any) -> dict[str, State]:
    """The states in a pytree, by the path below which their arrays are stored."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, State))
    return {
        jax.tree_util.keystr((*path, "arrays/"), simple=True, separator="/"): node
        for path, node in nodes
        if isinstance(node, State)
    }


def _asked_name(prefix: str) -> str:
    return prefix.removesuffix("arrays/") + "asked"


def _open_ask(arrays: Arrays, prefix: str, kernel: Kernel) -> Params:
    """The candidates whose values a stored evolution strategy was waiting for, or None."""
    points = engines.population_in(files.within(prefix, arrays))
    if points is None or not arrays[_asked_name(prefix)]:
        return None
    return jax.jit(jax.vmap(kernel.layout.to_params))(points)


def _with_another_engine(path: Path, arrays: Arrays, prefix: str, kernel: Kernel) -> Arrays:
    """The arrays, with one state's replaced by those of this kernel, started from what that remembers."""
    old = files.within(prefix, arrays)
    if not old:
        return arrays  # `check_arrays` says what is lacking
    stored_count = engines.constraints_in(old, kernel.n_objectives)
    files.check_identity(
        path, {"n_constraints": str(stored_count)}, {"n_constraints": str(kernel.n_constraints)}
    )

    past = engines.trials_in(old, kernel.layout, kernel.n_objectives, engines.evaluations_in(old))
    runs = past.count.shape
    start_run: Any = functools.partial(start_from_trials, kernel)
    for _ in runs:
        start_run = jax.vmap(start_run, (0, None, 0))
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), runs)
    state = jax.jit(start_run)(keys, default_start(kernel.layout), past)

    new = {name: to_host(leaf) for name, leaf in state.arrays.items()}
    pending = engines.pending_in(old, new)
    others = {name: array for name, array in arrays.items() if not name.startswith(prefix)}
    is_asked = np.asarray(arrays[_asked_name(prefix)] & bool(pending))
    return (
        others
        | {_asked_name(prefix): is_asked}
        | {prefix + name: leaf for name, leaf in (new | pending).items()}
    )


def _spans_processes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_addressable


def _whole(name: str, leaf: Any) -> np.ndarray:
    leaf = without_key(leaf)
    array = np.asarray(
        multihost_utils.process_allgather(leaf, tiled=True) if _spans_processes(leaf) else leaf
    )
    if not (array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)):
        raise TypeError(f"only arrays and numbers can be saved, but {name or 'the state'} is {leaf!r}")
    return array


def _placed(array: np.ndarray, like: Any) -> Any:
    if not hasattr(like, "dtype"):
        return array.item()
    if isinstance(like, np.ndarray | np.generic):
        return array.copy().view(type(like) if isinstance(like, np.ndarray) else np.ndarray)
    sharding = getattr(like, "sharding", None)
    if isinstance(sharding, jax.sharding.NamedSharding) and isinstance(sharding.mesh, jax.sharding.Mesh):
        return Plain.of(like).typed(jax.make_array_from_callback(array.shape, sharding, array.__getitem__))
    return Plain.of(like).typed(jax.device_put(array))
