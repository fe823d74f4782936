"""Calling a traced training, with clear errors for what it returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.batching import varying_as, varying_together
from evojit._jax.random import fold_in
from evojit.running.objective import checked_outcome, explaining_tracers
from evojit.running.stages.python_trial import checked_pair
from evojit.running.stages.training import Staged
from evojit.space import Params

Leaves = list[jax.Array]  # of a point. Inside a program of `minimize` they have no names.


class TracedTraining(NamedTuple):
    """A `Staged` whose values are to be minimised.

    Below, `data` is empty or holds the run's slice of `per_run`, and `key` is the trial's or None.
    """

    staged: Staged
    treedef: Any  # of the user's points
    n_constraints: int
    is_stochastic: bool
    is_maximised: bool = False

    @property
    def stages(self) -> int:
        """Those of a whole training."""
        return self.staged.stages

    def begin(self, point: Leaves, data: tuple[Any, ...], key: jax.Array | None) -> Any:
        """The first carry. A Python number in it gets the dtype that it has after a stage, as in `scan`."""
        with explaining_tracers("begin"):
            carry = self.staged.begin(self.treedef.unflatten(point), *data, *_key_of(key, 0))
        arrays = jax.tree.map_with_path(_as_array, carry)
        if not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(arrays)):
            return arrays
        later, _ = jax.eval_shape(self._stage, point, arrays, 1, data, key)
        _check_structure(arrays, later)
        return jax.tree.map(_promoted, arrays, later)

    def advance(
        self, point: Leaves, carry: Any, stage: Any, data: tuple[Any, ...], key: jax.Array | None
    ) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        """The carry after a stage, which counts from 1, with its value and its constraints."""
        later, outcome = self._stage(point, carry, stage, data, key)
        _check_structure(carry, later)
        return jax.tree.map_with_path(_checked_leaf, carry, later), outcome

    def as_objective(self, params: Params, *others: Any) -> Any:
        """The whole training as a plain objective, by which its program and its work are known."""
        point = jax.tree.leaves(params)
        data, key = (others[:-1], others[-1]) if self.is_stochastic else (others, None)

        def next_stage(carry: Any, stage: jax.Array) -> Any:
            return varying_together(self.advance(point, carry, stage, data, key), carry)

        fresh = self.begin(point, data, key)
        first = varying_together(fresh, varying_as(lambda: next_stage(fresh, jnp.int32(1))))
        stages = jnp.arange(1, self.stages + 1, dtype=jnp.int32)
        _, (values, constraints) = jax.lax.scan(next_stage, first, stages)
        return (values[-1], constraints[-1]) if self.n_constraints else values[-1]

    def carry_shapes(self, point: Any, data: tuple[Any, ...]) -> Any:
        """The shapes and dtypes of a carry, from a point and data or from their shapes."""

        def first_carry(point: Leaves, data: tuple[Any, ...]) -> Any:
            some_key = jax.random.key(0, impl="threefry2x32") if self.is_stochastic else None
            return self.begin(point, data, some_key)

        shapes, shapes_again = jax.eval_shape(
            lambda *both: (first_carry(*both), first_carry(*both)), point, data
        )
        structure: Any = jax.tree.structure(shapes)
        if structure != jax.tree.structure(shapes_again):
            raise TypeError(
                "begin gives its carry new static parts in each call, such as the `tx` of a Flax TrainState, "
                "but all trials must share them. Make those outside begin, with optax.inject_hyperparams for "
                "traced settings, or keep only the weights and the optimiser's state in the carry"
            )
        return shapes

    def _stage(
        self, point: Leaves, carry: Any, stage: Any, data: tuple[Any, ...], key: jax.Array | None
    ) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        assert self.staged.advance is not None
        with explaining_tracers("advance"):
            returned = self.staged.advance(self.treedef.unflatten(point), carry, *data, *_key_of(key, stage))
        later, outcome = checked_pair(returned)
        value, constraints = checked_outcome(outcome, self.n_constraints, jnp)
        return jax.tree.map_with_path(_as_array, later), (-value if self.is_maximised else value, constraints)


def _key_of(key: jax.Array | None, stage: Any) -> tuple[jax.Array, ...]:
    """The last argument, if there is one. The beginning is stage 0."""
    return () if key is None else (fold_in(key, jnp.asarray(stage).astype(jnp.uint32)),)


def _as_array(path: Any, leaf: Any) -> jax.Array:
    try:
        return leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(
            f"a traced carry is a pytree of arrays, but carry{jax.tree_util.keystr(path)} is {leaf!r:.100}; "
            "with minimize(..., jit=False) it can be anything"
        ) from None


def _promoted(leaf: jax.Array, later: jax.ShapeDtypeStruct) -> jax.Array:
    return leaf.astype(jnp.result_type(leaf, later.dtype)) if jax.typeof(leaf).weak_type else leaf


def _check_structure(carry: Any, later: Any) -> None:
    before: Any = jax.tree.structure(carry)
    after = jax.tree.structure(later)
    if before != after:
        raise ValueError(
            f"the carry must keep its structure and shapes, but advance got {before} and returned {after}"
        )


def _checked_leaf(path: Any, leaf: jax.Array, later: jax.Array) -> jax.Array:
    """A leaf of the later carry, in the dtype of the earlier one if it is a Python number."""
    promoted = _promoted(later, jax.ShapeDtypeStruct(leaf.shape, leaf.dtype))
    if (promoted.shape, promoted.dtype) != (leaf.shape, leaf.dtype):
        name = f"carry{jax.tree_util.keystr(path)}"
        raise ValueError(
            f"the carry must keep its shapes and dtypes, but advance changes {name} "
            f"from {leaf.dtype} of shape {leaf.shape} to {later.dtype} of shape {later.shape}"
        )
    return promoted
