"""Drives a batch of runs by ask and tell, and checks at every generation what must always hold.

One compiled program serves every length of run, every parameter of the objective, and any values that
are told in place of the objective's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojit
from evojit._jax.arrays import stored
from evojit.space import Layout, float_dtype

RUNS, BLOCK = 4, 50  # of one call of the program
_KEPT_BLOCKS = 6  # of candidates


class Record(NamedTuple):
    """What happened, with leading axes of runs and generations."""

    best: np.ndarray
    stop: np.ndarray
    is_finite: np.ndarray  # every leaf of the state
    step_size: np.ndarray  # 0 for a strategy without one
    candidates: Any  # of the first generations
    best_params: Any  # at the end, by run
    state: Any

    def generations_to(self, target):
        reached = self.best <= target
        return np.where(reached.any(1), reached.argmax(1) + 1, np.inf)


@functools.cache
def quick_compilation():
    """Compiler options, as far as this XLA knows them, for a program that runs for a moment."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        del options["xla_cpu_use_fusion_emitters"]
    return options


class Harness:
    """A strategy with `objective(params, data)`, compiled once.

    With several objectives, the best is the front's best in the first objective. A strategy for noise
    (`is_noisy`) reports an estimate as its best, which need not be the least value.
    """

    def __init__(self, strategy, space, objective, compiler_options=None, *, is_noisy=False):
        self.strategy = strategy
        self.space = Layout(space).space  # with each Choice spelled out, as it is in the candidates
        self._is_noisy = is_noisy

        def generation(data, state, inputs):
            key, is_replaced, replacement = inputs
            candidates, state = strategy.ask(key, state)
            values = jax.vmap(objective, (0, None))(candidates, data).astype(float_dtype())
            values = stored(jnp.where(is_replaced, replacement, values))  # or XLA may round them twice over
            state = strategy.tell(state, values)
            floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
            largest = jnp.abs(jnp.concatenate([leaf.ravel() for leaf in floats]))
            health = jnp.isnan(largest).any(), jnp.isfinite(largest).all()
            step_size = strategy.diagnostics(state).get("step_size", 0.0)
            return state, (
                candidates,
                _first_objective(values),
                _best_in_first_objective(strategy, state),
                strategy.should_stop(state),
                health,
                step_size,
            )

        def block(state, inputs, data):
            return jax.lax.scan(functools.partial(generation, data), state, inputs)

        self._init = jax.jit(jax.vmap(strategy.init), compiler_options=compiler_options)
        self._block = jax.jit(jax.vmap(block), compiler_options=compiler_options)

    def drive(self, generations, data=0.0, *, replace=None, until=None, seed=0):
        """Run for whole blocks of generations.

        Args:
            data: for the objective; each leaf is one number, or has a leading axis of RUNS.
            replace: (rng, generation numbers, shape) -> (where, values) to tell in place of the objective's.
            until: (best, stop) -> whether a run is done. It ends early once all have been.
        """
        rng, shape = np.random.default_rng(seed), (RUNS, BLOCK, self.strategy.population_size)
        data = jax.tree.map(lambda leaf: np.full(np.shape(leaf) or RUNS, leaf, float_dtype()), data)
        state = self._init(rng.integers(2**32, size=(RUNS, 2), dtype=np.uint32))
        types, least, is_done = _types(state), np.full(RUNS, np.inf), np.zeros(RUNS, bool)
        rows, kept = [], []
        for first in range(0, generations, BLOCK):
            keys = rng.integers(2**32, size=(RUNS, BLOCK, 2), dtype=np.uint32)
            numbers = np.arange(first, first + BLOCK)[:, None]
            inputs = keys, *self._replacements(replace, rng, numbers, shape)
            state, outputs = self._block(state, inputs, data)
            candidates, values, best, stop, (has_nan, is_finite), step_size = jax.device_get(outputs)

            assert not has_nan.any(), f"NaN in the state by generation {first + BLOCK}"
            assert _types(state) == types, "the state changed its shapes or dtypes"
            jax.tree.map(assert_inside, self.space, candidates)
            jax.tree.map(assert_inside, self.space, best.params)
            if not self._is_noisy:
                least = _assert_best_is_least(least, candidates, values, best)

            rows.append((best.value, stop, is_finite, step_size))
            kept += [candidates] * (len(kept) < _KEPT_BLOCKS)
            if until and (is_done := is_done | until(best.value, stop).any(1)).all():
                break
        return Record(
            *_joined(rows), _joined(kept), jax.tree.map(lambda leaf: leaf[:, -1], best.params), state
        )

    def _replacements(self, replace, rng, numbers, shape):
        """Where to tell other values than the objective's, and which. Each objective draws its own."""
        count = self.strategy.n_objectives
        drawn = [replace(rng.spawn(1)[0], numbers, shape) if replace else (False, 0.0) for _ in range(count)]
        where = np.stack([np.full(shape, own, bool) for own, _ in drawn], axis=-1)
        told = np.stack([np.full(shape, own, float_dtype()) for _, own in drawn], axis=-1)
        return (where, told) if count > 1 else (where[..., 0], told[..., 0])


def _first_objective(values):
    """Of a population. A failure in any objective is a failure in all."""
    if values.ndim == 1:
        return values
    return jnp.where((values < jnp.inf).all(axis=1), values[:, 0], jnp.nan)


def _best_in_first_objective(strategy, state):
    best = strategy.best(state)
    if strategy.n_objectives == 1:
        return best
    first = jax.tree.map(lambda leaf: leaf[0], strategy.front(state))
    is_empty = jnp.isnan(first.values[0])
    params = jax.tree.map(functools.partial(jnp.where, is_empty), best.params, first.params)
    return best._replace(params=params, value=jnp.where(is_empty, jnp.inf, first.values[0]))


def assert_inside(variable, leaf):
    """Every element lies within the variable's bounds and on its grid, compared in 64 bits."""
    if isinstance(variable, evojit.Real):
        exact = leaf.astype(float)
        is_constant = (variable.low == variable.high) & (leaf == variable.low.astype(leaf.dtype))
        inside = np.isfinite(exact) & (variable.low <= exact) & (exact <= variable.high) | is_constant
    elif isinstance(variable, evojit.Integer):
        inside = (
            (variable.low <= leaf) & (leaf <= variable.high) & ((leaf - variable.low) % variable.step == 0)
        )
    elif isinstance(variable, evojit.Ordinal):
        inside = np.isin(leaf, variable.values.astype(leaf.dtype))
    else:
        inside = (leaf >= 0) & (leaf < variable.count) & (leaf.dtype == np.int32)
    assert inside.all(), f"{leaf[~inside][0]!r} is outside {variable}"


def _assert_best_is_least(before, candidates, values, best):
    """The best is the least value told so far, NaN aside, with a point that had it. Returns the last."""
    expected = np.fmin(np.fmin.accumulate(np.fmin.reduce(values, axis=2), axis=1), before[:, None])
    differs = best.value != expected
    assert not differs.any(), f"the best is {best.value[differs][0]}, the least value {expected[differs][0]}"
    for run in np.flatnonzero(expected[:, -1] < before):
        matches = values[run] == expected[run, -1]
        for asked, found in zip(jax.tree.leaves(candidates), jax.tree.leaves(best.params), strict=True):
            is_close = np.isclose(asked[run], found[run, -1], rtol=1e-6, atol=0)
            matches &= is_close.reshape(*matches.shape, -1).all(2)
        assert matches.any(), "the best point is none of those that had the best value"
    return expected[:, -1]


def _types(state):
    return [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(state)]


def _joined(blocks):
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *blocks)
