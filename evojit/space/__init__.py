"""Variables, and the way from a pytree of them to flat vectors and back."""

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
