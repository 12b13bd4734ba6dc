"""The entry point: runs a command, and turns a user's mistake into one line and an exit status."""

import importlib
import io
import os
import sys
from collections.abc import Sequence

from .._notes import addressed_to
from ..backend.devices import DeviceMissing
from . import arguments
from .messages import Incomplete, caller, say


def main(argv: Sequence[str] | None = None) -> int:
    args = arguments.build().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with addressed_to(caller(args)):
            importlib.import_module(f"{__package__}.{args.command}").run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        say("", "interrupted")
        return 130
    except (MemoryError, ImportError, DeviceMissing, ConnectionError, Incomplete) as error:
        say("error", str(error) or "Out of memory. Keep fewer features with --top.")
        return 3
    except (ValueError, TypeError, OSError) as error:
        say("error", str(error))
        return 2
    except RuntimeError as error:  # torch and JAX report a full device this way
        if "out of memory" not in str(error).lower():
            raise
        say("error", f"The device is out of memory. Try --dtype float32 or --top. ({error})")
        return 3
    return 0
