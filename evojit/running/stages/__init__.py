"""Trainings in stages, of which the poor ones are stopped early.

- `training` is `Staged`, which users make.
- `halving` is the one rule for stopping. From the learning curves so far it makes a `Rung` for each of a few
  stages.
- `python_trial` takes one trial of a Python training through its stages, wherever that is evaluated. The
  search around it is the loop of `running/host`.
- `traced` calls a traced training, and `lanes` is the whole search on one, as a pure function.
"""
