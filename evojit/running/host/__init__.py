"""The one loop on the host, behind `Optimizer`, `minimize(jit=False)` and the Optuna sampler.

A `Ledger` holds what was asked and told, and a `Searcher` turns that into the next point. The strategy's
state is never stored: any process gets it by replaying the ledger. `Loop` joins the two to a journal.
"""
