"""A strategy that tries the rows of a table of learning curves in turn, so that only the rule decides."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojit
from evojit.extend import Incumbent, Kernel, Point, best_of, better_of, no_incumbent, searchable, to_strategy

STAGES = 27
TIMES = np.arange(1, STAGES + 1)
SPACE = evojit.Integer(0, 255)


class Search(NamedTuple):
    best: Incumbent
    n_asked: jax.Array
    total: jax.Array  # of the values that it was told


def in_order(space, population_size=1, n_constraints=0):
    layout = searchable(space)

    def init(key, start):
        best = no_incumbent(layout, start, n_constraints)
        return Search(best, jnp.zeros((), jnp.int32), jnp.zeros_like(best.value))

    def ask(key, search):
        rows = (search.n_asked + jnp.arange(population_size, dtype=jnp.int32))[:, None]
        nothing = jnp.zeros((population_size, 0), search.total.dtype)
        points = Point(nothing, rows.astype(search.best.point.z.dtype), nothing.astype(jnp.int32))
        return points, search._replace(n_asked=search.n_asked + population_size)

    def learn(search, point, value, constraints):
        told = best_of(jax.tree.map(lambda leaf: leaf[None], point), value[None], constraints[None])
        total = search.total + jnp.where(value < jnp.inf, value, 0)
        return search._replace(best=better_of(search.best, told), total=total)

    kernel = Kernel(
        name="in_order",
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=lambda search, values, constraints: search,
        best=lambda search: search.best,
        learn=learn,
        overlaps=True,
    )
    return to_strategy(kernel)


def random_curves(seed):
    """Noisy decays to different floors, of which a few fail. All are exact in float32."""
    random = np.random.default_rng(seed)
    floors, speeds = random.random((2, 256, 1))
    curves = floors + np.exp(-speeds * TIMES) + 0.01 * random.normal(size=(256, STAGES))
    curves[random.random(curves.shape) < 0.01] = np.nan
    return np.round(curves * 4096) / 4096


def begin(row, *others):
    return {"stage": 0, "row": row}


def traced(curves):
    def advance(row, carry):
        return carry | {"stage": carry["stage"] + 1}, jnp.asarray(curves)[row, carry["stage"]]

    return evojit.Staged(begin, advance, stages=STAGES)


def generator(curves):
    def train(row):
        yield from curves[row]

    return evojit.Staged(train, stages=STAGES)


def minimize(training, budget=12, **options):
    settings = {"max_evaluations": budget, "strategy": in_order, "record": True, **options}
    return evojit.minimize(training, SPACE, **settings)


def optimizer(budget=12, **options):
    return evojit.Optimizer(SPACE, budget, **{"strategy": in_order, "stages": STAGES, **options})


def report_all(optimizer, curves, n_trials=np.inf):
    while optimizer.remaining and n_trials > 0:
        trial = optimizer.ask()
        values = iter(curves[trial.params])
        while optimizer.report(trial, next(values)):
            pass
        n_trials -= 1
    return optimizer.result()


def assert_same_trials(one, other):
    np.testing.assert_equal(*({**table, "seconds": None} for table in (one, other)))


def check_books(result, curves, budget):
    """What every staged search promises, by the table of curves alone."""
    table = result.trials()
    rows, stages, statuses = (np.array(table[name]) for name in ("params", "stages", "status"))
    np.testing.assert_array_equal(table["value"], curves[rows, stages - 1])
    has_failed = np.isnan(table["value"])
    expected = np.where(has_failed, "failed", np.where(stages == STAGES, "done", "stopped"))
    assert statuses.tolist() == expected.tolist()
    assert not any(np.isnan(curves[row, : n - 1]).any() for row, n in zip(rows, stages, strict=True))
    assert len(set(rows)) == len(rows)
    assert stages.sum() <= budget * STAGES
    assert result.evaluations == np.ceil(stages.sum() / STAGES)
    finals = curves[rows[statuses == "done"], -1]
    assert result.best_value == finals.min() == curves[result.best, -1] == result.history[-1]
