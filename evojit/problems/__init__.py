"""Benchmark problems: the functions of the three CatCMA papers, and the 32 Cat-Suite problems."""

from evojit.problems.problem import Problem
from evojit.problems.registry import get, names, options

__all__ = ["Problem", "get", "names", "options"]
