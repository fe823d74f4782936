"""Adding the trials of `warm_start=` to a search on the host, which may have some of them already."""

import math
from collections import Counter

from evojit.running.host.history import Outputs, RunHistory
from evojit.running.host.store import TrialStore, outcome_line
from evojit.running.tables.rows import Rows
from evojit.storage.trials import Line

# A point with its outputs, or with None if it has failed, since NaN is not equal to itself.
_Evaluation = tuple[bytes, Outputs | None]


def add_earlier_trials(store: TrialStore, rows: Rows, is_noisy: bool) -> None:
    """Give each run the rows that are not in its journal yet."""
    points = store.codec.encode(rows.params, len(rows.values))
    lines: list[Line] = []
    evaluations = []
    for point, values, constraints, details in zip(
        points, rows.values, rows.constraints, rows.notes, strict=True
    ):
        outcome = outcome_line(values, constraints)
        lines.append({"type": "add", "earlier": True, "params": store.named(point), **outcome, **details})
        evaluations.append(_evaluation(point, store.outputs_of(values.tolist(), constraints.tolist())))

    for run, history in enumerate(store.histories):
        with store.locked():
            if not is_noisy:
                _refuse_changed_values(store, run, evaluations)
            new_rows = _new_rows(history, evaluations)
            numbered = enumerate(new_rows, history.n_trials)
            new_lines = [lines[row] | {"run": run, "trial": trial} for trial, row in numbered]
            if new_lines:
                store.write(new_lines, [points[row] for row in new_rows])


def _evaluation(point: bytes, outputs: Outputs) -> _Evaluation:
    return point, None if math.isnan(outputs[0]) else outputs


def _new_rows(history: RunHistory, evaluations: list[_Evaluation]) -> list[int]:
    """Each trial of the run stands for one row that is the same."""
    unmatched = Counter(_evaluation(told.evaluated, told.outputs) for told in history.told.values())
    new_rows = []
    for row, evaluation in enumerate(evaluations):
        if unmatched[evaluation] > 0:
            unmatched[evaluation] -= 1
        else:
            new_rows.append(row)
    return new_rows


def _refuse_changed_values(store: TrialStore, run: int, evaluations: list[_Evaluation]) -> None:
    """If a user has corrected a value of the table, the wrong one must not silently stay the best."""
    history = store.histories[run]
    points = {point for point, _ in evaluations}
    unchanged = set(evaluations)
    for trial in sorted(history.earlier):
        point, outputs = _evaluation(history.told[trial].evaluated, history.told[trial].outputs)
        if outputs is not None and point in points and (point, outputs) not in unchanged:
            record = store.trials[run][trial]
            raise ValueError(
                f"the checkpoint has the earlier trial {record.params} with the values "
                f"{list(record.values)}, but warm_start now gives it others. It was left as it is. Correct "
                "the table of evojit.read_trials, and start from that in a new folder"
            )
