"""Finding a library and device by name, for backend=, the command line and the benchmark."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from scipy import sparse

from .._extras import require
from .._notes import Note
from . import dispatch
from .arrays import Array, Host

BACKENDS = ("numpy", "torch", "jax", "cupy")  # in the order in which they are tried
_CARDS = ("cuda", "mps")


class DeviceMissing(RuntimeError):
    """The device that was asked for is not there."""


@dataclass(frozen=True)
class Target:
    """A library on a device. This one is NumPy's; other libraries' files subclass it."""

    backend: str
    kind: str
    index: int = 0

    @staticmethod
    def open(backend: str | None, device: Any) -> Target:
        """Without a back end named, take the first one that sees the device.

        ``device`` is a name, the number of a card, or a library's own object for a device.
        """
        known = backend in BACKENDS
        usual = _target_class(str(backend)).usual_kind() if known else "cpu"
        device = usual if device is None or device == "" else _spelt(device)
        match = re.fullmatch(r"(cpu|cuda|gpu|mps)(?::(\d+))?", device.lower())
        if not match or not (known or backend is None):
            raise ValueError(
                f"Unknown back end or device: {backend or ''} {device}. Back ends are "
                f"{', '.join(BACKENDS)}; devices are cpu, cuda, cuda:N and mps."
            )
        kind = match[1].replace("gpu", "cuda")
        for name in [backend] if backend else BACKENDS:
            with contextlib.nullcontext() if backend else contextlib.suppress(ImportError):
                own = _target_class(name)
                if int(match[2] or 0) < own.count(kind):
                    return own(name, kind, int(match[2] or own.current(kind)))
        what = "CPU" if kind == "cpu" else "GPU"
        raise DeviceMissing(
            Note(
                "No {what} {name!r} is available to {library}. Check the driver and that the "
                'library is a build for it, or run with {backend="numpy"} and {device="cpu"}.',
                what=what,
                name=device,
                library=backend or "torch, JAX or CuPy",
            )
        )

    @property
    def device(self) -> str:
        return f"{self.kind}:{self.index}" if self.kind == "cuda" or self.index else self.kind

    def __str__(self) -> str:
        return f"{self.backend}:{self.device}"

    @staticmethod
    def usual_kind() -> str:
        return "cpu"

    @staticmethod
    def count(kind: str) -> int:
        """How many devices of this kind the library sees."""
        return int(kind == "cpu")

    @staticmethod
    def current(kind: str) -> int:
        """The one that the library takes when none is named. Each rank of a job sets its own."""
        return 0

    @staticmethod
    def spelt(device: Any) -> str:
        """The name of one of the library's own devices."""
        return str(device)

    def with_float64(self) -> Any:
        """A context in which the library has float64. Its global setting is left alone."""
        return contextlib.nullcontext()

    def put(self, values: Any) -> Array:
        """Copy host values to the device, and wait until they are there."""
        return values

    def token(self) -> Array:
        """An array that stands for this device."""
        return self.put(np.zeros(1, np.float32))

    def wait(self, x: Array) -> Array:
        """Return ``x`` once the device has finished with it."""
        return x

    def bytes_in_use(self) -> int:
        """Memory held by arrays on the device; on a CPU, by the whole process."""
        return int(psutil.Process().memory_info().rss)

    def threads(self) -> int:
        """How many a product takes on the CPU."""
        import threadpoolctl

        pools = (own for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas")
        return max((own["num_threads"] for own in pools), default=1)

    def name(self) -> str:
        """What the hardware calls itself."""
        return self.kind


def _spelt(device: Any) -> str:
    if not isinstance(device, bool) and str(device).isdecimal():
        return f"cuda:{device}"
    owner = dispatch.library(device)
    return _target_class(owner).spelt(device) if owner in BACKENDS else str(device)


def asked(backend: str | None, device: Any, held: Array) -> Array:
    """A token for what the user asked for. What they left out is as the data are ``held``."""
    own = dispatch.library(held)
    if device is None and backend in (None, own):
        return held
    implied = (name for name in (dispatch.library(device), own) if name in BACKENDS[1:])
    return Target.open(backend or next(implied, None), device).token()


def dense_floats(values: Any) -> Host:
    """Host values in the form that every library can copy."""
    values = values.toarray() if sparse.issparse(values) else np.ascontiguousarray(values)
    return values if values.dtype.kind == "f" else values.astype(np.float64)


def _target_class(backend: str) -> type[Target]:
    require(backend, backend)
    return getattr(dispatch.overrides(backend), "Device", Target)


def present() -> list[Target]:
    """Every installed library, on each device that it sees."""
    targets = []
    for backend in BACKENDS:
        with contextlib.suppress(ImportError):
            own = _target_class(backend)
            targets += [own(backend, "cpu")] if own.count("cpu") else []
            targets += [own(backend, kind, i) for kind in _CARDS for i in range(own.count(kind))]
    return targets
