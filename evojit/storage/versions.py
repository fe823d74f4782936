"""The rule for every stored format: a numbered version, and one migration from each version to the next."""

from collections.abc import Callable, Sequence
from typing import Any

Migrations = Sequence[Callable[[Any], Any]]  # the first leads from version 1 to version 2


def current_version(migrations: Migrations) -> int:
    """The version that this release writes."""
    return len(migrations) + 1


def require_known(what: str, version: int, migrations: Migrations) -> None:
    """Raise if a later release wrote it."""
    if version > current_version(migrations):
        raise ValueError(
            f"{what} has format version {version}, which is newer than the version "
            f"{current_version(migrations)} that this evojit reads; upgrade evojit"
        )


def upgraded(what: str, version: int, content: Any, migrations: Migrations) -> Any:
    """What was stored in some version, as the current version would hold it."""
    require_known(what, version, migrations)
    for migrate in migrations[version - 1 :]:
        content = migrate(content)
    return content
