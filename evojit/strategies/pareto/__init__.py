"""Searches for several objectives, and their shared parts.

`como` and `sweep` are the searches. Both keep their best points in an `archive`, whose values are the
*front*, and both look for more points in the `gaps` of that front. `hypervolume` measures a front.
"""
