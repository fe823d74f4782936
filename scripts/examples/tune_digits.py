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

STEPS = 150  # of one training
BATCH_SIZE = 32
POPULATION = 8  # trainings that run side by side
WIDTHS = (4, 64)  # the least and the greatest width of the hidden layer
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
    """A network of one hidden layer. A shape cannot be traced, so it masks the units beyond its width."""

    @nn.compact
    def __call__(self, images: jax.Array, config: Config) -> jax.Array:
        greatest_width = WIDTHS[1]
        summed = nn.Dense(greatest_width)(images)
        hidden = jax.lax.switch(config["activation"], list(ACTIVATIONS.values()), summed)
        is_used = jnp.arange(greatest_width) < config["width"]
        return nn.Dense(10)(hidden * is_used)


def load(seed: int) -> tuple[Task, Split]:
    """Return a task and its test split. The stratified splits have 60%, 20% and 20% of the images."""
    images, digits = load_digits(return_X_y=True)
    train, rest = train_test_split(np.arange(digits.size), test_size=0.4, stratify=digits, random_state=seed)
    validation, test = train_test_split(rest, test_size=0.5, stratify=digits[rest], random_state=seed)

    def split_of(rows: np.ndarray) -> Split:
        return jnp.asarray(images[rows] / 16), jnp.asarray(digits[rows])

    return Task(split_of(train), split_of(validation), jax.random.key(seed)), split_of(test)


def loss(weights: Any, config: Config, split: Split) -> jax.Array:
    """Return the mean cross-entropy on a split."""
    images, digits = split
    logits = Classifier().apply(weights, images, config)
    return optax.softmax_cross_entropy_with_integer_labels(logits, digits).mean()


def train(config: Config, task: Task) -> Any:
    """Return the weights after STEPS steps, with decoupled weight decay."""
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
        rate = config["learning_rate"]
        decay = config["weight_decay"]
        updated = jax.tree.map(lambda w, d: w - rate * (d + decay * w), weights, direction)
        return (updated, states), None

    weights = Classifier().init(weights_key, images[:1], config)
    states = {name: optimiser.init(weights) for name, optimiser in OPTIMISERS.items()}
    batches = jax.random.randint(batches_key, (STEPS, BATCH_SIZE), 0, digits.size)
    (trained, _), _ = jax.lax.scan(step, (weights, states), batches)
    return trained


def validation_loss(config: Config, task: Task) -> jax.Array:
    """Return the objective's value. A training that diverges gives NaN, which counts as failed."""
    return loss(train(config, task), config, task.validation)


@jax.jit
def assess(config: Config, task: Task, test: Split) -> tuple[jax.Array, jax.Array]:
    """Return the validation loss and the test accuracy of the model that a configuration trains."""
    weights = train(config, task)
    images, digits = test
    predicted = Classifier().apply(weights, images, config).argmax(axis=1)
    return loss(weights, config, task.validation), (predicted == digits).mean()


def evojit_search(strategy: evojit.Strategy, trainings: int, like: Task) -> Search:
    """Compile a whole search into one program, in which each population trains in one vmap."""

    def search(task: Task, seed: int) -> Config:
        objective = functools.partial(validation_loss, task=task)
        key = search_key(seed)
        return evojit.run(strategy, objective, key, max_evaluations=trainings, stop_early=False).best_params

    return jax.jit(search).lower(like, 0).compile()


def random_search(trainings: int, like: Task) -> Search:
    """Compile a random search into one program, with as many trainings in each vmap as evojit has."""

    def search(task: Task, seed: int) -> Config:
        configs = jax.vmap(random_config)(jax.random.split(search_key(seed), trainings))
        losses = jax.lax.map(functools.partial(validation_loss, task=task), configs, batch_size=POPULATION)
        return jax.tree.map(lambda leaf: leaf[jnp.nanargmin(losses)], configs)

    return jax.jit(search).lower(like, 0).compile()


def tpe_search(trainings: int, like: Task) -> Search:
    """Return a search by Optuna's default sampler, which calls the compiled training once for each trial."""
    config_shapes = jax.eval_shape(random_config, like.key)
    evaluate = jax.jit(validation_loss).lower(config_shapes, like).compile()

    def config_of(trial: Any) -> Config:
        config = {}
        for name, (low, high) in LOG_RANGES.items():
            config[name] = np.float32(trial.suggest_float(name, low, high, log=True))
        config["width"] = np.int32(trial.suggest_int("width", *WIDTHS))
        for name, labels in CHOICES.items():
            config[name] = np.int32(labels.index(trial.suggest_categorical(name, labels)))
        return config

    def search(task: Task, seed: int) -> Config:
        def objective(trial: optuna.Trial) -> float:
            value = float(evaluate(config_of(trial), task))
            return np.inf if np.isnan(value) else value  # TPE would learn nothing from a NaN

        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(objective, n_trials=trainings)
        return config_of(study.best_trial)

    return search


def search_key(seed: int) -> jax.Array:
    """Return a key for the search that is independent of the keys of the seed's task."""
    return jax.random.fold_in(jax.random.key(seed), 2**31)


def random_config(key: jax.Array) -> Config:
    """Draw a point of SPACE uniformly, on a log scale for the ranges of LOG_RANGES."""
    keys = dict(zip(SPACE, jax.random.split(key, len(SPACE)), strict=True))
    config = {}
    for name, (low, high) in LOG_RANGES.items():
        config[name] = low * (high / low) ** jax.random.uniform(keys[name])
    config["width"] = jax.random.randint(keys["width"], (), WIDTHS[0], WIDTHS[1] + 1)
    for name, labels in CHOICES.items():
        config[name] = jax.random.randint(keys[name], (), 0, len(labels))
    return config


def searches(trainings: int) -> dict[str, Callable[[Task], Search]]:
    """Return, for each search, a function that compiles it for tasks like the one it is given."""
    catcmawm = evojit.catcmawm(SPACE, population_size=POPULATION)
    return {
        "evojit, `catcmawm`": functools.partial(evojit_search, catcmawm, trainings),
        "evojit, `auto`": functools.partial(evojit_search, evojit.auto(SPACE, trainings), trainings),
        "random search": functools.partial(random_search, trainings),
        "Optuna, TPE": functools.partial(tpe_search, trainings),
    }


def row(compile_search: Callable[[Task], Search], data: list[tuple[Task, Split]]) -> list[str]:
    """Run one search on every seed's task, and return the cells of its row."""
    start = time.perf_counter()
    search = compile_search(data[0][0])
    compiled = time.perf_counter()
    configs = [jax.device_get(search(task, seed)) for seed, (task, _) in enumerate(data)]
    seconds = (time.perf_counter() - compiled) / len(data)
    scores = [assess(config, task, test) for config, (task, test) in zip(configs, data, strict=True)]
    losses, accuracies = np.array(scores).T
    times = [f"{seconds:.2f}", f"{compiled - start:.1f}"]
    return [mean_and_error(100 * accuracies, 1), mean_and_error(losses, 3), *times]


def mean_and_error(values: np.ndarray, digits: int) -> str:
    """Return the mean ± its standard error, with so many decimals."""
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
