"""The results of an experiment, arranged by the label of the problem and then of the strategy.

A pickled `Comparison` names this module, so the class may not move.
"""

from collections.abc import Iterator, Mapping, Sequence

from evojit.experiments.cell import Cell, CellResult


class Comparison(Mapping[str, dict[str, CellResult]]):
    """The results of `compare`, as a read-only dict by the label of the problem and then of the strategy.

    `comparison[problem][strategy]` has the results of one strategy on one problem. Like a `Result`, it has
    `best_value`, `history` and the other arrays as attributes, but it has no `state`. The arrays are NumPy's,
    with a leading axis of runs. `best_params` is a flat dict whose keys are the names of the variables in
    `Result.trials`.

    Printing a comparison shows the same table as `evojit run`. `evojit.plots.convergence` and the other plots
    of whole runs accept it.
    """

    def __init__(self, by_labels: dict[str, dict[str, CellResult]], table: str) -> None:
        self._by_labels = by_labels
        self._table = table

    def __getitem__(self, problem: str) -> dict[str, CellResult]:
        if problem not in self._by_labels:
            raise KeyError(f"no problem has the label {problem!r}; the labels are {list(self)}")
        return self._by_labels[problem]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_labels)

    def __len__(self) -> int:
        return len(self._by_labels)

    def __repr__(self) -> str:
        return self._table


def by_labels(finished: Sequence[tuple[Cell, CellResult]]) -> dict[str, dict[str, CellResult]]:
    """Arrange the results by the label of the problem, and then by that of the strategy."""
    results: dict[str, dict[str, CellResult]] = {}
    for cell, result in finished:
        results.setdefault(cell.problem_label, {})[cell.strategy_label] = result
    return results
