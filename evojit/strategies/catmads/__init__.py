"""CatMADS: mesh adaptive direct search for categorical, integer and continuous variables."""

from evojit.strategies.catmads.assembly import catmads

__all__ = ["catmads"]
