"""The evolution strategies.

- `catcma`, `catcmawm` and `icatcma` each follow their paper. The arithmetic is in `evojit.distributions`.
- `records` has the settings and the state that they share, `settings` checks their arguments, and `family`
  makes their two steps into a `Kernel`.
- `selection` ranks a population, by a `lagrangian` if there are constraints. `stopping` ends a search.
- `injection` takes in points from elsewhere, and `branching` handles a Choice.
- `learning_rates`, `centred`, `mirrored` and `two_point` are for noisy objectives.
"""
