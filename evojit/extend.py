"""The names with which to write a strategy of your own. docs/guides/extending.md has a whole example."""

from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel, searchable, to_strategy
from evojit.strategies.incumbent import Incumbent, best_of, better_of, no_incumbent

__all__ = [
    "Incumbent",
    "Kernel",
    "Layout",
    "Point",
    "Start",
    "best_of",
    "better_of",
    "no_incumbent",
    "searchable",
    "to_strategy",
]
