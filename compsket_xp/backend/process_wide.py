"""Changing a library's global setting for the length of a call, from any number of threads."""

import contextlib
import threading
from collections.abc import Callable, Iterator


class ProcessWide:
    """A global setting, changed by the first thread in and restored by the last one out."""

    def __init__(self, change: Callable[[contextlib.ExitStack], None]) -> None:
        self._change = change
        self._undo = contextlib.ExitStack()
        self._lock = threading.Lock()
        self._users: list[int] = []  # a thread is listed once for each time that it has entered

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._change(self._undo)
            self._users.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users.remove(threading.get_ident())
            if not self._users:
                self._undo.close()

    @contextlib.contextmanager
    def lifted(self, change: Callable[[contextlib.ExitStack], None]) -> Iterator[None]:
        """Make another change for a moment, unless a second thread relies on the setting too."""
        with self._lock, contextlib.ExitStack() as undo:
            if {*self._users} == {threading.get_ident()}:
                change(undo)
            yield
