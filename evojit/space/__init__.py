"""The variables of a search space, and the mapping between a pytree of them and flat vectors.

The central modules are `variables`, with the classes that users write, and `layout`, which flattens those for
a kernel and defines the terms that the other modules use.
"""

from evojit._jax.precision import float_dtype
from evojit.space.choices import Choice
from evojit.space.conversion import labels, space_like
from evojit.space.layout import Layout, Params, Point, Space
from evojit.space.permutation import Permutation
from evojit.space.simplex import Simplex
from evojit.space.start import Start, default_start, resolve_start
from evojit.space.variables import Categorical, Integer, Ordinal, Real

__all__ = [
    "Categorical",
    "Choice",
    "Integer",
    "Layout",
    "Ordinal",
    "Params",
    "Permutation",
    "Point",
    "Real",
    "Simplex",
    "Space",
    "Start",
    "default_start",
    "float_dtype",
    "labels",
    "resolve_start",
    "space_like",
]
