"""The `Result` of runs on the host, with every float in full precision."""

import bisect
import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.keys import is_key
from evojit._jax.precision import float_dtype, on_cpu
from evojit.running.call import Call
from evojit.running.generation import Evaluations
from evojit.running.host.front import Frontier
from evojit.running.host.ledger import Ledger
from evojit.running.host.origin import Origin
from evojit.running.result import Log, Result, Stop, in_own_sign, with_front
from evojit.running.schedule import make_schedule
from evojit.strategies.fronts import Front
from evojit.strategies.incumbent import Outcome, is_ahead


class Exact(np.ndarray):
    """Numbers of 64 bits while JAX is set to 32, with the methods that JAX's arrays add to NumPy's."""

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def block_until_ready(self) -> "Exact":
        return self

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Standing(NamedTuple):
    """Where one run is."""

    ledger: Ledger
    origin: Origin | None
    state: Any  # in the caller's precision
    fallback: bytes  # the point to show if no evaluation has succeeded
    stop: Stop
    belief: tuple[bytes, float, float] | None  # what the strategy recommends under noise
    estimates: list[float]  # of that point's value, after each trial


def history_counts(call: Call, population_size: int, origin: Origin | None) -> np.ndarray:
    """The counts of a traced objective, or of the older file, but up to the last evaluation of the budget."""
    schedule = make_schedule(call.budget, min(population_size, call.budget), call.history)
    counts = np.array(origin.result.history_evaluations if origin else schedule.history_evaluations)
    if np.ndim(call.history) == 0:
        counts[-1:] = call.budget
    return counts


def result_of(call: Call, runs: list[Standing], counts: np.ndarray, is_ordered: bool) -> Result:
    """The result of all runs. With `is_ordered`, trials count by their numbers and not as they came in."""
    longest = max(run.ledger.told for run in runs)
    results = [_one_run(call, run, counts, is_ordered, longest) for run in runs]
    result = jax.tree.map(_stacked, *results) if call.is_batch else results[0]
    return in_own_sign(result, call.maximize)


def presented(result: Result) -> Result:
    """In JAX arrays wherever that loses nothing. They are on the CPU, and free to move to any device."""
    with on_cpu(8 * float_dtype().itemsize):
        return jax.tree.map(_presented, result)


def _spent(run: Standing) -> int:
    return 0 if run.origin is None else int(run.origin.result.evaluations)


def _one_run(call: Call, run: Standing, counts: np.ndarray, is_ordered: bool, longest: int) -> Result:
    ledger, spent = run.ledger, _spent(run)
    record, least = ledger.evaluations(is_ordered)
    best, point = ledger.best, ledger.best_point or run.fallback
    places, history = np.minimum(counts - spent, ledger.told) - 1, np.full(len(counts), np.inf)
    history[places >= 0] = least[places[places >= 0]]
    to_target, target = -1, min(call.target, np.finfo(float).max)  # a failure reaches none
    if run.belief is not None:
        point, best = run.belief[0], Outcome(*run.belief[1:])
        history[places >= 0] = [run.estimates[place] for place in places[places >= 0]]
        if run.stop == Stop.TARGET:
            to_target = spent + 1 + int(np.argmax(np.less_equal(run.estimates, target)))
    elif ledger.least <= target:
        to_target = spent + 1 + bisect.bisect_left(least, -target, key=operator.neg)
    if run.origin is not None:
        old: Any = run.origin.result
        history = np.where(
            places < 0, old.history, history if run.belief else np.minimum(history, old.history)
        )
        to_target = old.evaluations_to_target if old._stop == Stop.TARGET else to_target
        old_best = Outcome(float(old.best_value), float(old.violation))
        if not (run.belief or is_ahead(best, old_best)):
            best, point = old_best, ledger.codec.encode(old.best_params)[0]
    count, arrays = np.asarray(ledger.told, np.int32), ledger.codec.leaves(point)
    fields: list[Any] = [
        call.layout.treedef.unflatten([leaf[0, ...] for leaf in arrays]),
        *map(np.asarray, best),
        *(np.asarray(number, np.int32) for number in (spent + ledger.told, to_target)),
        *(history, counts, run.state, call.layout, not np.isnan(call.target), np.asarray(run.stop, np.int32)),
        Log(*_padded(record, longest - ledger.told), count) if call.record else None,
    ]
    result = Result(*fields)
    return (
        result if call.n_objectives == 1 else _of_several(call, result, ledger.frontier(is_ordered), record)
    )


def _of_several(call: Call, result: Any, frontier: Frontier, record: Evaluations) -> Result:
    """The result with its front, and the balanced point as its best."""
    params, value, violation = result.best_params, np.full(call.n_objectives, np.inf), result.violation
    if (found := frontier.balanced()) is not None:
        params, value = jax.tree.map(lambda leaf: leaf[found[0], ...].copy(), (record.params, record.values))
        violation = np.asarray(found[1])
    places = frontier.front
    values: Any = frontier.padded(places, np.nan)

    def rows_of(leaf: np.ndarray, best: np.ndarray) -> np.ndarray:
        rows = np.full((len(values), *best.shape), np.nan if best.dtype.kind == "f" else best, best.dtype)
        rows[: len(places)] = leaf[places]
        return rows

    front = Front(jax.tree.map(rows_of, record.params, params), values)
    result = dataclasses.replace(result, best_params=params, best_value=value, violation=violation)
    return with_front(result, front, *frontier.measured(result.history_evaluations, call.reference))


def _padded(record: Evaluations, missing: int) -> Evaluations:
    if not missing:
        return record
    return jax.tree.map(lambda leaf: np.pad(leaf, [(0, missing)] + [(0, 0)] * (leaf.ndim - 1)), record)


def _stacked(*leaves: Any) -> Any:
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)


def _presented(leaf: Any) -> Any:
    if is_key(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    if dtype != leaf.dtype and (leaf.dtype.kind == "f" or (leaf.astype(dtype) != leaf).any()):
        leaf = np.asarray(leaf).view(Exact)
        leaf.flags.writeable = False
        return leaf
    return jax.device_put(np.array(leaf, dtype))
