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

# Inside a program of `minimize`, a point is a list of leaves without names.
PointLeaves = list[jax.Array]


class TracedTraining(NamedTuple):
    """A traceable `Staged`, whose methods check what it returns and give values that are to be minimised.

    In the methods, `data` is `()` or a tuple of the run's slice of `per_run`. `key` is the trial's key, or
    None if the training is not stochastic.
    """

    staged: Staged
    treedef: Any  # This is the structure in which the user's functions expect a point.
    n_constraints: int
    is_stochastic: bool
    is_maximised: bool = False

    @property
    def stages(self) -> int:
        """The number of stages in a whole training."""
        return self.staged.stages

    def begin(self, point: PointLeaves, data: tuple[Any, ...], key: jax.Array | None) -> Any:
        """Return a trial's first carry.

        As in `lax.scan`, a weakly typed leaf, such as a Python number, gets the dtype that a stage gives it.
        """
        with explaining_tracers("begin"):
            carry = self.staged.begin(self.treedef.unflatten(point), *data, *_key_of(key, 0))
        arrays = jax.tree.map_with_path(_as_array, carry)
        if not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(arrays)):
            return arrays
        later, _ = jax.eval_shape(self._stage, point, arrays, 1, data, key)
        _check_structure(arrays, later)
        return jax.tree.map(_promoted, arrays, later)

    def advance(
        self, point: PointLeaves, carry: Any, stage: Any, data: tuple[Any, ...], key: jax.Array | None
    ) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        """Train for one stage, and return `(carry, (value, constraints))`. Stages are numbered from 1."""
        later, outcome = self._stage(point, carry, stage, data, key)
        _check_structure(carry, later)
        return jax.tree.map_with_path(_checked_leaf, carry, later), outcome

    def as_objective(self, params: Params, *others: Any) -> Any:
        """Run a whole training as a plain objective.

        The search does not evaluate this. It is traced to get the training's fingerprint and its cost.
        """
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
        """Return the shapes and dtypes of a carry. `point` and `data` may be arrays or only their shapes."""

        def first_carry(point: PointLeaves, data: tuple[Any, ...]) -> Any:
            some_key = jax.random.key(0, impl="threefry2x32") if self.is_stochastic else None
            return self.begin(point, data, some_key)

        def two_carries(point: PointLeaves, data: tuple[Any, ...]) -> tuple[Any, Any]:
            return first_carry(point, data), first_carry(point, data)

        # Calling `begin` twice shows whether the static parts of its carry are the same in every trial.
        shapes, shapes_again = jax.eval_shape(two_carries, point, data)
        structure: Any = jax.tree.structure(shapes)
        if structure != jax.tree.structure(shapes_again):
            raise TypeError(
                "begin gives its carry new static parts in each call, such as the `tx` of a Flax TrainState, "
                "but all trials must share them. Make those outside begin, with optax.inject_hyperparams for "
                "traced settings, or keep only the weights and the optimiser's state in the carry"
            )
        return shapes

    def _stage(
        self, point: PointLeaves, carry: Any, stage: Any, data: tuple[Any, ...], key: jax.Array | None
    ) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        """Call the user's `advance`, without comparing the new carry with the old one."""
        assert self.staged.advance is not None
        with explaining_tracers("advance"):
            returned = self.staged.advance(self.treedef.unflatten(point), carry, *data, *_key_of(key, stage))
        later, outcome = checked_pair(returned)
        value, constraints = checked_outcome(outcome, self.n_constraints, jnp)
        arrays = jax.tree.map_with_path(_as_array, later)
        minimised = -value if self.is_maximised else value
        return arrays, (minimised, constraints)


def _key_of(key: jax.Array | None, stage: Any) -> tuple[jax.Array, ...]:
    """Return the key of a stage as a tuple of arguments, which is empty without a key. `begin` is stage 0."""
    return () if key is None else (fold_in(key, jnp.asarray(stage).astype(jnp.uint32)),)


def _as_array(path: Any, leaf: Any) -> jax.Array:
    try:
        return leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(
            f"a traced carry is a pytree of arrays, but carry{jax.tree_util.keystr(path)} is {leaf!r:.100}; "
            "with minimize(..., jit=False) it can be anything"
        ) from None


def _promoted(leaf: jax.Array, other: jax.ShapeDtypeStruct) -> jax.Array:
    """Promote a weakly typed leaf with the dtype of `other`. Any other leaf is returned as it is."""
    return leaf.astype(jnp.result_type(leaf, other.dtype)) if jax.typeof(leaf).weak_type else leaf


def _check_structure(carry: Any, later: Any) -> None:
    before: Any = jax.tree.structure(carry)
    after = jax.tree.structure(later)
    if before != after:
        raise ValueError(
            f"the carry must keep its structure and shapes, but advance got {before} and returned {after}"
        )


def _checked_leaf(path: Any, leaf: jax.Array, later: jax.Array) -> jax.Array:
    """Return a leaf of the later carry, promoted if it is weakly typed. Raise unless it matches `leaf`."""
    promoted = _promoted(later, jax.ShapeDtypeStruct(leaf.shape, leaf.dtype))
    if (promoted.shape, promoted.dtype) != (leaf.shape, leaf.dtype):
        name = f"carry{jax.tree_util.keystr(path)}"
        raise ValueError(
            f"the carry must keep its shapes and dtypes, but advance changes {name} "
            f"from {leaf.dtype} of shape {leaf.shape} to {later.dtype} of shape {later.shape}"
        )
    return promoted
