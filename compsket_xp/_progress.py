"""The progress bar."""

from typing import Any

from tqdm.auto import tqdm


def bar(total: int, what: str, progress: bool | None, **style: Any) -> Any:
    """On standard error; by default only on a terminal, and after a second."""
    hidden, delay = None if progress is None else not progress, 0 if progress else 1
    return tqdm(total=total, desc=what, disable=hidden, delay=delay, leave=False, **style)
