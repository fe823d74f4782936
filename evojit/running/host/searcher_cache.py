"""Keeps each run's `Searcher` in memory, stores its snapshots, and restores it when it is out of date."""

import contextlib
import json
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from evojit.running.host import legacy
from evojit.running.host.history import Change, RunHistory
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Searcher, SearcherSettings
from evojit.running.host.store import TrialStore
from evojit.space import Start
from evojit.storage.snapshots import Snapshot, SnapshotFiles


class SearcherCache:
    """Makes a run's searcher when it is first needed, and again whenever it has become useless.

    Args:
        key_of: gives a run's random key.
        start_of: gives a run's start.
        legacy_runs: the runs of a checkpoint of version 1, if the folder has one.
        copied_snapshot: if this search is a copy of an `Optimizer` without a journal, that one's snapshot.
    """

    def __init__(
        self,
        store: TrialStore,
        programs: Programs,
        settings: SearcherSettings,
        key_of: Callable[[int], np.ndarray],
        start_of: Callable[[int], Start],
        legacy_runs: list[legacy.LegacyRun] | None,
        copied_snapshot: Snapshot | None,
    ) -> None:
        self._store = store
        self._programs = programs
        self._settings = settings
        self._key_of = key_of
        self._start_of = start_of
        self._legacy_runs = legacy_runs
        self._copied_snapshot = copied_snapshot
        # Each snapshot carries this, so that one of another search is never restored.
        self._search_checksum = zlib.crc32(json.dumps(store.identity).encode())
        self._searchers: dict[int, Searcher] = {}
        self._files: dict[int, SnapshotFiles] = {}

    @contextlib.contextmanager
    def current(self, run: int) -> Iterator[Searcher]:
        """Yield the run's searcher, once it has read the whole history.

        An exception, such as Ctrl-C, may leave a searcher half changed. So it is dropped, to be made again.
        """
        try:
            if not self._is_usable(run):
                self._searchers[run] = self._restored(run)
            self._searchers[run].catch_up()
            yield self._searchers[run]
        except BaseException:
            self._searchers.pop(run, None)
            raise

    def snapshot_to_store(self, searcher: Searcher) -> Snapshot | None:
        """Return a snapshot if the strategy was asked since the last, and there is a folder to write to."""
        journal = self._store.journal
        is_needed = searcher.has_new_ask and journal is not None and not journal.is_read_only
        return self._snapshot_of(searcher) if is_needed else None

    def write_snapshot(self, run: int, snapshot: Snapshot) -> None:
        """Write what `snapshot_to_store` returned. The caller holds the folder's lock."""
        if self._store.journal is not None:
            self._files_of(run).write(snapshot)
            self._searchers[run].has_new_ask = False

    def snapshot_for_a_copy(self) -> Snapshot | None:
        """Return the snapshot of run 0, the only one of an `Optimizer`; None if it has yet to begin."""
        if 0 not in self._searchers:
            return self._copied_snapshot
        with self.current(0) as searcher:
            return self._snapshot_of(searcher)

    def _is_usable(self, run: int) -> bool:
        """Return whether the run has a searcher that can catch up with its history.

        It cannot once another process has asked the strategy, or the run's past has changed.
        """
        if run not in self._searchers or run in self._store.overtaken_runs:
            return False
        return self._searchers[run].n_events >= self._store.histories[run].n_events_at_restart

    def _restored(self, run: int) -> Searcher:
        """Make a run's searcher from the first source that will do.

        Those are its snapshot, a checkpoint of version 1, a replay of a journal of version 1, and its trials.
        """
        programs = self._programs
        history = self._store.histories[run]
        settings = self._settings
        key = self._key_of(run)
        snapshot = self._latest_snapshot(run)
        if snapshot is not None and self._can_go_on_from(snapshot):
            return Searcher.from_snapshot(programs, history, settings, key, snapshot)

        if self._legacy_runs is not None and not history.earlier:
            legacy_run = self._legacy_runs[run]
            state = programs.rows_of(legacy_run.state)
            return Searcher(programs, history, settings, key, state, legacy_run.n_asks)

        start = self._start_of(run)
        if self._store.is_of_version_1:
            replayed = legacy.replayed(programs, history, settings, key, start)
            if replayed is not None:
                return replayed

        searcher = Searcher.from_trials(
            programs, history, settings, key, start, _n_events_to_start_from(history)
        )
        if snapshot is not None and programs.strategy.kernel.estimates:
            searcher.restore_estimates(snapshot)
        return searcher

    def _can_go_on_from(self, snapshot: Snapshot) -> bool:
        """Return whether a snapshot fits these programs, and the rule, which may have been edited since."""
        queued_points = [bytes.fromhex(point) for _, point in snapshot.fields["queue"]]
        has_same_programs = snapshot.fields["programs"] == self._programs.description
        return has_same_programs and all(self._programs.allows(queued_points))

    def _latest_snapshot(self, run: int) -> Snapshot | None:
        """Read the run's snapshot; None unless it was made from the first events of the present history."""
        history = self._store.histories[run]
        with self._store.locked():
            snapshot = self._files_of(run).read() if self._store.journal else self._copied_snapshot
            self._store.overtaken_runs.discard(run)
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


def _n_events_to_start_from(history: RunHistory) -> int:
    """Return how many events a strategy without a snapshot takes in at once, as a table of past trials.

    That is all of them if the strategy has asked since its last restart. Otherwise the later events are only
    the user's own points, which it reads one by one, as it would have done without the interruption.
    """
    since_restart = history.events[history.n_events_at_restart :]
    has_asked = any(event.change is Change.ASKED and not event.is_given for event in since_restart)
    return len(history.events) if has_asked else history.n_events_at_restart
