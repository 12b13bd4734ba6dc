"""Files that are written whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from . import _termination


def _give_access_of(target: Path, scratch: Path) -> None:
    """The target's mode; but no rights for a group other than the target's."""
    before = target.stat()
    mode = stat.S_IMODE(before.st_mode)
    if scratch.stat().st_gid != before.st_gid:
        try:
            os.chown(scratch, -1, before.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    scratch.chmod(mode)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path beside ``path``, which takes its place if the block ends without error."""
    target = Path(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    _termination.UNFINISHED_FILES.add(scratch)
    with _termination.handled():
        try:
            scratch.touch(0o600 if target.exists() else 0o666)  # the umask applies to both
            yield scratch
            if target.exists():
                _give_access_of(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
            _termination.UNFINISHED_FILES.discard(scratch)
