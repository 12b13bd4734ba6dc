"""What a scan asks of a device's host: torch's operations, and JAX's compilations.

python -m bench.timing.launches [--p P]

It runs on a CPU, with the sizes of blocks that a card with 40 GB free would get. Views are
counted, though they launch nothing.
"""

import argparse
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import jax
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import compsket_xp as cs
from bench import markdown
from bench.timing import beside_release
from compsket_xp.backend import dispatch, linalg

_FREE = 40e9


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def as_on_a_card(free: float = _FREE) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(dispatch.overrides("torch"), "_is_cpu", lambda x: 0))
        stack.enter_context(mock.patch.object(linalg, "free_memory", lambda x: free))
        yield


def operations(X: list[Any], **options: Any) -> int:
    tensors = [torch.tensor(x, dtype=torch.float32) for x in X]
    with as_on_a_card(), Operations() as seen:
        cs.nodewise_scan(*tensors, **options)
    return seen.count


def compilations(X: list[Any]) -> list[str]:
    """Those of a first default scan."""
    seen, handler, placed = [], logging.Handler(), jax.device_put([x.astype("f4") for x in X])
    handler.emit = lambda record: seen.append(record.getMessage())
    logger = logging.getLogger("jax")
    with jax.log_compiles(), mock.patch.multiple(logger, handlers=[handler], propagate=False):
        cs.nodewise_scan(*placed)
    return [line for line in seen if line.startswith("Compiling")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--p", type=int, default=4123)
    X = beside_release.data(parser.parse_args().p, "t5")
    warnings.simplefilter("ignore", cs.CompsketWarning)
    rows = [["torch operations, default scan", operations(X)]]
    rows.append(["JAX compilations, first default scan", len(compilations(X))])
    markdown.show([["count", ""], *rows])


if __name__ == "__main__":
    main()
