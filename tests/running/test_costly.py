"""On a large budget, `auto` keeps its models for a costly objective alone. Nothing here runs a search."""

import functools

import jax
import jax.numpy as jnp
import pytest

import evojit
from evojit.running.arguments import Arguments
from evojit.running.batches.objective import job_and_objective
from evojit.running.call import checked_call

SPACE = evojit.Real(-1, 1, shape=2)
LARGE = 20_000
WITHOUT_MODELS = functools.partial(evojit.auto, models=False)


def simulation(steps):
    def objective(x):
        return jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=steps)[0].sum()

    return objective


def engine_of(strategy):
    return strategy.kernel.engine


def engine_with(models):
    return engine_of(evojit.auto(SPACE, LARGE, models=models))


@pytest.mark.parametrize(
    ("strategy", "steps", "models"),
    [("auto", 100, False), ("auto", 10**6, True), (WITHOUT_MODELS, 10**6, False)],
)
def test_a_traced_objective_is_judged_by_its_work(strategy, steps, models):
    call = checked_call(
        Arguments(simulation(steps), SPACE, max_evaluations=LARGE, strategy=strategy, jit=True)
    )
    assert engine_of(job_and_objective(call)[0].strategy) == engine_with(models)


@pytest.mark.parametrize(("steps", "budget"), [(100, LARGE), (10**6, 100)])
def test_the_judgement_takes_no_further_trace_unless_it_changes_the_engine(steps, budget):
    traces = []

    def objective(x):
        traces.append(x)
        return simulation(steps)(x)

    job_and_objective(checked_call(Arguments(objective, SPACE, max_evaluations=budget, jit=True)))
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("strategy", "models"),
    [
        ("auto", True),
        (evojit.auto, True),
        (WITHOUT_MODELS, False),
        (functools.partial(evojit.auto, costly=False), False),
        (lambda space, max_evaluations, costly=False: evojit.auto(space, LARGE, costly=costly), False),
    ],
)
def test_a_python_objective_is_costly_unless_the_user_has_chosen(strategy, models):
    call = checked_call(Arguments(None, SPACE, max_evaluations=LARGE, strategy=strategy, jit=False))
    assert engine_of(call.strategy()) == engine_with(models)


def test_the_same_call_of_auto_goes_on_from_the_state_of_a_costly_run():
    key = jax.random.key(0)
    state = jax.eval_shape(evojit.auto(SPACE, LARGE, costly=True).init, key)
    candidates, _ = jax.eval_shape(evojit.auto(SPACE, LARGE).ask, key, state)
    assert candidates.shape == (1, 2)
    with pytest.raises(ValueError, match="this state belongs to"):
        jax.eval_shape(evojit.auto(SPACE, LARGE, models=False).ask, key, state)


def test_the_same_call_of_auto_reads_the_front_of_a_costly_run():
    cheap, costly = (
        evojit.auto(SPACE, 10**6, n_objectives=2, costly=is_costly) for is_costly in (False, True)
    )
    assert cheap.kernel.engine != costly.kernel.engine
    state = jax.eval_shape(costly.init, jax.random.key(0))
    assert jax.eval_shape(cheap.front, state) == jax.eval_shape(costly.front, state)
