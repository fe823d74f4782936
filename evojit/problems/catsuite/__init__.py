"""The 32 problems of the CatMADS benchmark (Audet, Diouane, Hallé-Hannan, Le Digabel and Tribes 2025).

Where the paper and the authors' code disagree, these are the definitions that reproduce their published
evaluations. docs/reference/problems.md lists the differences.
"""

from evojit.problems.catsuite.catalogue import RECIPES

__all__ = ["RECIPES"]
