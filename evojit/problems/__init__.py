"""Benchmark problems: those of the CatCMA and CatMADS papers, smooth and rugged ones, fronts, a generator."""

from evojit.problems.problem import Problem
from evojit.problems.registry import get, names, options

__all__ = ["Problem", "get", "names", "options"]
