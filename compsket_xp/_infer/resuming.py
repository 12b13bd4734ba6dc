"""Saving the progress of a run of shuffles, and going on from it."""

import contextlib
import hashlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checkpoint
from .._checkpoint import START_ANEW, State
from .._fit.problem import Problem
from .._notes import Note, emit, spelt
from ..backend import arrays
from ..backend.arrays import Host
from ..backend.shards import Processes

_SECONDS = 3  # between saves: little is lost, and a save takes milliseconds
# The options that the result depends on. Those that hold a value for each row count as data. The
# device and the memory limit may change, since a requeued job can get another machine.
_COMPARED = """test method alpha center transform n_permutations rng paired correction shape
counts log_normalize min_variance top""".split()
_STARTED_AGAIN = (
    "The checkpoint in {folder} is of a statistic that this version no longer has, so the shuffles "
    "start again, with the same seed. The earlier progress is kept as {file}."
)


def _digest(problem: Problem) -> str:
    """SHA-256 of the rows as they are tested, and of all that is known about them."""
    found, design = hashlib.sha256(repr(problem.counts).encode()), problem.design

    def add(values: Any) -> None:
        values = arrays.to_host(values) if arrays.is_array(values) else values
        found.update(b"none" if values is None else np.ascontiguousarray(values, float).data)

    for sample in (*problem.samples, *problem.responses):
        found.update(repr((sample.rows.batch, sample.width)).encode())
        for block in sample.rows.in_blocks(problem.budget().block(np.dtype(float))).blocks():
            add(block)
        add(sample.covariates)
    for values in (design.strata, design.clusters, design.groups, design.contrasts, problem.sigma):
        add(values)
    add(getattr(problem, "nodes", None))
    if (subjects := design.subjects) is not None:
        add(subjects.part_of_row())
        add(subjects.strata)
    return found.hexdigest()


def _require_same(mine: State, other: State, whose: str, *advice: str) -> None:
    for name, value in mine.options.items():
        if (theirs := other.options.get(name)) != value:
            there, here = (spelt(f"{name}={x!r}".replace("'", '"')) for x in (theirs, value))
            statement = "{whose} has {there}, but this call has {here}."
            raise ValueError(Note(statement, *advice, whose=whose, there=there, here=here))
    if mine.digest != other.digest:
        statement = "{whose} has other data, labels or nodes than this call."
        raise ValueError(Note(statement, *advice, whose=whose))


class Progress:
    """The shuffles that are done. With a ``folder`` they are saved there."""

    def __init__(self, total: int, start: State, folder: Path | None = None) -> None:
        self.folder, self._start, self._saved = folder, start, time.monotonic()
        self._maxima = np.concatenate([start.maxima, np.empty(total - len(start.maxima))])
        # One assignment changes both, so a signal's handler never sees one without the other.
        self._counts_and_done = start.counts, len(start.maxima)

    @classmethod
    def of(cls, problem: Problem, total: int, processes: Processes | None = None) -> "Progress":
        """That of an earlier run, if it has left a checkpoint. Other runs' are refused."""
        options, folder = problem.options, problem.options.checkpoint
        start = State({}, "", np.zeros((), int), np.zeros(0))
        if folder is None and processes is None:
            return cls(total, start)
        settings = options.settings(*_COMPARED) | {"dtype": arrays.dtype_name(problem.dtype)}
        with arrays.full_precision(problem.like):
            start = start._replace(options=settings, digest=_digest(problem))
        leads = processes is None or processes.rank == 0

        def opened(folder: Path | None) -> State:
            if folder is None or not leads:
                return start
            stored = _checkpoint.load(folder)
            if stored is not None and stored.is_of_removed_statistic:
                (folder / _checkpoint.FILE).replace(folder / _checkpoint.EARLIER_FILE)
                emit([Note(_STARTED_AGAIN, folder=folder, file=_checkpoint.EARLIER_FILE)])
                stored = None
            if stored is None:
                _checkpoint.save(folder, start)  # it keeps the seed, and shows that it can be saved
                return start
            advice = "To go on from it, repeat the call that made it.", START_ANEW
            _require_same(start, stored, f"The checkpoint in {folder}", *advice)
            return stored

        states = [opened(folder)] if processes is None else processes.of_all(opened, folder)
        for rank, state in enumerate(states):
            advice = "Processes that share shuffles must all make the same call."
            _require_same(start, state, f"Process {rank}", advice)
        return cls(total, states[0], folder if leads else None)

    @property
    def done(self) -> int:
        return self._counts_and_done[1]

    @property
    def state(self) -> State:
        counts, done = self._counts_and_done
        return self._start._replace(counts=counts, maxima=self._maxima[:done])

    def add(self, counts: Host, maxima: Host) -> None:
        """Count the next few shuffles."""
        before, done = self._counts_and_done
        self._maxima[done : done + len(maxima)] = maxima
        self._counts_and_done = before + counts, done + len(maxima)
        if time.monotonic() - self._saved > _SECONDS:
            self.save()

    def save(self) -> None:
        if self.folder is not None:
            _checkpoint.save(self.folder, self.state)
        self._saved = time.monotonic()

    @contextlib.contextmanager
    def saved_at_the_end(self) -> Iterator[None]:
        """Save however the block ends, be that by an error or by SIGTERM."""
        try:
            with _before_termination(self.save) if self.folder else contextlib.nullcontext():
                yield
        finally:
            self.save()


@contextlib.contextmanager
def _before_termination(step: Callable[[], None]) -> Iterator[None]:
    """On SIGTERM, take this step, and then do what the program would have done."""
    earlier = signal.getsignal(signal.SIGTERM)
    # Only the main thread can set a handler, and one that Python did not set cannot be restored.
    if earlier is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: Any) -> None:
        try:
            step()
        finally:
            if callable(earlier):
                earlier(number, frame)
            elif earlier == signal.SIG_DFL:
                signal.signal(number, earlier)
                signal.raise_signal(number)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
