"""The search on the host, behind `Optimizer`, `minimize(jit=False)` and the Optuna sampler.

A `TrialStore` holds the table of trials and shares it through a journal. A `RunHistory` is one run's trials
in numbers, and a `Searcher` turns those into the next point. `Loop` joins them.
"""
