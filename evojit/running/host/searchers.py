"""The searcher of each run: kept up to date, stored for other processes, and made again when need be."""

import contextlib
import json
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from evojit.running.host import legacy
from evojit.running.host.history import Change
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Rules, Searcher
from evojit.running.host.store import TrialStore
from evojit.space import Start
from evojit.storage.snapshots import Snapshot, SnapshotFiles


class Searchers:
    """Makes a run's searcher when it is first needed.

    Args:
        key_of, start_of: a run's random key, and its start.
        origins: the runs of a checkpoint of version 1, if the folder has one.
        copied: the snapshot of run 0 of a search without a journal, of which this is a copy.
    """

    def __init__(
        self,
        store: TrialStore,
        programs: Programs,
        rules: Rules,
        key_of: Callable[[int], np.ndarray],
        start_of: Callable[[int], Start],
        origins: list[legacy.Origin] | None,
        copied: Snapshot | None,
    ) -> None:
        self._store = store
        self._programs = programs
        self._rules = rules
        self._key_of = key_of
        self._start_of = start_of
        self._origins = origins
        self._copied = copied
        self._search_checksum = zlib.crc32(json.dumps(store.identity).encode())
        self._searchers: dict[int, Searcher] = {}
        self._files: dict[int, SnapshotFiles] = {}

    @contextlib.contextmanager
    def current(self, run: int) -> Iterator[Searcher]:
        """The run's searcher, up to date. One that is interrupted is dropped, and made again later."""
        try:
            if not self._is_usable(run):
                self._searchers[run] = self._made(run)
            self._searchers[run].catch_up()
            yield self._searchers[run]
        except BaseException:
            self._searchers.pop(run, None)
            raise

    def snapshot_to_store(self, searcher: Searcher) -> Snapshot | None:
        """A snapshot, if there is a folder for it and other processes need it."""
        journal = self._store.journal
        is_needed = searcher.has_new_ask and journal is not None and not journal.is_read_only
        return self._snapshot_of(searcher) if is_needed else None

    def store(self, run: int, snapshot: Snapshot) -> None:
        """Write that snapshot, under the folder's lock."""
        if self._store.journal is not None:
            self._files_of(run).write(snapshot)
            self._searchers[run].has_new_ask = False

    def snapshot_for_a_copy(self) -> Snapshot | None:
        """Of run 0; None if its strategy has not begun."""
        if 0 not in self._searchers:
            return self._copied
        with self.current(0) as searcher:
            return self._snapshot_of(searcher)

    def _is_usable(self, run: int) -> bool:
        """A searcher is out of date once another process has asked, or the run's past has changed."""
        if run not in self._searchers or run in self._store.overtaken:
            return False
        return self._searchers[run].n_events >= self._store.histories[run].n_events_at_restart

    def _made(self, run: int) -> Searcher:
        """The searcher that asked last, from its snapshot; or else one that starts from the trials."""
        history = self._store.histories[run]
        arguments = self._programs, history, self._rules, self._key_of(run)
        snapshot = self._latest_snapshot(run)
        if snapshot is not None and self._can_go_on_from(snapshot):
            return Searcher.from_snapshot(*arguments, snapshot)

        if self._origins is not None and not history.earlier:
            origin = self._origins[run]
            return Searcher(*arguments, self._programs.rows_of(origin.state), origin.asks)
        start = self._start_of(run)
        if self._store.is_of_version_1 and (replayed := legacy.replayed(*arguments, start)):
            return replayed

        # Until the strategy has asked, the user's own points are events that it follows as they come.
        since_restart = history.events[history.n_events_at_restart :]
        has_asked = any(event.change is Change.ASKED and not event.is_given for event in since_restart)
        n_events = len(history.events) if has_asked else history.n_events_at_restart
        searcher = Searcher.from_trials(*arguments, start, n_events)
        if snapshot is not None and self._programs.strategy.kernel.estimates:
            searcher.keep_estimates(snapshot)
        return searcher

    def _can_go_on_from(self, snapshot: Snapshot) -> bool:
        """Whether it is of these programs, and its waiting points pass a rule that may have been edited."""
        waiting = [bytes.fromhex(point) for _, point in snapshot.fields["queue"]]
        is_own = snapshot.fields["programs"] == self._programs.description
        return is_own and all(self._programs.allows(waiting))

    def _latest_snapshot(self, run: int) -> Snapshot | None:
        """The run's snapshot, if it follows from this search's history as that is now."""
        history = self._store.histories[run]
        with self._store.locked():
            snapshot = self._files_of(run).read() if self._store.journal else self._copied
            self._store.overtaken.discard(run)
        if snapshot is None or snapshot.fields["search"] != self._search_checksum:
            return None
        n_events = snapshot.fields["events"]
        if not history.n_events_at_restart <= n_events <= len(history.events):
            return None
        return snapshot if snapshot.fields["checksum"] == history.checksum(n_events) else None

    def _snapshot_of(self, searcher: Searcher) -> Snapshot:
        snapshot = searcher.snapshot()
        return snapshot._replace(fields=snapshot.fields | {"search": self._search_checksum})

    def _files_of(self, run: int) -> SnapshotFiles:
        assert self._store.journal is not None
        if run not in self._files:
            self._files[run] = SnapshotFiles(self._store.journal.path.parent, run)
        return self._files[run]
