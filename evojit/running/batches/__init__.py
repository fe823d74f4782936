"""`minimize` for a traced objective: a *batch* of independent runs, advanced on the devices.

The modules here share these terms.

- The *pool* (`pool.py`) holds all runs in the host's memory. Each run is packed into *rows*, one vector for
  each dtype (see `_jax/packing.py`).
- A *chunk* is as many runs as the devices advance in one call of a program (`devices.py`). Such a program has
  two arguments: `shared` is the same for all runs, and `own` has an entry for each run.
- The *plan* (`planning.py`) chooses the devices, the size of a chunk, and how the programs are compiled.
- A *segment* is a stretch of generations after which the unfinished runs are regrouped into new chunks.
  `segments.py` has the programs that advance a chunk, and `traced.py` has the loop that calls them.
- A *job* (`job.py`) is a call of `minimize` with its strategy built.
- A run's *score* is taken at each *mark* of its schedule (see `running/scores.py` and `running/schedule.py`).

`driver.py` is the entry point.
"""
