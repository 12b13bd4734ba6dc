"""A temporary file of rows, for batches that can be read only once and are too many to hold."""

import tempfile
import weakref
from typing import Any

import numpy as np

from ..._notes import Note
from ...backend.arrays import Host


class Spool:
    """It is indexed by rows, as an array is. The file has no name, and goes with this object."""

    def __init__(self, width: int, dtype: Any) -> None:
        self.shape, self.dtype, self.like = (0, width), np.dtype(dtype), np.empty(0, dtype)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Host) -> None:
        try:
            self._file.write(np.ascontiguousarray(rows, self.dtype).data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                Note(
                    "The batches are too many to hold, and could not be written to {folder} "
                    "({error}). Set TMPDIR to a folder with more room.",
                    folder=tempfile.gettempdir(),
                    error=error.strerror,
                )
            ) from None
        self.shape = (self.shape[0] + len(rows), self.shape[1])

    def __getitem__(self, rows: slice | Host) -> Host:
        """The file is mapped anew each time, so that its pages do not stay in the process."""
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process cannot open the file, so it gets the rows."""
        return np.asarray, (self[:],)
