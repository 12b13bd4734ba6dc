"""The file in which a run of shuffles keeps its progress. docs/formats.md describes it."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._atomic import replacing
from ._notes import Note
from .backend.arrays import Host

FORMAT, VERSION, FILE = "compsket-xp checkpoint", 1, "shuffles.npz"
EARLIER_FILE = "shuffles.earlier.npz"  # where one that cannot be continued is kept
START_ANEW = "To start anew, name another folder in {checkpoint=}."


class State(NamedTuple):
    options: dict[str, Any]  # those that the result depends on
    digest: str  # of the data
    counts: Host  # (2, ...): the shuffles that reached each statistic, alone and by their maximum
    maxima: Host  # the largest score of each shuffle that is done

    @property
    def is_of_removed_statistic(self) -> bool:
        """Release 0.3.0 had local sketches, and counts that were matched in depth alone."""
        return self.options.get("neighbors") is not None or bool(self.options.get("match_depth"))


def folder(name: str, value: Any) -> Path:
    """The option's value as a path, which need not exist yet."""
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise TypeError(f"{name} must be the path of a folder; got {value!r}.")
    if (path := Path(value).expanduser().absolute()).exists() and not path.is_dir():
        raise ValueError(f"{name} must be a folder, but {path} is a file. Name a folder.")
    return path


def save(folder: Path, state: State) -> None:
    header = {"format": FORMAT, "version": VERSION, "options": state.options, "data": state.digest}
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


def load(folder: Path) -> State | None:
    """The stored state; None if there is none yet."""
    if not (path := folder / FILE).exists():
        return None
    try:
        with np.load(path) as stored:
            header = json.loads(str(stored["header"]))
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] <= VERSION:
                return State(header["options"], header["data"], stored["counts"], stored["maxima"])
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        statement = "{path} is damaged, or is no checkpoint."
        raise ValueError(Note(statement, START_ANEW, path=path)) from None
    statement = "{path} was written by a newer version of compsket-xp. Upgrade to go on from it."
    raise ValueError(Note(statement, START_ANEW, path=path))
