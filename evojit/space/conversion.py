"""`labels`, which turns params into plain Python values, and `space_like`, which turns them into a space."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from evojit.space.choices import Selector, without_inactive_branches
from evojit.space.label_keys import copy_of_label
from evojit.space.layout import Layout, Params, Space, named_variables
from evojit.space.permutation import Permutation
from evojit.space.simplex import Simplex
from evojit.space.variables import Categorical, Ordinal, Real, Variable, is_continuous, nearest_values


def labels(space: Space, params: Params) -> Any:
    """Convert one point from arrays to plain Python values, with labels in place of category indices.

    - A scalar variable becomes a float, an int or a label.
    - An array variable becomes a list of those, nested if it has several axes.
    - A `Simplex` whose parts have labels becomes a dict from label to share.
    - A `Choice` keeps only its chosen branch.

    >>> import evojit
    >>> evojit.labels({"act": evojit.Categorical(["relu", "tanh"])}, {"act": 1})
    {'act': 'tanh'}

    Args:
        space: the search space.
        params: one point, in the form that a traced objective gets. It has the structure of the space, with
            an array or a number for each variable.

    Raises:
        ValueError: if `params` has another structure or shape than the space, as a batch of points does, or
            holds an index that its variable lacks.
    """
    variables, treedef = named_variables(space)
    try:
        leaves = treedef.flatten_up_to(params)
    except (TypeError, ValueError) as error:
        raise ValueError(f"params does not have the structure of the space: {error}") from None
    plain_leaves = [
        _plain_leaf_of_one_point(name, variable, np.asarray(leaf))
        for (name, variable), leaf in zip(variables.items(), leaves, strict=True)
    ]
    expanded_space = treedef.unflatten(variables.values())
    return without_inactive_branches(expanded_space, treedef.unflatten(plain_leaves))


def labelled_points(layout: Layout, leaves: list[np.ndarray]) -> list[Any]:
    """Return the `labels` of each of several points, whose leaves have a leading axis."""
    columns = [
        plain_leaf(slot.name, slot.variable, leaf) for slot, leaf in zip(layout.slots, leaves, strict=True)
    ]
    points = [layout.treedef.unflatten(row) for row in zip(*columns, strict=True)]
    has_choices = any(isinstance(slot.variable, Selector) for slot in layout.slots)
    return [without_inactive_branches(layout.space, point) for point in points] if has_choices else points


def space_like(params: Params, low: ArrayLike | None = None, high: ArrayLike | None = None) -> Space:
    """Return a space with a `Real` of the same shape for each array in a pytree, such as a Flax model's.

    To start the search from `params`, pass them as `mean=` too. A None in the pytree, as in a filtered
    Equinox model, stays None.

    >>> import evojit, numpy as np
    >>> evojit.space_like({"kernel": np.zeros((2, 3))})
    {'kernel': Real(shape=(2, 3))}

    Args:
        params: a pytree of arrays or numbers. Only their shapes are used.
        low, high: the bounds of every `Real`. By default both sides are open.
    """
    return jax.tree.map(lambda leaf: Real(low, high, shape=np.shape(leaf)), params)


def _plain_leaf_of_one_point(name: str, variable: Variable, leaf: np.ndarray) -> Any:
    """Return the `plain_leaf` of a leaf, and raise unless it has exactly the variable's shape."""
    if leaf.shape == variable.shape:
        return plain_leaf(name, variable, leaf)
    n_leading_axes = leaf.ndim - len(variable.shape)
    is_batch = n_leading_axes > 0 and leaf.shape[n_leading_axes:] == variable.shape
    if isinstance(variable, Simplex | Permutation) and not is_batch:
        elements = "shares" if isinstance(variable, Simplex) else "indices"
        raise ValueError(
            f"{name} = {variable} takes a vector of {variable.size} {elements}, "
            f"but got {leaf.tolist()!r:.200}"
        )
    message = f"labels takes one point: {name} has shape {variable.shape}, but got shape {leaf.shape}"
    if is_batch:
        message += "; pick one from a batch with jax.tree.map(lambda leaf: leaf[i], params)"
    raise ValueError(message)


def plain_leaf(name: str, variable: Variable, leaf: np.ndarray) -> Any:
    """Convert a variable's leaf, which may have leading axes, to Python values in nested lists.

    A label that is a list, a dict or a set is returned as a copy, which the caller may change.
    """
    if isinstance(variable, Simplex):
        return variable.labelled(leaf)
    if isinstance(variable, Categorical):
        return _labels_at(name, variable, leaf)
    # A float32 leaf holds only a rounding of a grid's value or of a constant. Users get the exact number.
    if isinstance(variable, Real | Ordinal) and not is_continuous(variable):
        return nearest_values(variable, leaf).tolist()
    if isinstance(variable, Real):
        return np.where(variable.low == variable.high, variable.low, leaf).tolist()
    return leaf.tolist()


def _labels_at(name: str, variable: Categorical, indices: np.ndarray) -> Any:
    """Check some category indices, and return their labels. Without labels, return the indices as lists."""
    are_integers = indices.dtype.kind in "iu"
    if isinstance(variable, Permutation):
        if not are_integers or (np.sort(indices) != np.arange(variable.size)).any():
            raise ValueError(f"{indices.tolist()!r} is no order of the indices of {name} = {variable}")
    elif not are_integers or ((indices < 0) | (indices >= variable.count)).any():
        raise ValueError(f"{indices.tolist()!r} is no category index of {name} = {variable}")
    choices = variable.choices
    if choices is None:
        return indices.tolist()
    return jax.tree.map(lambda index: copy_of_label(choices[index]), indices.tolist())
