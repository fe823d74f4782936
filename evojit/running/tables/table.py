"""The one form to which every kind of table is brought before its cells are read."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple


class CsvOrigin(NamedTuple):
    """The file that a table came from."""

    path: str
    lines: Sequence[int]  # on which each row starts
    delimiter: str
    is_ours: bool  # whether it is as `write_csv` left it, so that each cell has one meaning


class Table(NamedTuple):
    """Columns of equal length. A cell that its row leaves out is `MISSING`."""

    columns: dict[str, list[Any]]
    n_rows: int
    file: CsvOrigin | None = None  # with a file, every cell is text
    repeated: frozenset[str] = frozenset()  # the names that several columns have

    def column(self, name: str) -> list[Any]:
        """The cells of a column, or an error that lists the columns."""
        if name in self.repeated:
            raise ValueError(f"{self._title()} has several columns named {name!r}; keep one")
        if name not in self.columns:
            raise ValueError(f"{self._title()} has no column {name!r}; it has {list(self.columns)}")
        return self.columns[name]

    def place(self, row: int) -> str:
        """A row's name in a message."""
        if self.file is None:
            return f"row {row} of the table"
        return f"line {self.file.lines[row]} of {self.file.path}"

    def error(self, row: int, name: str, cause: object) -> ValueError:
        """The error for a cell that cannot be read."""
        return ValueError(f"in {self.place(row)}, column {name!r}: {cause}")

    def _title(self) -> str:
        return "the table" if self.file is None else self.file.path


def repeated_names(names: Sequence[str]) -> frozenset[str]:
    """The names that occur more than once."""
    return frozenset(name for name, count in Counter(names).items() if count > 1)
