"""Write small samples of all that evojit stores, which tests/storage/ requires every later release to open.

    python scripts/maintenance/store_fixtures.py FOLDER [NAME ...]

Run it once for each released format, with that release installed, into tests/storage/stored/versionN. It uses
public names alone, so it runs on any release. Beside each sample goes what its writer knew of it, as JSON.

A sample of a results folder is what `evojit run CONFIG --no-plots` writes. Those are in
tests/experiments/stored, each with its config.
"""

import contextlib
import functools
import json
import pickle
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojit

FIRST_RELEASE = Path(__file__).resolve().parents[2] / "tests" / "storage" / "stored" / "version1"

PLAIN = {"x": evojit.Real(-3, 3, shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}
MIXED = PLAIN | {"z": evojit.Integer(-3, 3)}
BRANCHES = {
    "line": {"slope": evojit.Real(0.01, 1, log=True)},
    "tree": {"depth": evojit.Integer(1, 4)},
    "flat": {},
}
BRANCHED = PLAIN | {"model": evojit.Choice(BRANCHES)}
WIDE = PLAIN | {"x": evojit.Real(-3, 3, shape=(12,))}
FINITE = {"x": evojit.Integer(-2, 5, shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}
SLACK = -1.0  # the value of a constraint that always holds


def objective(params, constrained=False):
    """For a point with labels, or a traced one."""
    c = params["c"]
    value = (
        sum(x**2 for x in params["x"]) + params.get("z", 0) ** 2 + (c != ("b" if isinstance(c, str) else 1))
    )
    if "model" in params:
        value = value + cost_of_model(params["model"])
    return (value, [SLACK]) if constrained else value


constrained = functools.partial(objective, constrained=True)


def cost_of_model(model):
    """The part of `objective` that a `Choice` decides."""
    if not isinstance(model["choice"], str):
        return jnp.stack([model["line"]["slope"], model["tree"]["depth"] - 1, 0.5])[model["choice"]]
    if model["choice"] == "line":
        return model["line"]["slope"]
    if model["choice"] == "tree":
        return model["tree"]["depth"] - 1
    return 0.5


def two_objectives(params):
    """Two values in conflict: the first is to be minimised, and the second maximised."""
    return [objective(params), params["x"][0]]


@contextlib.contextmanager
def precision_of(name):
    """float64 for a sample whose name says so."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", name.endswith("float64"))
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def described(result):
    """What a user can read from a `Result`, but for its state."""
    fields = [
        "best",
        "best_value",
        "violation",
        "evaluations",
        "history",
        "history_evaluations",
        "stop_reason",
    ]
    known = {field: getattr(result, field) for field in fields}
    if result.front is not None:
        values = np.asarray(result.front.values)
        known["front_values"] = values[~np.isnan(values[..., 0])]
        known["front_points"] = result.front_points
        known["hypervolume"] = result.hypervolume
        known["reference_point"] = result.reference_point
    with contextlib.suppress(ValueError):  # it kept no record
        known["trials"] = result.trials()
    return json.loads(to_json(known))


def to_json(known):
    """Arrays become lists."""
    return json.dumps(known, default=lambda array: np.asarray(array).tolist())


# States that `evojit.save` wrote.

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
    "auto-stochastic-large": (lambda: evojit.auto(MIXED, 100_000, stochastic=True), 5),
    "auto-stochastic-wide": (lambda: evojit.auto(WIDE, 5_000, stochastic=True), 12),
    "auto-sweep": (lambda: evojit.auto(MIXED, 60, n_objectives=2), 25),
    "auto-choice": (lambda: evojit.auto(BRANCHED, 60), 19),
    "diagonal-float64": (lambda: evojit.catcmawm(MIXED, covariance="diagonal", active=False), 5),
    "with_restarts": (lambda: evojit.with_restarts(evojit.catcma(PLAIN)), 400),
    "with_restarts-auto": (lambda: evojit.with_restarts(evojit.auto(MIXED, 200)), 19),
}


def values_of(strategy, candidates):
    """The values of a population. A second objective is the first element of x."""
    values = jax.vmap(objective)(candidates)
    if getattr(strategy, "n_objectives", 1) > 1:
        return jnp.stack([values, candidates["x"][:, 0]], axis=1)
    return values


def go_on(strategy, state, candidates, seeds):
    """A tell and an ask for each seed."""
    for seed in seeds:
        g = jnp.full((strategy.population_size, 1), SLACK) if strategy.n_constraints else None
        state = strategy.tell(state, values_of(strategy, candidates), g)
        candidates, state = strategy.ask(jax.random.key(seed), state)
    return candidates, state


def store_state(name, folder):
    make, generations = STATES[name]
    strategy = make()
    candidates, state = strategy.ask(jax.random.key(1), strategy.init(jax.random.key(0)))
    candidates, state = go_on(strategy, state, candidates, range(2, 2 + generations))
    evojit.save(folder / f"{name}.msgpack", state)
    following, _ = go_on(strategy, state, candidates, [0])
    return {"best": strategy.best(state)._asdict(), "pending": candidates, "following": following}


# Checkpoints of `minimize`, and saved results.


class Interrupted(NamedTuple):
    """A call of `minimize` that did not reach its end."""

    arguments: dict[str, Any]
    evaluations: int  # in all runs together, after which it is interrupted
    continues: str | None = None  # the sample of the first release that is in its folder when it begins


PYTHON = {"objective": objective, "jit": False}
TWO_RUNS = PYTHON | {"space": PLAIN, "strategy": "catcma", "max_evaluations": 100, "num_runs": 2}
PYTHON_CHECKPOINTS = {
    "minimize": Interrupted(TWO_RUNS, 40),
    "minimize-continued": Interrupted(TWO_RUNS, 21, continues="minimize"),
    "python-auto": Interrupted(
        PYTHON | {"objective": constrained, "n_constraints": 1, "max_evaluations": 60, "mean": {"x": 2.0}}, 15
    ),
    "python-auto-large-float64": Interrupted(PYTHON | {"max_evaluations": 2000, "target": 1e-6}, 25),
}

TRACED = {"objective": objective, "num_runs": 2}
RECORDED = {"objective": objective, "record": True, "history": 6}
INITIAL = [{"x": [1.0, -0.5], "c": "c"}, {"x": [-2.0, 0.25], "c": "b"}]
TRACED_CHECKPOINTS = {
    "traced-auto": Interrupted(TRACED | {"max_evaluations": 200, "history": 200}, 40),
    "traced-auto-large": Interrupted(
        TRACED | {"max_evaluations": 2000, "history": 250, "stop_early": False}, 40
    ),
    "traced-catcma-finished": Interrupted(
        TRACED | {"space": PLAIN, "strategy": "catcma", "max_evaluations": 100}, 1000
    ),
    "traced-recorded": Interrupted(
        RECORDED | {"space": PLAIN, "strategy": "catcma", "max_evaluations": 60, "initial": INITIAL}, 20
    ),
    "traced-front": Interrupted(
        RECORDED
        | {"objective": two_objectives, "n_objectives": 2, "maximize": (False, True), "max_evaluations": 40},
        15,
    ),
    "traced-finite": Interrupted(RECORDED | {"space": FINITE, "max_evaluations": 40}, 8),
}
CHECKPOINTS = PYTHON_CHECKPOINTS | TRACED_CHECKPOINTS

# The calls whose results are saved, uninterrupted.
RESULTS = {
    "result-traced": "traced-auto",
    "result-python": "minimize",
    "result-recorded": "traced-recorded",
    "result-front": "traced-front",
}


def minimize(name, **changes):
    """The call behind a checkpoint."""
    return evojit.minimize(**{"space": MIXED} | CHECKPOINTS[name].arguments | changes)


def store_python_checkpoint(name, folder):
    """A Ctrl-C comes during an evaluation."""
    sample = PYTHON_CHECKPOINTS[name]
    earlier = []
    if sample.continues:
        shutil.copytree(FIRST_RELEASE / sample.continues, folder / name)
        earlier = json.loads((FIRST_RELEASE / f"{sample.continues}.json").read_text())["evaluated"]
    evaluated = []
    known = {}

    def interrupting(params):
        if len(evaluated) == sample.evaluations:
            known["under_way"] = params
            raise KeyboardInterrupt
        evaluated.append(params)
        return sample.arguments["objective"](params)

    try:
        minimize(name, objective=interrupting, checkpoint=folder / name)
    except KeyboardInterrupt as interrupt:
        known["result"] = described(interrupt.partial_result)
    return known | {"evaluated": earlier + evaluated}


def store_traced_checkpoint(name, folder):
    """A callback ends the call."""

    def should_stop(result):
        return np.sum(result.evaluations) >= TRACED_CHECKPOINTS[name].evaluations

    return {"result": described(minimize(name, checkpoint=folder / name, callback=should_stop))}


def store_result(name, folder):
    result = minimize(RESULTS[name])
    evojit.save(folder / f"{name}.msgpack", result)
    return described(result)


# Journals of an `Optimizer`.


class Journal(NamedTuple):
    """An `Optimizer` that is left with pending trials."""

    arguments: dict[str, Any]
    evaluate: Any  # (params, the trial's id) -> the arguments of `tell` after the trial
    added: tuple[Any, ...] = ()  # the arguments of calls of `add`


def plainly(params, number):
    return (objective(params),)


def with_a_slack_constraint(params, number):
    return constrained(params)


def with_two_objectives(params, number):
    return (two_objectives(params),)


def with_noise(params, number):
    return (objective(params) + 0.1 * np.random.default_rng(number).normal(),)


def with_failures(params, number):
    """The first element of x must be at least 0.5, and some early trials fail, each in its own way."""
    constraints = [0.5 - params["x"][0]]
    failures = {1: (None,), 3: (np.nan, constraints), 5: (np.inf, constraints), 6: (1.0, [np.nan])}
    return failures.get(number, (objective(params), constraints))


ADDED = (
    ({"x": [2.5, 1.0], "c": "a", "z": 2}, 12.25, [-2.0]),
    ({"x": [0.0, 0.0], "c": "b", "z": 0}, 0.0, [0.5]),
    ({"x": [-3.0, 3.0], "c": "c", "z": -3}, None),
)
CONSTRAINED = {"space": MIXED, "n_constraints": 1}
JOURNALS = {
    "journal-pending": Journal(CONSTRAINED, with_a_slack_constraint),
    "journal-failures": Journal(CONSTRAINED | {"seed": 7}, with_failures, ADDED),
    "journal-choice": Journal({"space": BRANCHED}, plainly),
    "journal-front": Journal(
        {"space": MIXED, "n_objectives": 2, "maximize": (False, True)}, with_two_objectives
    ),
    "journal-stochastic": Journal(
        {"space": MIXED, "stochastic": True},
        with_noise,
        tuple(({"x": [1.0, 1.0], "c": "b", "z": 0}, value) for value in (2.1, 1.9)),
    ),
}
JOURNAL_BUDGET = 60
ROUNDS = 4  # of three trials each


def optimizer(name, checkpoint):
    """The `Optimizer` behind a journal."""
    arguments = {"max_evaluations": JOURNAL_BUDGET, "history": 8} | JOURNALS[name].arguments
    return evojit.Optimizer(checkpoint=checkpoint, **arguments)


def store_journal(name, folder):
    """Trials are told out of order. One of the first round stays pending, and so does the last one."""
    sample = JOURNALS[name]
    search = optimizer(name, folder / name)
    for round_number in range(ROUNDS):
        trials = [search.ask() for _ in range(3)]
        for trial in reversed(trials[:2] if round_number == 0 else trials):
            search.tell(trial, *sample.evaluate(trial.params, trial.id))
    for arguments in sample.added:
        search.add(*arguments)
    search.ask()
    return {
        "result": described(search.result()),
        "pending": [{"id": trial.id, "params": trial.params} for trial in search.pending],
        "remaining": search.remaining,
    }


# What Optuna keeps of the sampler.

STUDIES = {"study-catcmawm": 21, "study-auto": 12}  # their trials
SAMPLERS = {"samplers": ["catcma", "catcmawm", "icatcma", "catmads", "como_catcmawm", "auto"]}


def study_objective(trial):
    """`objective` for Optuna."""
    x = [trial.suggest_float(name, -3, 3) for name in ("x0", "x1")]
    return objective({"x": x, "z": trial.suggest_int("z", -3, 3), "c": trial.suggest_categorical("c", "abc")})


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


def store_samplers(name, folder):
    """Optuna's way to keep a sampler is pickle. Without a seed it holds no state of NumPy's generator."""
    from evojit.integrations.optuna import EvojitSampler

    samplers = {strategy: EvojitSampler(strategy=strategy) for strategy in SAMPLERS[name]}
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(samplers))
    return {"strategies": SAMPLERS[name]}


PICKLED_RESULTS = {"pickled-result-python": "python-auto", "pickled-result-front": "traced-front"}


def store_pickled_result(name, folder):
    """Pickle is no stored format, but users keep results in it."""
    result = minimize(PICKLED_RESULTS[name])
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
    return {"best": result.best, "evaluations": int(result.evaluations), "stop_reason": result.stop_reason}


def main(folder, *names):
    kinds = (
        (STATES, store_state),
        (PYTHON_CHECKPOINTS, store_python_checkpoint),
        (TRACED_CHECKPOINTS, store_traced_checkpoint),
        (RESULTS, store_result),
        (JOURNALS, store_journal),
        (STUDIES, store_study),
        (SAMPLERS, store_samplers),
        (PICKLED_RESULTS, store_pickled_result),
    )
    for samples, store in kinds:
        for name in sorted(samples.keys() & (names or samples)):
            if Path(folder, f"{name}.json").exists():
                continue  # a sample that is kept is never written again
            with precision_of(name):
                known = store(name, Path(folder))
            Path(folder, f"{name}.json").write_text(to_json(known) + "\n")
    for lock in Path(folder).glob("*/*.lock"):
        lock.unlink()


if __name__ == "__main__":
    main(*sys.argv[1:])
