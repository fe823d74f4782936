"""Bayesian optimisation as a part: a bounded `archive`, a Gaussian `process` on it, and the `acquisition`.

All of it is in float32, whatever the search's precision: it decides where to look, and never the last digits.
"""
