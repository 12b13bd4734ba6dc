"""What the commands on data share: the device, the scheduler and the library's options."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._extras import require
from .._validate import whole
from ..backend.devices import Target
from . import samples
from .flags import FLAGS
from .messages import say


def inputs(args: Namespace) -> list[Path]:
    return [*args.files, *filter(None, [args.sample_sheet])]


def library_options(args: Namespace) -> dict[str, Any]:
    """The options that were given, under the library's names."""
    whole("--partners", args.partners, least=0)
    whole("--show", getattr(args, "show", 1))
    given = {name: getattr(args, name, None) for name in (*FLAGS, "progress")}
    return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class Session:
    args: Namespace
    target: Target
    client: Any

    @property
    def place(self) -> dict[str, Any]:
        """The options that say where to work."""
        return {"backend": self.target.backend, "device": self.target.device}

    def step(self, text: str) -> None:
        if self.args.progress is not False:
            say("", text)

    def load(self, stream: bool | None = False) -> samples.Loaded:
        self.step(f"reading {' and '.join(path.name for path in self.args.files)}")
        loaded = samples.load(self.args, stream)
        shuffles = (
            getattr(self.args, "method", None) == "permutation" and self.args.subjects is None
        )
        if self.client is not None and not loaded.streamed and not shuffles:
            unused = "the scheduler was not used: it serves --method permutation and --stream"
            loaded = replace(loaded, notes=[*loaded.notes, unused])
        for note in loaded.notes:
            say("note", note)
        return loaded


def _connect(address: str) -> Any:
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Check the address."
        ) from None
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise ConnectionError(f"The scheduler at {address} has no workers. Start some.") from None
    return client


@contextlib.contextmanager
def start(args: Namespace) -> Iterator[Session]:
    target = Target.open(args.backend, args.device)
    with (
        target.with_float64(),
        _connect(args.scheduler) if args.scheduler else contextlib.nullcontext() as client,
    ):
        yield Session(args, target, client)
