"""Error messages for the user, and the safe display of a user's text in messages, tables and CSV files."""

import contextlib
import csv
import difflib
import io
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from evojit.running.tables.text_values import escape_formula

# The Unicode categories of control and format characters, surrogates, and line and paragraph separators.
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_MAX_BRIEF_LENGTH = 60
_MAX_COMPARED_LENGTH = 100  # of an unknown name; the search for a similar name is slow on long text
_MAX_LISTED_NAMES = 30  # an error lists the valid names only if there are at most this many
# Words that people type for a key, and that are too far from it in spelling to be suggested.
_SYNONYMS = {
    "budget": "max_evaluations",
    "n_trials": "max_evaluations",
    "seeds": "runs",
    "dtype": "precision",
}


class ExperimentError(ValueError):
    """A fault in an experiment, its folder or a command. The command shows it with no traceback."""


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Turn an error about a bad value in the block into an `ExperimentError` that starts with `place`."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ExperimentError(f"{place}: {error}") from error


def plain(text: object) -> str:
    """Return the text on one line, with control and direction characters written as escapes."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in _UNPRINTABLE else character
        for character in str(text)
    )


def brief(value: Any) -> str:
    """Return a value from a config as text that is short enough for a message."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= _MAX_BRIEF_LENGTH else text[: _MAX_BRIEF_LENGTH - 3] + "..."


def normalised(text: str) -> str:
    """Return the text with accents joined to their letters, with ordinary spaces, and stripped."""
    composed = unicodedata.normalize("NFC", text)
    return "".join(" " if unicodedata.category(letter) == "Zs" else letter for letter in composed).strip()


def folded(name: str) -> str:
    """Return a name in a form that ignores case, outer spaces, and the choice of "-", "_" or a space."""
    return normalised(name).casefold().replace("-", "_").replace(" ", "_")


def choose(name: str, valid: Iterable[str], what: str, advice: str | None = None) -> str:
    """Return the valid name that `name` spells, or raise an error that suggests the nearest one.

    `what` is the kind of name, such as "strategy". The error ends with `advice`, if there is any.
    """
    by_spelling = {folded(entry): entry for entry in valid}
    if folded(name) in by_spelling:
        return by_spelling[folded(name)]
    meant = _SYNONYMS.get(folded(name), folded(name)[:_MAX_COMPARED_LENGTH])
    nearest = difflib.get_close_matches(meant, by_spelling, n=1, cutoff=0.0)
    message = f"unknown {what} {brief(name)}"
    if nearest:
        message += f"; the nearest is {by_spelling[nearest[0]]!r}"
    if 1 < len(by_spelling) <= _MAX_LISTED_NAMES:
        message += f" (of {', '.join(by_spelling.values())})"
    raise ExperimentError(message if advice is None else f"{message}; {advice}")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], n_names: int) -> str:
    """Return a table as text. The first `n_names` columns are aligned left, and the others right."""
    plain_rows = [[plain(entry) for entry in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*plain_rows, strict=True)]
    plain_rows.insert(1, ["-" * width for width in widths])
    lines = []
    for row in plain_rows:
        padded = []
        for column, (entry, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - _width(entry))
            padded.append(entry + padding if column < n_names else padding + entry)
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    """Return the text's width in a terminal, where East Asian letters count twice and accents not at all."""
    spacing = [letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me")]
    return sum(2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in spacing)


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Return the content of a CSV file, in which no text can be taken for a spreadsheet's formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([escape_formula(plain(entry)) if isinstance(entry, str) else entry for entry in row])
    return buffer.getvalue().encode()
