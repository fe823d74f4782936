"""The search on the host, behind `Optimizer`, `minimize(jit=False)` and the Optuna sampler.

Here the objective is not traced, so the loop of ask, evaluate and tell runs in Python, one trial at a time.
Only the strategy's own functions are compiled (`programs`).

- A `TrialStore` holds the table of trials, and shares it with other processes through a journal.
- A `RunHistory` holds one run's trials as the strategy needs them: as events, in the sign that is minimised.
- A `Searcher` reads a history, and proposes the next point.
- A `Loop` joins these for all runs of a call. The user drives it through `Optimizer`, and `minimize` through
  `driver`, which also has the objective evaluated.

A trial is *pending* from when it is asked for until it is *told* its outcome or withdrawn. An *earlier* trial
comes from another search, as by `warm_start=`, and spends no budget. A run's *own* trials are all the others.
"""
