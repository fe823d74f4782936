"""Black-box optimisation over continuous, integer and categorical variables, in JAX."""

from evojit import problems
from evojit.space import Categorical, Integer, Ordinal, Real, labels, space_like
from evojit.strategies.base import Best, Strategy

__version__ = "0.1.0"

__all__ = [
    "Best",
    "Categorical",
    "Integer",
    "Ordinal",
    "Real",
    "Strategy",
    "labels",
    "problems",
    "space_like",
]
