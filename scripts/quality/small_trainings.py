"""Small trainings in 27 stages, on which early_stopping.py measures `evojit.Staged`.

Each has a space, `begin(params, key)` and `advance(params, carry, key)`. The key is the run's: it decides the
data's split, the first weights and the batches, and is the same for every trial of a search.

- `digits` classifies scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI repository).
- `formula` learns a function of five inputs (Friedman 1991) from samples.
- `photo` learns the colours of scikit-learn's photograph of a flower (by danielbuechele, CC BY 2.0) from the
  coordinates of its pixels, by Fourier features and two hidden layers.
- `late` is gradient descent with noisy gradients, in closed form. The lower its rate and the higher its
  capacity, the slower it starts and the better it ends.
- `crossing` has curves whose order at the first stage is exactly the reverse of that at the last.
- `hump` has curves that start the higher the lower they end, and cross at about a quarter of the stages.
- `plateau` has curves that stay level the longer the lower they end.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits, load_sample_image

import evojit

STAGES = 27
STEPS_PER_STAGE = 10
BATCH_SIZE = 32
MAX_WIDTH = 32
N_VALIDATION = 256
ACTIVATIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh, "softsign": jax.nn.soft_sign}

Params = dict[str, Any]
Weights = list[tuple[jax.Array, jax.Array]]  # a matrix and a bias for each layer


class Training(NamedTuple):
    """A model to tune."""

    space: dict[str, Any]
    begin: Callable[[Params, jax.Array], Any]
    advance: Callable[[Params, Any, jax.Array], tuple[Any, jax.Array]]


# Networks

NETWORK_SPACE = {
    "learning_rate": evojit.Real(1e-5, 1.0, log=True),
    "forgetting": evojit.Real(0.01, 1.0, log=True),  # 1 - momentum
    "weight_decay": evojit.Real(1e-6, 1.0, log=True),
    "first_scale": evojit.Real(0.03, 10.0, log=True),
    "width": evojit.Integer(2, MAX_WIDTH),
    "activation": evojit.Categorical(list(ACTIVATIONS)),
    "optimiser": evojit.Categorical(["sgd", "adam"]),
    "schedule": evojit.Categorical(["constant", "cosine"]),
}


class Learner(NamedTuple):
    """The carry of a network."""

    weights: Weights
    mean: Weights  # of the gradients
    square: Weights  # the mean of their squares
    step: jax.Array


def network_training(
    space: dict[str, Any],
    examples: Callable[[], tuple[np.ndarray, np.ndarray]],
    sizes: list[int],
    loss_of: Callable[[jax.Array, jax.Array], jax.Array],
    features: Callable[[Params, jax.Array], jax.Array] = lambda params, inputs: inputs,
) -> Training:
    """A network with layers of these sizes. The value of a stage is its loss on held-back examples."""

    def loss(weights: Weights, params: Params, rows: jax.Array) -> jax.Array:
        inputs, targets = map(jnp.asarray, examples())
        units = features(params, inputs[rows])
        for matrix, bias in weights[:-1]:
            units = jax.lax.switch(params["activation"], list(ACTIVATIONS.values()), units @ matrix + bias)
            units = units * (jnp.arange(MAX_WIDTH) < params["width"])
        matrix, bias = weights[-1]
        return loss_of(units @ matrix + bias, targets[rows]).mean()

    def begin(params: Params, key: jax.Array) -> Learner:
        weights = []
        for layer, (n_in, n_out) in enumerate(itertools.pairwise(sizes)):
            normals = jax.random.normal(jax.random.fold_in(key, layer), (n_in, n_out))
            weights.append((params["first_scale"] * normals / n_in**0.5, jnp.zeros(n_out)))
        zeros = jax.tree.map(jnp.zeros_like, weights)
        return Learner(weights, zeros, zeros, jnp.zeros((), jnp.int32))

    def advance(params: Params, learner: Learner, key: jax.Array) -> tuple[Learner, jax.Array]:
        def step(learner: Learner, rows: jax.Array) -> tuple[Learner, None]:
            return updated(params, learner, jax.grad(loss)(learner.weights, params, rows)), None

        # The examples are in a random order, so any stretch of them is a fair set for validation.
        count = len(examples()[0])
        first = jax.random.randint(key, (), 0, count)
        batches_key = jax.random.fold_in(key, len(sizes) + learner.step)
        batches = jax.random.randint(batches_key, (STEPS_PER_STAGE, BATCH_SIZE), N_VALIDATION, count)
        later, _ = jax.lax.scan(step, learner, (first + batches) % count)
        return later, loss(later.weights, params, (first + jnp.arange(N_VALIDATION)) % count)

    return Training(space, begin, advance)


def updated(params: Params, learner: Learner, gradient: Weights) -> Learner:
    """One step of SGD with momentum, or of Adam, with decoupled weight decay."""
    step = learner.step + 1
    mean = optax.incremental_update(gradient, learner.mean, params["forgetting"])
    square = optax.incremental_update(jax.tree.map(jnp.square, gradient), learner.square, 0.01)
    cosine = 0.5 + 0.5 * jnp.cos(jnp.pi * learner.step / (STAGES * STEPS_PER_STAGE))
    rate = params["learning_rate"] * jnp.where(params["schedule"] == 1, cosine, 1.0)

    def moved(weight: jax.Array, mean: jax.Array, square: jax.Array) -> jax.Array:
        scale = jnp.where(params["optimiser"] == 1, jnp.sqrt(square / (1 - 0.99**step)) + 1e-8, 1.0)
        return weight - rate * (mean / scale + params["weight_decay"] * weight)

    return Learner(jax.tree.map(moved, learner.weights, mean, square), mean, square, step)


def shuffled(inputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The examples in a fixed random order."""
    order = np.random.default_rng(0).permutation(len(inputs))
    return inputs[order].astype(np.float32), targets[order]


@functools.cache
def digits() -> tuple[np.ndarray, np.ndarray]:
    """Images and their digits."""
    images, labels = load_digits(return_X_y=True)
    return shuffled(images / 16, labels.astype(np.int32))


@functools.cache
def formula() -> tuple[np.ndarray, np.ndarray]:
    """Inputs from -1 to 1, and Friedman's first function of them, with a deviation of about 1."""
    a, b, c, d, e = inputs = np.random.default_rng(1).random((5, 4096))
    targets = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return shuffled(2 * inputs.T - 1, ((targets[:, None] - 14) / 5).astype(np.float32))


@functools.cache
def photo() -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of every fourth pixel in each direction, and their colours, both from -1 to 1."""
    colours = load_sample_image("flower.jpg")[::4, ::4] / 127.5 - 1
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in colours.shape[:2]), indexing="ij")
    return shuffled(np.stack(axes, -1).reshape(-1, 2), colours.reshape(-1, 3).astype(np.float32))


WAVES = np.random.default_rng(2).normal(size=(2, 12)).astype(np.float32)


def fourier_features(params: Params, coordinates: jax.Array) -> jax.Array:
    """Sines and cosines of the coordinates in random directions (Tancik et al. 2020)."""
    phases = params["frequency"] * coordinates @ WAVES
    return jnp.concatenate([jnp.sin(phases), jnp.cos(phases)], axis=1)


# Curves in closed form

CURVE_SPACE = {
    "learning_rate": evojit.Real(0.003, 3.0, log=True),
    "capacity": evojit.Real(0.0, 1.0),
    "others": evojit.Real(0.0, 1.0, shape=3),
    "kind": evojit.Categorical(["a", "b", "c"]),
}


def misfit(params: Params) -> jax.Array:
    """How far the settings other than the rate are from their best."""
    of_others = jnp.sum((params["others"] - jnp.array([0.2, 0.85, 0.7])) ** 2)
    return (params["capacity"] - 0.9) ** 2 + of_others + 0.1 * (params["kind"] != 2)


def late_loss(params: Params, stage: jax.Array) -> jax.Array:
    """A decay towards a floor. Both its speed and the floor grow with the rate and with the misfit."""
    speed = params["learning_rate"] * (1 + 4 * misfit(params))
    floor = 0.1 * params["learning_rate"] + 0.2 * misfit(params)
    return floor + (1 - floor) * jnp.exp(-speed * stage)


def final_loss(params: Params) -> jax.Array:
    """That of the curves below, which is 0.01 at best."""
    return 0.01 + misfit(params) + 0.1 * jnp.log10(params["learning_rate"] / 0.02) ** 2


def hump_loss(params: Params, stage: jax.Array) -> jax.Array:
    """A decay to the final loss."""
    final = final_loss(params)
    return final + 3 * jnp.exp(-2 * final) * jnp.exp(-stage / 4)


def plateau_loss(params: Params, stage: jax.Array) -> jax.Array:
    """A smooth step down from 2 to the final loss. The best settings take it halfway through."""
    final = jnp.minimum(final_loss(params), 1.9)
    return 2 - (2 - final) * jax.nn.sigmoid((stage - 14 * jnp.exp(-2 * final)) / 1.5)


def crossing_loss(params: Params, stage: jax.Array) -> jax.Array:
    """A straight line to the final loss, which starts the higher the lower that is."""
    final = final_loss(params)
    progress = stage / STAGES
    return progress * final + (1 - progress) * (6 - final)


def curve_training(loss_at: Callable[[Params, jax.Array], jax.Array]) -> Training:
    """A training whose carry is the number of its stage."""

    def advance(params: Params, stage: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return stage + 1, loss_at(params, stage + 1)

    return Training(CURVE_SPACE, lambda params, key: jnp.zeros(()), advance)


TRAININGS = {
    "digits": network_training(
        NETWORK_SPACE, digits, [64, MAX_WIDTH, 10], optax.softmax_cross_entropy_with_integer_labels
    ),
    "formula": network_training(NETWORK_SPACE, formula, [5, MAX_WIDTH, 1], optax.squared_error),
    "photo": network_training(
        NETWORK_SPACE | {"frequency": evojit.Real(0.1, 100.0, log=True)},
        photo,
        [2 * WAVES.shape[1], MAX_WIDTH, MAX_WIDTH, 3],
        optax.squared_error,
        fourier_features,
    ),
    "late": curve_training(late_loss),
    "crossing": curve_training(crossing_loss),
    "hump": curve_training(hump_loss),
    "plateau": curve_training(plateau_loss),
}
