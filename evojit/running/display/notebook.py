"""A result as a notebook shows it: its summary, and a table of its best trials."""

import html
from typing import Any

import numpy as np

from evojit.running.display.summary import inline, summary
from evojit.storage.trials import Status

_SHOWN_TRIALS = 5
_SHOWN_COLUMNS = 20
_LONGEST_CELL = 60  # This is in characters.
_MOST_RANKED_TRIALS = 100_000  # Ranking a larger record would take seconds, so it gets no table.


def as_html(result: Any) -> str:
    """Return the HTML for a `Result`. All text is escaped, so a label cannot inject markup."""
    text = html.escape("\n".join(summary(result)))
    record = result._record
    can_be_ranked = record is not None and result.front is None
    has_table = can_be_ranked and 0 < np.sum(record.length) <= _MOST_RANKED_TRIALS
    table = _table_of_best_trials(result) if has_table else ""
    # The two classes keep Jupyter's MathJax from reading what stands between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore"><pre>{text}</pre>{table}</div>'


def _table_of_best_trials(result: Any) -> str:
    columns = result.trials(details=True)
    statuses = columns.pop("status")
    del columns["error"]
    counts = ", ".join(f"{statuses.count(status):,} {status}" for status in dict.fromkeys(statuses))
    rows = _best_rows(columns, statuses, result._maximize)

    leading = [name for name in ("run", "trial", "value") if name in columns]
    others = [name for name in columns if name not in leading]
    is_timed = not np.isnan(columns["seconds"]).all()
    names = [name for name in leading + others if is_timed or name != "seconds"][:_SHOWN_COLUMNS]
    head = "".join(f"<th>{html.escape(name)}</th>" for name in names)
    body = "".join("<tr>" + "".join(_cell(columns[name][row]) for name in names) + "</tr>" for row in rows)
    caption = f"The best {len(rows)} of the trials ({counts})"
    return f"<p>{caption}</p><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _best_rows(columns: dict[str, list[Any]], statuses: list[str], is_maximised: bool) -> list[int]:
    """Return the rows of the best finished trials, ordered by violation and then by value."""
    final_values = np.where(np.array(statuses) == Status.STOPPED, np.nan, columns["value"])
    values = final_values * (-1 if is_maximised else 1)
    constraints = np.array(columns.get("constraints", np.zeros((len(values), 0))))
    violations = (np.maximum(constraints, 0) ** 2).sum(axis=1)
    order = np.lexsort((values, violations))
    return order[~np.isnan(values[order])][:_SHOWN_TRIALS].tolist()


def _cell(value: Any) -> str:
    if value is None:
        return "<td></td>"
    if isinstance(value, float):
        return f"<td>{value:.6g}</td>"
    text = value if isinstance(value, str) else inline(value)
    shortened = text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "..."
    return f"<td>{html.escape(shortened)}</td>"
