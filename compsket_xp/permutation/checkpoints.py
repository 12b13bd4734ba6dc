"""The file in which a run of shuffles keeps its progress. docs/formats.md describes it."""

import io
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._atomic import replacing
from .._notes import Note, emit, spelt
from ..backend.arrays import Host

FORMAT, VERSION, FILE = "compsket-xp checkpoint", 2, "shuffles.npz"
EARLIER_FILE = "shuffles.earlier.npz"  # where one that cannot be continued is kept
START_ANEW = "To start anew, name another folder in {checkpoint=}."


_STARTED_AGAIN = (
    "The checkpoint in {folder} is of {other}, so the shuffles start again, with the same seed. "
    "The earlier progress is kept as {file}."
)


class Run(NamedTuple):
    """All that a result depends on."""

    statistic: str | None  # its name, which version 1 of the format does not have
    options: dict[str, Any]
    digest: str  # of the rows as they were given; in version 1, as they were tested


class State(NamedTuple):
    run: Run
    counts: Host  # (2, ...): the shuffles that reached each statistic, alone and by their maximum
    maxima: Host  # the largest score of each shuffle that is done

    @classmethod
    def at_start(cls, run: Run) -> "State":
        return cls(run, np.zeros((), int), np.zeros(0))


def folder(name: str, value: Any) -> Path:
    """The option's value as a path, which need not exist yet."""
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise TypeError(f"{name} must be the path of a folder; got {value!r}.")
    if (path := Path(value).expanduser().absolute()).exists() and not path.is_dir():
        raise ValueError(f"{name} must be a folder, but {path} is a file. Name a folder.")
    return path


def save(folder: Path, state: State) -> None:
    statistic, options, digest = state.run
    header = {"format": FORMAT, "version": VERSION, "statistic": statistic}
    header |= {"options": options, "data": digest}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / FILE) as scratch, scratch.open("wb") as file:
            np.savez(file, header=json.dumps(header), counts=state.counts, maxima=state.maxima)
            file.flush()
            os.fsync(file.fileno())  # or a machine that fails could leave an empty file
    except OSError as error:
        raise OSError(
            f"The checkpoint cannot be written to {folder}: {error.strerror}. Free some space, or "
            "name another folder."
        ) from None


def _stored(contents: bytes) -> State | None:
    """None for a newer version of the format."""
    if zipfile.ZipFile(io.BytesIO(contents)).testzip() is not None:
        raise ValueError("A checksum is wrong.")
    with np.load(io.BytesIO(contents)) as stored:
        header = json.loads(str(stored["header"]))
        if header["format"] != FORMAT:
            raise ValueError("It is of another format.")
        if header["version"] > VERSION:
            return None
        counts, maxima = stored["counts"], stored["maxima"]
    are_counts = np.all((counts >= 0) & (counts <= len(maxima)) & (counts % 1 == 0))
    if not are_counts or maxima.dtype.kind != "f" or (len(maxima) and len(counts) != 2):
        raise ValueError("Its counts do not fit its shuffles.")
    run = Run(header.get("statistic"), dict(header["options"]), header["data"])
    return State(run, counts, maxima)


def load(folder: Path) -> State | None:
    """The stored state; None if there is none yet."""
    if not (path := folder / FILE).exists():
        return None
    contents = path.read_bytes()
    try:
        if (state := _stored(contents)) is not None:
            return state
    except Exception:  # zipfile, zlib, json and NumPy each have their own ways to report damage
        statement = "{path} is damaged, or is no checkpoint."
        raise ValueError(Note(statement, START_ANEW, path=path)) from None
    statement = "{path} was written by a newer version of compsket-xp. Upgrade to go on from it."
    raise ValueError(Note(statement, START_ANEW, path=path))


def require_same(mine: Run, other: Run, whose: str, *advice: str) -> None:
    for name, value in mine.options.items():
        if (theirs := other.options.get(name)) != value:
            there, here = (spelt(f"{name}={x!r}".replace("'", '"')) for x in (theirs, value))
            statement = "{whose} has {there}, but this call has {here}."
            raise ValueError(Note(statement, *advice, whose=whose, there=there, here=here))
    if mine.digest != other.digest:
        statement = "{whose} has other data, labels or nodes than this call."
        raise ValueError(Note(statement, *advice, whose=whose))


def opened(folder: Path, run: Run, digest_as_tested: Callable[[], str | None]) -> State:
    """Where this run is to start. Another run's checkpoint is refused, and left as it is.

    `digest_as_tested` gives what version 1 of the format would hold; or None, if this run's
    statistic is newer than that.
    """
    if (stored := load(folder)) is not None:
        if (other := _other_than(run, stored.run, folder, digest_as_tested)) is None:
            return stored._replace(run=run)
        (folder / FILE).replace(folder / EARLIER_FILE)
        emit([Note(_STARTED_AGAIN, folder=folder, other=other, file=EARLIER_FILE)])
    save(folder, State.at_start(run))  # it keeps the seed, and shows that it can be saved
    return State.at_start(run)


def _other_than(
    run: Run, stored: Run, folder: Path, digest_as_tested: Callable[[], str | None]
) -> str | None:
    """Why the same call cannot go on from what an earlier version has stored; None if it can."""
    whose = f"The checkpoint in {folder}"
    advice = "To go on from it, repeat the call that made it.", START_ANEW
    if stored.statistic is not None:
        require_same(run, stored, whose, *advice)
        return None if stored.statistic == run.statistic else "another statistic"
    is_removed = stored.options.get("neighbors") is not None or stored.options.get("match_depth")
    if is_removed or (digest := digest_as_tested()) is None:
        return "a statistic that this version no longer has"
    require_same(run, stored._replace(digest=run.digest), whose, *advice)
    # That digest changes with the rounding of a logarithm, so it cannot prove the data to be other.
    return None if stored.digest == digest else "rows that were other, or rounded otherwise"
