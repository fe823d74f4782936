"""Benchmark problems: those of the CatCMA papers, the Cat-Suite, some with fronts, and a generator."""

from evojit.problems.problem import Problem
from evojit.problems.registry import get, names, options

__all__ = ["Problem", "get", "names", "options"]
