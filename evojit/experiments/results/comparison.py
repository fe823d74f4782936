"""What `compare` returns."""

from collections.abc import Iterator, Mapping

from evojit.experiments.cell import Outcome


class Comparison(Mapping[str, dict[str, Outcome]]):
    """What `compare` returns. It prints as the table of `evojit run`, and `evojit.plots` takes it.

    `comparison[problem][strategy]` is a cell, by its labels. It has the arrays of a `Result` but its state,
    in NumPy and with a leading axis of runs. Its `best_params` is a flat dict, with the names that the
    variables have in `Result.trials`.
    """

    def __init__(self, by_labels: dict[str, dict[str, Outcome]], table: str) -> None:
        self._by_labels = by_labels
        self._table = table

    def __getitem__(self, problem: str) -> dict[str, Outcome]:
        if problem not in self._by_labels:
            raise KeyError(f"no problem has the label {problem!r}; the labels are {list(self)}")
        return self._by_labels[problem]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_labels)

    def __len__(self) -> int:
        return len(self._by_labels)

    def __repr__(self) -> str:
        return self._table
