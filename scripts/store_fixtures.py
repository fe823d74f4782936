"""Write small samples of all that evojit stores, which tests/storage/ requires every later release to open.

    python scripts/store_fixtures.py FOLDER [NAME ...]

Run it once for each released format, with that release installed, into tests/storage/stored/versionN. It uses
public names alone, so it runs on any release. Beside each sample goes what its writer knew of it, as JSON.
"""

import contextlib
import functools
import json
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import tqdm

import evojit

PLAIN = {"x": evojit.Real(-3, 3, shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}
MIXED = PLAIN | {"z": evojit.Integer(-3, 3)}
SLACK = -1.0  # the value of every constraint


def objective(params, constrained=False):
    """For a point with labels, or a traced one."""
    c = params["c"]
    value = (
        sum(x**2 for x in params["x"]) + params.get("z", 0) ** 2 + (c != ("b" if isinstance(c, str) else 1))
    )
    return (value, [SLACK]) if constrained else value


constrained = functools.partial(objective, constrained=True)

# A strategy, and the generations after which its state is saved, between an ask and a tell.
STATES = {
    "catcma": (lambda: evojit.catcma(PLAIN, n_constraints=1), 2),
    "catcmawm": (lambda: evojit.catcmawm(MIXED, n_constraints=1), 2),
    "icatcma": (lambda: evojit.icatcma(PLAIN, n_constraints=1), 2),
    "catmads": (lambda: evojit.catmads(MIXED, 200, n_constraints=1), 2),
    "como_catcmawm": (lambda: evojit.como_catcmawm(MIXED, n_constraints=1, n_kernels=3), 2),
    "auto": (lambda: evojit.auto(MIXED, 200, n_constraints=1), 2),
    "auto-solving-float64": (lambda: evojit.auto(MIXED, 200), 19),
    "auto-large": (lambda: evojit.auto(MIXED, 100_000, n_constraints=1), 400),
    "auto-stochastic": (lambda: evojit.auto(MIXED, 200, stochastic=True), 5),
    "diagonal-float64": (lambda: evojit.catcmawm(MIXED, covariance="diagonal", active=False), 5),
    "with_restarts": (lambda: evojit.with_restarts(evojit.catcma(PLAIN)), 400),
    "with_restarts-auto": (lambda: evojit.with_restarts(evojit.auto(MIXED, 200)), 19),
}

# The arguments of `minimize`, and the evaluations, or if traced the moves of the bar, before a Ctrl-C.
# The bar moves at least once for every 128 points of the history.
PYTHON, TRACED = {"objective": objective, "jit": False}, {"objective": objective, "num_runs": 2}
CHECKPOINTS = {
    "minimize": (PYTHON | {"space": PLAIN, "strategy": "catcma", "max_evaluations": 100, "num_runs": 2}, 40),
    "python-auto": (
        PYTHON | {"objective": constrained, "n_constraints": 1, "max_evaluations": 60, "mean": {"x": 2.0}},
        15,
    ),
    "python-auto-large-float64": (PYTHON | {"max_evaluations": 2000, "target": 1e-6}, 45),
    "traced-auto": (TRACED | {"max_evaluations": 200, "history": 200}, 1),
    "traced-auto-large": (TRACED | {"max_evaluations": 2000, "history": 250, "stop_early": False}, 1),
    "traced-catcma-finished": (TRACED | {"space": PLAIN, "strategy": "catcma", "max_evaluations": 100}, 99),
}
RESULTS = {"result-traced": "traced-auto", "result-python": "minimize"}  # of those calls, uninterrupted
STUDIES = {"study-catcmawm": 21, "study-auto": 12}  # their trials


@contextlib.contextmanager
def precision_of(name):
    """float64 for a sample whose name says so."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", name.endswith("float64"))
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def minimize(name, **changes):
    """The call behind a checkpoint."""
    return evojit.minimize(**{"space": MIXED} | CHECKPOINTS[name][0] | changes)


def go_on(strategy, state, candidates, seeds):
    """A tell and an ask for each seed."""
    for seed in seeds:
        g = jnp.full((strategy.population_size, 1), SLACK) if strategy.n_constraints else None
        values = jax.vmap(objective)(candidates)
        if getattr(strategy, "n_objectives", 1) > 1:
            values = jnp.stack([values, candidates["x"][:, 0]], axis=1)
        state = strategy.tell(state, values, g)
        candidates, state = strategy.ask(jax.random.key(seed), state)
    return candidates, state


def study_objective(trial):
    """`objective` for Optuna."""
    x = [trial.suggest_float(name, -3, 3) for name in ("x0", "x1")]
    return objective({"x": x, "z": trial.suggest_int("z", -3, 3), "c": trial.suggest_categorical("c", "abc")})


def store_state(name, folder):
    make, generations = STATES[name]
    strategy = make()
    candidates, state = strategy.ask(jax.random.key(1), strategy.init(jax.random.key(0)))
    candidates, state = go_on(strategy, state, candidates, range(2, 2 + generations))
    evojit.save(folder / f"{name}.msgpack", state)
    following, _ = go_on(strategy, state, candidates, [0])
    return {"best": strategy.best(state)._asdict(), "pending": candidates, "following": following}


def store_checkpoint(name, folder):
    options, limit = CHECKPOINTS[name]
    calls, points = iter(range(limit)), []

    def counted(params):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        points.append(params)
        return options["objective"](params)

    def move_bar(bar, evaluations):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        if "jit" in options:
            minimize(name, objective=counted, checkpoint=folder / name)
        else:
            with mock.patch.object(tqdm.tqdm, "update", move_bar):
                minimize(name, checkpoint=folder / name, progress=True)
    return {"evaluated": points}


def store_result(name, folder):
    result = minimize(RESULTS[name])
    evojit.save(folder / f"{name}.msgpack", result)
    return {
        field: getattr(result, field) for field in ("best_params", "best_value", "evaluations", "history")
    }


def store_study(name, folder):
    """What any of Optuna's storages would hold, free of their formats."""
    import optuna

    from evojit.integrations.optuna import EvojitSampler

    study = optuna.create_study(sampler=EvojitSampler(strategy=name.removeprefix("study-"), seed=0))
    study.optimize(study_objective, n_trials=STUDIES[name])
    return {
        "attributes": study._storage.get_study_system_attrs(study._study_id),
        "distributions": {
            name: optuna.distributions.distribution_to_json(own)
            for name, own in study.trials[0].distributions.items()
        },
        "trials": [
            {"params": t.params, "value": t.value, "system_attrs": t.system_attrs} for t in study.trials
        ],
    }


def main(folder, *names):
    kinds = (
        (STATES, store_state),
        (CHECKPOINTS, store_checkpoint),
        (RESULTS, store_result),
        (STUDIES, store_study),
    )
    for samples, store in kinds:
        for name in samples.keys() & (names or samples):
            with precision_of(name):
                known = json.dumps(
                    store(name, Path(folder)), default=lambda array: np.asarray(array).tolist()
                )
            Path(folder, f"{name}.json").write_text(known + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
