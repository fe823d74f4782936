"""Fourteen mixed problems of few variables, on which a search can reach the optimum to many digits.

Ten are written from the formulas in the CatMADS authors' repository, bbopt/CatMADS_prototype (added in commit
896be70, as mended in e8b6f88). Four are classical engineering designs.
"""

from evojit.problems.smooth.catalogue import ENTRIES, RECIPES

__all__ = ["ENTRIES", "RECIPES"]
