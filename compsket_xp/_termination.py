"""What is done when the process is told to end, as a job scheduler does with SIGTERM."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

UNFINISHED_FILES: set[Path] = set()  # removed if the signal ends the process


@contextlib.contextmanager
def handled(step: Callable[[], None] = lambda: None) -> Iterator[None]:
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
                for path in list(UNFINISHED_FILES):
                    path.unlink(missing_ok=True)
                signal.signal(number, earlier)
                signal.raise_signal(number)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
