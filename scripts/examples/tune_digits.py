"""Tune a Flax classifier of scikit-learn's digits with evojit, random search and Optuna's TPE.

    python scripts/examples/tune_digits.py [--seeds 20] [--trainings 96]

It prints a Markdown table, and needs the `examples` extra. docs/guides/training-loops.md gives the method.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import evojit

STEPS, BATCH_SIZE, POPULATION = 150, 32, 8
WIDTHS = (4, 64)
LOG_RANGES = {"learning_rate": (1e-4, 1.0), "weight_decay": (1e-5, 1.0)}
ACTIVATIONS = {"relu": nn.relu, "tanh": nn.tanh, "sigmoid": nn.sigmoid}
OPTIMISERS = {
    "adam": optax.scale_by_adam(),
    "momentum": optax.trace(decay=0.9),
    "rmsprop": optax.scale_by_rms(),
}
CHOICES = {"activation": list(ACTIVATIONS), "optimiser": list(OPTIMISERS)}
SPACE = {
    **{name: evojit.Real(*bounds, log=True) for name, bounds in LOG_RANGES.items()},
    "width": evojit.Integer(*WIDTHS),
    **{name: evojit.Categorical(labels) for name, labels in CHOICES.items()},
}

Config = dict[str, Any]  # one point of SPACE
Split = tuple[jax.Array, jax.Array]  # images and their digits


class Task(NamedTuple):
    """All that a search may see. The test split is not part of it."""

    train: Split
    validation: Split
    key: jax.Array  # of the first weights and the batches, the same for every candidate


Search = Callable[[Task, int], Config]  # from a task and a seed to the best configuration


class Classifier(nn.Module):
    """One hidden layer. Shapes cannot be traced, so it has the greatest width and masks the rest."""

    @nn.compact
    def __call__(self, images: jax.Array, config: Config) -> jax.Array:
        hidden = jax.lax.switch(config["activation"], list(ACTIVATIONS.values()), nn.Dense(WIDTHS[1])(images))
        return nn.Dense(10)(hidden * (jnp.arange(WIDTHS[1]) < config["width"]))


def load(seed: int) -> tuple[Task, Split]:
    """A task and its test split: 60%, 20% and 20% of the images, stratified."""
    images, digits = load_digits(return_X_y=True)
    train, rest = train_test_split(np.arange(digits.size), test_size=0.4, stratify=digits, random_state=seed)
    validation, test = train_test_split(rest, test_size=0.5, stratify=digits[rest], random_state=seed)
    splits = [
        (jnp.asarray(images[rows] / 16), jnp.asarray(digits[rows])) for rows in (train, validation, test)
    ]
    return Task(splits[0], splits[1], jax.random.key(seed)), splits[2]


def loss(weights: Any, config: Config, split: Split) -> jax.Array:
    logits = Classifier().apply(weights, split[0], config)
    return optax.softmax_cross_entropy_with_integer_labels(logits, split[1]).mean()


def train(config: Config, task: Task) -> Any:
    """The weights after STEPS steps, with decoupled weight decay."""
    images, digits = task.train
    weights_key, batches_key = jax.random.split(task.key)

    def update_with(name: str, gradient: Any, states: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        # The branches of a switch must return one structure, so each passes the others' states on.
        direction, state = OPTIMISERS[name].update(gradient, states[name])
        return direction, states | {name: state}

    def step(carry: tuple[Any, Any], rows: jax.Array) -> tuple[tuple[Any, Any], None]:
        weights, states = carry
        gradient = jax.grad(loss)(weights, config, (images[rows], digits[rows]))
        branches = [functools.partial(update_with, name) for name in OPTIMISERS]
        direction, states = jax.lax.switch(config["optimiser"], branches, gradient, states)
        rate, decay = config["learning_rate"], config["weight_decay"]
        return (jax.tree.map(lambda w, d: w - rate * (d + decay * w), weights, direction), states), None

    weights = Classifier().init(weights_key, images[:1], config)
    states = {name: optimiser.init(weights) for name, optimiser in OPTIMISERS.items()}
    batches = jax.random.randint(batches_key, (STEPS, BATCH_SIZE), 0, digits.size)
    return jax.lax.scan(step, (weights, states), batches)[0][0]


def validation_loss(config: Config, task: Task) -> jax.Array:
    """The objective. A training that diverges gives NaN, which counts as failed."""
    return loss(train(config, task), config, task.validation)


@jax.jit
def assess(config: Config, task: Task, test: Split) -> tuple[jax.Array, jax.Array]:
    """The validation loss and the test accuracy of the model that a configuration trains."""
    weights = train(config, task)
    predicted = Classifier().apply(weights, test[0], config).argmax(axis=1)
    return loss(weights, config, task.validation), (predicted == test[1]).mean()


def evojit_search(strategy: evojit.Strategy, trainings: int, like: Task) -> Search:
    """The whole search is one program, in which a population trains in one vmap."""

    def search(task: Task, seed: int) -> Config:
        objective = functools.partial(validation_loss, task=task)
        key = search_key(seed)
        return evojit.run(strategy, objective, key, max_evaluations=trainings, stop_early=False).best_params

    return jax.jit(search).lower(like, 0).compile()


def random_search(trainings: int, like: Task) -> Search:
    """Also one program, with as many trainings in each vmap."""

    def search(task: Task, seed: int) -> Config:
        configs = jax.vmap(random_config)(jax.random.split(search_key(seed), trainings))
        losses = jax.lax.map(functools.partial(validation_loss, task=task), configs, batch_size=POPULATION)
        return jax.tree.map(lambda leaf: leaf[jnp.nanargmin(losses)], configs)

    return jax.jit(search).lower(like, 0).compile()


def tpe_search(trainings: int, like: Task) -> Search:
    """Optuna's defaults: one trial at a time, each a call of the compiled training."""
    evaluate = jax.jit(validation_loss).lower(jax.eval_shape(random_config, like.key), like).compile()

    def config_of(trial: Any) -> Config:
        return {
            **{name: np.float32(trial.suggest_float(name, *r, log=True)) for name, r in LOG_RANGES.items()},
            "width": np.int32(trial.suggest_int("width", *WIDTHS)),
            **{name: np.int32(c.index(trial.suggest_categorical(name, c))) for name, c in CHOICES.items()},
        }

    def search(task: Task, seed: int) -> Config:
        def objective(trial: optuna.Trial) -> float:
            value = float(evaluate(config_of(trial), task))
            return np.inf if np.isnan(value) else value  # TPE would learn nothing from a NaN

        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(objective, n_trials=trainings)
        return config_of(study.best_trial)

    return search


def search_key(seed: int) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), 2**31)  # apart from the keys of the seed's task


def random_config(key: jax.Array) -> Config:
    draw = dict(zip(SPACE, jax.random.split(key, len(SPACE)), strict=True))
    share = {name: jax.random.uniform(draw[name]) for name in LOG_RANGES}
    return {
        **{name: low * (high / low) ** share[name] for name, (low, high) in LOG_RANGES.items()},
        "width": jax.random.randint(draw["width"], (), WIDTHS[0], WIDTHS[1] + 1),
        **{name: jax.random.randint(draw[name], (), 0, len(labels)) for name, labels in CHOICES.items()},
    }


def searches(trainings: int) -> dict[str, Callable[[Task], Search]]:
    """By name, a function that compiles the search for tasks like the one it is given."""
    catcmawm = evojit.catcmawm(SPACE, population_size=POPULATION)
    return {
        "evojit, `catcmawm`": functools.partial(evojit_search, catcmawm, trainings),
        "evojit, `auto`": functools.partial(evojit_search, evojit.auto(SPACE, trainings), trainings),
        "random search": functools.partial(random_search, trainings),
        "Optuna, TPE": functools.partial(tpe_search, trainings),
    }


def row(compile_search: Callable[[Task], Search], data: list[tuple[Task, Split]]) -> list[str]:
    """One search on every seed's task."""
    start = time.perf_counter()
    search = compile_search(data[0][0])
    compiled = time.perf_counter()
    configs = [jax.device_get(search(task, seed)) for seed, (task, _) in enumerate(data)]
    seconds = (time.perf_counter() - compiled) / len(data)
    losses, accuracies = np.array(
        [assess(config, *pair) for config, pair in zip(configs, data, strict=True)]
    ).T
    cells = [f"{seconds:.2f}", f"{compiled - start:.1f}"]
    return [mean_and_error(100 * accuracies, 1), mean_and_error(losses, 3), *cells]


def mean_and_error(values: np.ndarray, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(values.size):.{digits}f}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20, help="each has its own split of the images")
    parser.add_argument("--trainings", type=int, default=96, help="the budget of each search")
    options = parser.parse_args(arguments)
    if options.seeds < 2:
        parser.error("--seeds must be at least 2, for a standard error")
    if options.trainings < POPULATION or options.trainings % POPULATION:
        parser.error(f"--trainings must be a positive multiple of the population size, {POPULATION}")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    data = [load(seed) for seed in range(options.seeds)]
    print(f"{options.trainings} trainings a search; mean ± standard error over {options.seeds} seeds.\n")
    print("| search | test accuracy, % | validation loss | seconds a search | seconds to compile |")
    print("|---|---|---|---|---|")
    for name, compile_search in searches(options.trainings).items():
        print("|", " | ".join([name, *row(compile_search, data)]), "|", flush=True)


if __name__ == "__main__":
    main()
