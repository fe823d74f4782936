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
- whether each constraint is active at the optimum, is slack there, or forms a thin band with its neighbour.
"""

import functools
import itertools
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
_OTHER_BASINS = 5  # The shape "basins" has so many local minima beside the global one.
# So many combinations of categories have a cost and an optimum of their own. Any further ones share these.
_COMBINATIONS = 128


class GeneratedInstance(NamedTuple):
    """What a key decides, for n reals and integers.

    A table by category is indexed by the cyclic distance from the best category. So entry 0 belongs to the
    best category, and its cost and its move are 0.
    """

    optimum: jax.Array  # (n,) u at the optimum
    best: jax.Array  # (n_categorical,) the categories at the optimum
    matters: jax.Array  # (n_categorical,) 1 for a variable that has any effect, and else 0
    costs: jax.Array  # (n_categorical, n_categories) what each category adds to the offset
    moves: jax.Array  # (n_categorical, n_categories, n) how each category moves the centre
    joint_costs: jax.Array  # (_COMBINATIONS,) what each combination adds on top of that
    joint_moves: jax.Array  # (_COMBINATIONS, n)
    shapes: jax.Array  # (n_categories,) an index into SHAPES for each category of the first variable
    mirrors: jax.Array  # (3, n) H is the product of the reflections along these; a zero row reflects nothing
    stretch: jax.Array  # (n,) the factor of each axis
    basins: jax.Array  # (_OTHER_BASINS, n + 1) the centre of each other basin, and then its least value
    normals: jax.Array  # (n_constraints, n) g_k = normal . d + bend |d|^2 - slack, where d = u - optimum
    bends: jax.Array  # (n_constraints,)
    slacks: jax.Array  # (n_constraints,)
    multipliers: jax.Array  # (n_constraints,) lambda


def draw(
    key: jax.Array,
    n_continuous: int,
    n_integer: int,
    n_categorical: int,
    n_categories: int,
    n_constraints: int,
) -> GeneratedInstance:
    """Return the instance of a key.

    Each draw takes the key's next stream, so the order of the draws is part of the problem's definition. A
    uniform number that is compared with a constant p makes a choice with the probability p.
    """
    n = n_continuous + n_integer
    streams = itertools.count()

    def uniform(*shape: int) -> jax.Array:
        words = random.bits(key, math.prod(shape), next(streams))
        return random.uniform(words).reshape(shape).astype(float_dtype())

    def signed(*shape: int) -> jax.Array:
        return 2 * uniform(*shape) - 1

    # Seven uniform numbers set the character of the instance, and one the role of each categorical variable.
    character = uniform(7)
    roles = uniform(n_categorical)
    for_shape, for_shape_changes, for_rotation, for_condition, for_joint, for_moves, for_costs = character

    unrounded = 4 * signed(n)
    optimum = jnp.where(np.arange(n) < n_continuous, unrounded, unrounded.round())
    matters = (roles > 0.15).astype(float_dtype())
    cost_scale = 0.3 * 30**for_costs
    all_moves = (3 * for_moves) * signed(n_categorical, n_categories, n)
    moves = all_moves * (roles > 0.5)[:, None, None] / math.sqrt(max(n_categorical, 1))
    is_not_best = np.arange(n_categories) > 0
    is_not_best_joint = np.arange(_COMBINATIONS) > 0
    has_own_shape = is_not_best & (for_shape_changes < 0.3) & (matters[:1].sum() > 0)
    for_shapes = jnp.where(has_own_shape, uniform(n_categories), for_shape)

    kinds = uniform(n_constraints)
    normals = signed(n_constraints, n)
    bends = 0.15 * signed(n_constraints)
    is_active = kinds < 0.7
    slacks = jnp.where(is_active, 0.0, 3 * uniform(n_constraints))
    # An odd constraint may be the opposite of the one before it with some slack, which leaves a thin band.
    is_band = (np.arange(n_constraints) % 2 == 1) & (jnp.roll(kinds, 1) < 0.3)

    best = (uniform(n_categorical) * n_categories).astype(jnp.int32)
    costs = cost_scale * (0.1 + uniform(n_categorical, n_categories)) * matters[:, None] * is_not_best[None]
    moves *= is_not_best[None, :, None]
    joint_costs = cost_scale * uniform(_COMBINATIONS) * 2 * ((for_joint < 0.4) & is_not_best_joint)
    joint_moves = 2 * for_moves * signed(_COMBINATIONS, n) * ((for_joint < 0.25) & is_not_best_joint)[:, None]

    shapes = (for_shapes * len(SHAPES)).astype(jnp.int32)
    mirrors = signed(3, n) * (for_rotation < 0.65)
    stretch = (30**for_condition) ** (uniform(n) - 0.3)
    basin_centres = 4 * signed(_OTHER_BASINS, n) - optimum[None]
    basin_values = 0.5 + 4 * uniform(_OTHER_BASINS, 1)
    return GeneratedInstance(
        optimum=optimum,
        best=best,
        matters=matters,
        costs=costs,
        moves=moves,
        joint_costs=joint_costs,
        joint_moves=joint_moves,
        shapes=shapes,
        mirrors=mirrors,
        stretch=stretch,
        basins=jnp.concatenate([basin_centres, basin_values], 1),
        normals=jnp.where(is_band[:, None], -jnp.roll(normals, 1, 0), normals),
        bends=jnp.where(is_band, -jnp.roll(bends, 1), bends),
        slacks=jnp.where(is_band, 0.3 * 0.01 ** uniform(n_constraints), slacks),
        multipliers=jnp.where(is_active & ~is_band, 3 * uniform(n_constraints), 0.0),
    )


def random_mixed(c: jax.Array, z: jax.Array, x: jax.Array, instance: GeneratedInstance) -> Any:
    """Return f = shape_c(H (u - centre_c)) + offset_c - sum_k lambda_k g_k; with constraints, (f, g)."""
    n_categorical, n_categories = instance.costs.shape
    u = jnp.concatenate([x, z])
    # These index the tables. A variable that does not matter counts as being in its best category.
    entries = (c - instance.best) % n_categories * instance.matters.astype(jnp.int32)
    # Only the best combination has the number 0. The others are read as digits, modulo the remaining numbers.
    place_values = np.array([pow(n_categories, j, _COMBINATIONS - 1) for j in range(n_categorical)], np.int32)
    combination = jnp.where(entries.any(), 1 + jnp.sum(entries * place_values) % (_COMBINATIONS - 1), 0)

    move = instance.moves[np.arange(n_categorical), entries].sum(0) + instance.joint_moves[combination]
    offset = instance.costs[np.arange(n_categorical), entries].sum() + instance.joint_costs[combination]
    shape_values = _shape_values(instance, u - instance.optimum - move)
    first_entry = entries[:1].sum()  # This is 0 if there is no categorical variable.
    value = shape_values[instance.shapes[first_entry]] + offset
    if not instance.slacks.size:
        return value
    d = u - instance.optimum
    g = jnp.sum(instance.normals * d[None], 1) + instance.bends * jnp.sum(d**2) - instance.slacks
    return value - jnp.sum(instance.multipliers * g), g


def _shape_values(instance: GeneratedInstance, d: jax.Array) -> jax.Array:
    """Return the value of each of SHAPES at the displacement d from its centre."""
    y = d  # This becomes H d.
    for mirror in instance.mirrors:
        y -= 2 * mirror * jnp.sum(mirror * y) / jnp.maximum(jnp.sum(mirror**2), 1e-9)
    stretched = instance.stretch * y
    bent = 1 + 0.4 * y
    ellipsoid = jnp.sum(stretched**2)
    other_basins = instance.basins[:, -1] + 0.5 * jnp.sum((d[None] - instance.basins[:, :-1]) ** 2, 1)
    valley = jnp.sum(20 * (bent[1:] - bent[:-1] ** 2) ** 2) + jnp.sum((bent - 1) ** 2)
    n_sharp_axes = (y.size + 2) // 3
    ridge = jnp.sum(y**2) + 3 * jnp.abs(stretched[:n_sharp_axes]).sum()
    ripples = jnp.sum(y**2 + 3 * jnp.sin(1.5 * y) ** 2)
    basins = jnp.minimum(jnp.sum(y**2), other_basins.min())
    plateau = -20 * jnp.expm1(-ellipsoid / (8 * max(y.size, 1)))
    return jnp.stack([ellipsoid, valley, ridge, ripples, basins, plateau])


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
    space: dict[str, Any] = {}
    if n_continuous:
        space["x"] = Real(-_BOUND, _BOUND, shape=n_continuous)
    if n_integer:
        space["z"] = Integer(-_BOUND, _BOUND, shape=n_integer)
    if n_categorical:
        space["c"] = Categorical(n_categories, shape=n_categorical)
    formula = functools.partial(random_mixed, instance=instance)
    return from_formula(name, space, formula, best_known=0.0, n_constraints=n_constraints)


_DEFAULTS = {"n_continuous": 4, "n_integer": 2, "n_categorical": 2, "n_categories": 5, "n_constraints": 0}
RECIPES = {"random_mixed": Recipe(_build, _DEFAULTS | {"key": None})}
