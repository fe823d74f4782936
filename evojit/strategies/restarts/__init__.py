"""Kernels that run another kernel in *episodes*. An episode is one run of that kernel, from `init` on.

- `wrapper` has `with_restarts`, and the bookkeeping of episodes that the explorer shares.
- `explorer` is the engine of `auto` for a large budget. `mutation` draws the points of its climbs.
- `episodes` remembers the finished episodes, and chooses where the next one starts.
"""
