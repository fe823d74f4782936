"""Errors for the user, and names from a config as plain text in messages, tables and CSV files."""

import contextlib
import csv
import difflib
import io
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from evojit.running.tables.text_values import escape_formula


class ExperimentError(ValueError):
    """A fault in an experiment, its folder or a command. The command shows it with no traceback."""


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of what goes wrong inside."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ExperimentError(f"{place}: {error}") from error


def plain(text: object) -> str:
    """`text` on one line, with control and direction characters written as escapes."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in _UNPRINTABLE else character
        for character in str(text)
    )


_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def brief(value: Any) -> str:
    """A value from a config, short enough for a message."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def normalised(text: str) -> str:
    """One spelling of texts that look alike: accents joined to their letters, and ordinary spaces."""
    composed = unicodedata.normalize("NFC", text)
    return "".join(" " if unicodedata.category(letter) == "Zs" else letter for letter in composed).strip()


def folded(name: str) -> str:
    """A name without what people vary when they type it: case, outer spaces, and - or _."""
    return normalised(name).casefold().replace("-", "_").replace(" ", "_")


# Words that people type for a key, and that are too far from it in spelling to be suggested.
_MEANT = {"budget": "max_evaluations", "n_trials": "max_evaluations", "seeds": "runs", "dtype": "precision"}


def choose(name: str, valid: Iterable[str], what: str, advice: str | None = None) -> str:
    """The valid name that `name` spells, or an error with the nearest one and any advice."""
    by_spelling = {folded(entry): entry for entry in valid}
    if folded(name) in by_spelling:
        return by_spelling[folded(name)]
    meant = _MEANT.get(folded(name), folded(name)[:100])
    nearest = difflib.get_close_matches(meant, by_spelling, n=1, cutoff=0.0)
    message = f"unknown {what} {brief(name)}"
    if nearest:
        message += f"; the nearest is {by_spelling[nearest[0]]!r}"
    if 1 < len(by_spelling) <= 30:
        message += f" (of {', '.join(by_spelling.values())})"
    raise ExperimentError(message if advice is None else f"{message}; {advice}")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], n_names: int) -> str:
    """Aligned columns: the first `n_names` to the left, the rest to the right."""
    lines = [[plain(entry) for entry in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            (entry.ljust if column < n_names else entry.rjust)(width + len(entry) - _width(entry))
            for column, (entry, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def _width(text: str) -> int:
    """Columns in a terminal, where East Asian letters take two and combining marks none."""
    spacing = [letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me")]
    return sum(2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in spacing)


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """A CSV file in which no text starts as a spreadsheet's formula does."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([escape_formula(plain(entry)) if isinstance(entry, str) else entry for entry in row])
    return buffer.getvalue().encode()
