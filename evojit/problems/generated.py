"""`random_mixed`: a seeded generator of mixed problems whose least feasible value is exactly 0.

With u the reals and integers together, each in [-5, 5], an instance is

    f = shape_c(H (u - centre_c)) + offset_c - sum_k lambda_k g_k

The shape is 0 at the origin and positive elsewhere, the offset is 0 for the best categories and positive
for the others, and every g_k with lambda_k > 0 is 0 at the optimum. So f >= 0 wherever g <= 0. The key
decides:

- whether each categorical variable adds a cost, moves the optimum, changes the shape, or does not matter, and
  whether the combinations have costs and optima of their own on top of that;
- the shape: an ellipsoid, a bent valley, a sharp ridge, ripples, several basins, or a well in a plateau;
- the condition, and whether H rotates, which couples the integers to the reals;
- whether each constraint is active, slack, or with its neighbour the two sides of a thin band.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit.problems.checks import ConcreteKey, check_table
from evojit.problems.problem import Problem, Recipe, from_formula
from evojit.space import Categorical, Integer, Real, float_dtype

SHAPES = ("ellipsoid", "valley", "ridge", "ripples", "basins", "plateau")
_BOUND = 5
_OTHER_BASINS = 5
_COMBINATIONS = 128  # that have a cost and an optimum of their own; more of them share these


class Instance(NamedTuple):
    """What a key decides. Tables by category are relative to the best category, whose entry is 0."""

    optimum: jax.Array  # (n,) u at the optimum
    best: jax.Array  # (n_categorical,) its categories
    matters: jax.Array  # (n_categorical,) 1 or 0
    costs: jax.Array  # (n_categorical, n_categories)
    moves: jax.Array  # (n_categorical, n_categories, n)
    joint_costs: jax.Array  # (_COMBINATIONS,)
    joint_moves: jax.Array  # (_COMBINATIONS, n)
    shapes: jax.Array  # (n_categories,) indices into SHAPES, by the first categorical variable
    mirrors: jax.Array  # (3, n) H is the product of the reflections along these; a zero row is none
    stretch: jax.Array  # (n,) of the axes
    basins: jax.Array  # (_OTHER_BASINS, n + 1) their places and floors
    normals: jax.Array  # (n_constraints, n) g_k = normal . d + bend |d|^2 - slack, where d = u - optimum
    bends: jax.Array
    slacks: jax.Array
    multipliers: jax.Array  # lambda


def draw(key: jax.Array, n_continuous: int, n_integer: int, m: int, k: int, n_constraints: int) -> Instance:
    """The instance of a key, for m categorical variables of k categories."""
    n, streams = n_continuous + n_integer, iter(range(100))

    def uniform(*shape: int) -> jax.Array:
        return (
            random.uniform(random.bits(key, math.prod(shape), next(streams)))
            .reshape(shape)
            .astype(float_dtype())
        )

    def signed(*shape: int) -> jax.Array:
        return 2 * uniform(*shape) - 1

    (shape, changes, rotates, condition, joint, distance, price), roles = uniform(7), uniform(m)
    optimum = 4 * signed(n)
    optimum = jnp.where(np.arange(n) < n_continuous, optimum, optimum.round())
    matters, price = (roles > 0.15).astype(float_dtype()), 0.3 * 30**price
    moves = (3 * distance) * signed(m, k, n) * (roles > 0.5)[:, None, None] / math.sqrt(max(m, 1))
    is_other, is_other_joint = (np.arange(size) > 0 for size in (k, _COMBINATIONS))
    shapes = jnp.where(is_other & (changes < 0.3) & (matters[:1].sum() > 0), uniform(k), shape)

    kinds, normals, bends = uniform(n_constraints), signed(n_constraints, n), 0.15 * signed(n_constraints)
    is_active = kinds < 0.7
    slacks = jnp.where(is_active, 0.0, 3 * uniform(n_constraints))
    # Each odd constraint may face the one before it, a little way off.
    is_band = (np.arange(n_constraints) % 2 == 1) & (jnp.roll(kinds, 1) < 0.3)
    return Instance(
        optimum=optimum,
        best=(uniform(m) * k).astype(jnp.int32),
        matters=matters,
        costs=price * (0.1 + uniform(m, k)) * matters[:, None] * is_other[None],
        moves=moves * is_other[None, :, None],
        joint_costs=price * uniform(_COMBINATIONS) * 2 * ((joint < 0.4) & is_other_joint),
        joint_moves=2 * distance * signed(_COMBINATIONS, n) * ((joint < 0.25) & is_other_joint)[:, None],
        shapes=(shapes * len(SHAPES)).astype(jnp.int32),
        mirrors=signed(3, n) * (rotates < 0.65),
        stretch=(30**condition) ** (uniform(n) - 0.3),
        basins=jnp.concatenate(
            [4 * signed(_OTHER_BASINS, n) - optimum[None], 0.5 + 4 * uniform(_OTHER_BASINS, 1)], 1
        ),
        normals=jnp.where(is_band[:, None], -jnp.roll(normals, 1, 0), normals),
        bends=jnp.where(is_band, -jnp.roll(bends, 1), bends),
        slacks=jnp.where(is_band, 0.3 * 0.01 ** uniform(n_constraints), slacks),
        multipliers=jnp.where(is_active & ~is_band, 3 * uniform(n_constraints), 0.0),
    )


def random_mixed(c: jax.Array, z: jax.Array, x: jax.Array, instance: Instance) -> Any:
    """The value at one point, and with constraints g."""
    m, k = instance.costs.shape
    u, chosen = jnp.concatenate([x, z]), (c - instance.best) % k * instance.matters.astype(jnp.int32)
    places = np.array([pow(k, j, _COMBINATIONS - 1) for j in range(m)], np.int32)
    combination = jnp.where(chosen.any(), 1 + jnp.sum(chosen * places) % (_COMBINATIONS - 1), 0)
    move = instance.moves[np.arange(m), chosen].sum(0) + instance.joint_moves[combination]
    offset = instance.costs[np.arange(m), chosen].sum() + instance.joint_costs[combination]
    value = _shapes(instance, u - instance.optimum - move)[instance.shapes[chosen[:1].sum()]] + offset
    if not instance.slacks.size:
        return value
    d = u - instance.optimum
    g = jnp.sum(instance.normals * d[None], 1) + instance.bends * jnp.sum(d**2) - instance.slacks
    return value - jnp.sum(instance.multipliers * g), g


def _shapes(instance: Instance, d: jax.Array) -> jax.Array:
    """Each of SHAPES at the offset d from its optimum."""
    y = d
    for mirror in instance.mirrors:
        y -= 2 * mirror * jnp.sum(mirror * y) / jnp.maximum(jnp.sum(mirror**2), 1e-9)
    s, bent = instance.stretch * y, 1 + 0.4 * y
    square = jnp.sum(s**2)
    others = instance.basins[:, -1] + 0.5 * jnp.sum((d[None] - instance.basins[:, :-1]) ** 2, 1)
    values = [
        square,
        jnp.sum(20 * (bent[1:] - bent[:-1] ** 2) ** 2) + jnp.sum((bent - 1) ** 2),
        jnp.sum(y**2) + 3 * jnp.abs(s[: (s.size + 2) // 3]).sum(),
        jnp.sum(y**2 + 3 * jnp.sin(1.5 * y) ** 2),
        jnp.minimum(jnp.sum(y**2), others.min()),
        -20 * jnp.expm1(-square / (8 * max(s.size, 1))),
    ]
    return jnp.stack(values)


def _build(
    name: str,
    *,
    n_continuous: int,
    n_integer: int,
    n_categorical: int,
    n_categories: int,
    n_constraints: int,
    key: Any,
) -> Problem:
    n = n_continuous + n_integer
    if not n:
        raise ValueError(f"{name} needs n_continuous or n_integer of at least 1")
    check_table(name, numbers=n, n_categorical=n_categorical, n_categories=n_categories)
    check_table(name, numbers=n, n_constraints=n_constraints)
    check_table(name, numbers=n, combinations=_COMBINATIONS)
    sizes = n_continuous, n_integer, n_categorical, n_categories, n_constraints
    with jax.ensure_compile_time_eval():
        instance = draw(key.to_key() if isinstance(key, ConcreteKey) else key, *sizes)
    space = {
        "x": n_continuous and Real(-_BOUND, _BOUND, shape=n_continuous),
        "z": n_integer and Integer(-_BOUND, _BOUND, shape=n_integer),
        "c": n_categorical and Categorical(n_categories, shape=n_categorical),
    }
    formula = functools.partial(random_mixed, instance=instance)
    return from_formula(name, {kind: own for kind, own in space.items() if own}, formula, 0.0, n_constraints)


_DEFAULTS = {"n_continuous": 4, "n_integer": 2, "n_categorical": 2, "n_categories": 5, "n_constraints": 0}
RECIPES = {"random_mixed": Recipe(_build, _DEFAULTS | {"key": None})}
