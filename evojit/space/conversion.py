"""Between a user's own values and spaces: labels for a point, a space for a pytree of parameters."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from evojit.space.choices import Selector, chosen_alone
from evojit.space.containers import copied
from evojit.space.layout import Layout, Params, Space, named_variables
from evojit.space.permutation import Permutation
from evojit.space.simplex import Simplex
from evojit.space.variables import Categorical, Ordinal, Real, Variable, is_continuous, nearest_values


def labels(space: Space, params: Params) -> Any:
    """One point as plain Python values, with labels in place of category indices.

    A scalar leaf becomes a float, an int or a label, and an array leaf a (nested) list of them. A `Simplex`
    with labels becomes a dict. Of a `Choice` only the chosen branch is left.

    >>> import evojit
    >>> evojit.labels({"act": evojit.Categorical(["relu", "tanh"])}, {"act": 1})
    {'act': 'tanh'}
    """
    variables, treedef = named_variables(space)
    try:
        leaves = treedef.flatten_up_to(params)
    except (TypeError, ValueError) as error:
        raise ValueError(f"params does not have the structure of the space: {error}") from None
    named = zip(variables.items(), leaves, strict=True)
    plain = [_one_point(name, variable, np.asarray(leaf)) for (name, variable), leaf in named]
    return chosen_alone(treedef.unflatten(variables.values()), treedef.unflatten(plain))


def labelled_points(layout: Layout, leaves: list[np.ndarray]) -> list[Any]:
    """`labels` of each point along a leading axis."""
    columns = [
        plain_leaf(slot.name, slot.variable, leaf) for slot, leaf in zip(layout.slots, leaves, strict=True)
    ]
    points = [layout.treedef.unflatten(row) for row in zip(*columns, strict=True)]
    has_choices = any(isinstance(slot.variable, Selector) for slot in layout.slots)
    return [chosen_alone(layout.space, point) for point in points] if has_choices else points


def space_like(params: Params, low: ArrayLike | None = None, high: ArrayLike | None = None) -> Space:
    """A space with a `Real` of the same shape for each leaf of `params`, such as a Flax model's.

    Pass the same `params` as `mean=` to start from them. A None, as in a filtered Equinox model, stays None.

    >>> import evojit, numpy as np
    >>> evojit.space_like({"kernel": np.zeros((2, 3))})
    {'kernel': Real(shape=(2, 3))}
    """
    return jax.tree.map(lambda leaf: Real(low, high, shape=np.shape(leaf)), params)


def _one_point(name: str, variable: Variable, leaf: np.ndarray) -> Any:
    if leaf.shape != variable.shape:
        raise ValueError(
            f"labels takes one point: {name} has shape {variable.shape}, but got shape {leaf.shape}; "
            "pick one from a batch with jax.tree.map(lambda leaf: leaf[i], params)"
        )
    return plain_leaf(name, variable, leaf)


def plain_leaf(name: str, variable: Variable, leaf: np.ndarray) -> Any:
    """A variable's values, which may have leading axes, as Python values in nested lists.

    A label that is a list, a dict or a set is a copy, which its receiver may change.
    """
    if isinstance(variable, Simplex):
        return variable.labelled(leaf)
    if isinstance(variable, Real | Ordinal) and not is_continuous(variable):
        return nearest_values(variable, leaf).tolist()  # the number that was meant, not its rounding
    if isinstance(variable, Real):
        return np.where(variable.low == variable.high, variable.low, leaf).tolist()
    if not isinstance(variable, Categorical):
        return leaf.tolist()
    if isinstance(variable, Permutation):
        if leaf.dtype.kind not in "iu" or (np.sort(leaf) != np.arange(variable.size)).any():
            raise ValueError(f"{leaf.tolist()!r} is no order of the indices of {name} = {variable}")
    elif leaf.dtype.kind not in "iu" or ((leaf < 0) | (leaf >= variable.count)).any():
        raise ValueError(f"{leaf.tolist()!r} is no category index of {name} = {variable}")
    choices = variable.choices
    if choices is None:
        return leaf.tolist()
    return jax.tree.map(lambda index: copied(choices[index]), leaf.tolist())
