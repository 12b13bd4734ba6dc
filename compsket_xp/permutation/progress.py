"""Saving the progress of a run of shuffles, and going on from it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .. import _termination
from ..backend.arrays import Host
from ..backend.shards import ALONE, Processes
from . import checkpoints
from .checkpoints import Run, State

SECONDS = 3  # between saves: little is lost, and a save takes milliseconds


class Progress:
    """The shuffles that are done. With a `folder` they are saved there."""

    def __init__(self, start: State | None = None, folder: Path | None = None) -> None:
        start = start or State.at_start(Run(None, {}, ""))
        self._run, self._folder, self._saved = start.run, folder, time.monotonic()
        self._kept = [start.maxima]
        # One assignment changes both, so a signal's handler never sees one without the other.
        self._counts_and_done = start.counts, len(start.maxima)

    @classmethod
    def opened(
        cls,
        run: Run,
        folder: Path | None,
        digest_as_tested: Callable[[], str | None],
        processes: Processes | None,
    ) -> "Progress":
        """The first of several `processes` keeps the checkpoint, and all go on from it."""
        processes = processes or ALONE
        folder = folder if processes.rank == 0 else None

        def state_in(folder: Path | None) -> State:
            if folder is None:
                return State.at_start(run)
            return checkpoints.opened(folder, run, digest_as_tested)

        states = processes.of_all(state_in, folder)
        for rank, state in enumerate(states):
            advice = "Processes that share shuffles must all make the same call."
            checkpoints.require_same(run, state.run, f"Process {rank}", advice)
        return cls(states[0], folder)

    @property
    def done(self) -> int:
        return self._counts_and_done[1]

    def totals(self) -> tuple[Host, Host]:
        """The counts so far, and what was kept of each shuffle."""
        counts, done = self._counts_and_done
        return counts, np.concatenate([own for own in self._kept if len(own)] or self._kept)[:done]

    def add(self, counts: Host, kept: Host) -> None:
        """Count the next few shuffles."""
        before, done = self._counts_and_done
        self._kept.append(kept)
        self._counts_and_done = before + counts, done + len(kept)
        if time.monotonic() - self._saved > SECONDS:
            self.save()

    def save(self) -> None:
        if self._folder is not None:
            checkpoints.save(self._folder, State(self._run, *self.totals()))
        self._saved = time.monotonic()

    @contextlib.contextmanager
    def saved_at_the_end(self) -> Iterator[None]:
        """Save however the block ends, be that by an error or by SIGTERM."""
        try:
            with _termination.handled(self.save) if self._folder else contextlib.nullcontext():
                yield
        finally:
            self.save()
