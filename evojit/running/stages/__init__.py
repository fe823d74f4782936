"""Trainings in stages, of which the poor ones are stopped early.

- `training` defines `Staged`, the class in which users describe a training.
- `halving` decides which trials are stopped. From the learning curves so far, it computes a `Rung` for each
  stage at which trials are compared.
- `python_trial` takes one trial of a Python training through its stages, wherever that trial is evaluated.
  The search around it is the loop in `running/host`.
- `traced` calls the functions of a traced training, and checks what they return.
- `lanes` is the whole search on a traced training, as a pure function.
"""
