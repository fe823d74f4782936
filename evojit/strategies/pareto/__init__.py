"""Several objectives: the `hypervolume`, the `archive` of a front, and the searches `como` and `sweep`."""
