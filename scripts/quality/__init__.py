"""Measurements of how well the searches optimise, and the reproduction of the papers."""
