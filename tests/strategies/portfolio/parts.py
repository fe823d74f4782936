"""Small studies made by hand, so that a part of the portfolio can be called without compiling a search."""

import functools

import jax
import numpy as np

from evojit.space import resolve_start
from evojit.strategies.portfolio import history, study
from evojit.strategies.portfolio.memory import memory_for
from evojit.strategies.portfolio.under_way import NO_PROPOSER, NO_TAG, TrialOrigin
from evojit.strategies.trust_region.box import Sample, huge

from ...trust.harness import quick_compilation

OPTIONS = quick_compilation()


def jit(function):
    """Compiled quickly, with NumPy arrays for results."""
    compiled = jax.jit(function, compiler_options=OPTIONS)
    return lambda *arguments: jax.device_get(compiled(*arguments))


def run(function, *arguments):
    return jit(function)(*arguments)


def settings_for(layout, n_constraints=0, is_noisy=False):
    return study.Settings(layout, n_constraints, memory_for(layout), is_noisy, wants_digits=True)


@functools.cache
def _first_study(layout, n_constraints):
    budget = study.Budget(np.int32(100), np.float32(1e9))
    categories = np.zeros(layout.n_categorical, np.int32)
    settings = settings_for(layout, n_constraints)
    return run(lambda start: study.first_study(settings, start, budget, categories), resolve_start(layout))


def study_of(layout, n_constraints=0, **fields):
    """A study before the first of 100 trials, but for these fields."""
    return changed(_first_study(layout, n_constraints), **fields)


def changed(record, **fields):
    """A named tuple with other values in some fields. Arrays keep their dtype, so nothing compiles anew."""

    def as_before(old, new):
        return new if isinstance(old, tuple) else np.asarray(new, old.dtype)

    return record._replace(**{name: as_before(getattr(record, name), new) for name, new in fields.items()})


def sample(numbers, categories=(), outputs=(0,)):
    """One trial, or a table of them. An output of inf is a failure's."""
    return Sample(np.float32(numbers), np.int32(categories), np.float32(np.minimum(outputs, huge())))


def history_of(trials, n_rows=None):
    """A history whose first rows are a list of trials. The unused rows repeat the first."""
    n_rows = n_rows or len(trials)
    rows = [*trials, *[trials[0]] * (n_rows - len(trials))]
    table = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    return history.History(table, np.arange(n_rows) < len(trials), np.zeros(n_rows, bool))


def told_trial(trial, tag=NO_TAG, is_gain=False, is_elsewhere=False):
    origin = TrialOrigin(np.uint32(tag), NO_PROPOSER)
    return study.ToldTrial(trial, origin, np.bool_(is_gain), np.bool_(is_gain), np.bool_(is_elsewhere))


def uniforms(*shape):
    return np.random.default_rng(shape).uniform(1e-6, 1 - 1e-6, shape).astype(np.float32)


def frequencies(values, length=0):
    return np.bincount(np.ravel(values).astype(int), minlength=length) / np.size(values)
