"""Time, memory and accuracy of one case on one device."""

import contextlib
import ctypes
import gc
import importlib
import os
import platform
import re
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..backend import arrays
from ..backend.arrays import Array, Host, full_precision
from ..backend.devices import Target
from .cases import CASES

_LEAST_SECONDS, _MOST_REPEATS = 0.5, 20  # a quick job is repeated, to steady its median
_USUAL_PRODUCTS = 10  # of p x p matrices, that a default scan is worth


def timed(job: Callable[[], Any], target: Target) -> tuple[float, Any]:
    start = time.perf_counter()
    result = target.wait(job())
    return time.perf_counter() - start, result


def product(target: Target, p: int, dtype: Any) -> Callable[[], Any]:
    """One p x p x p product in this dtype, at its full precision: the unit g."""
    a = target.put(np.random.default_rng(0).standard_normal((p, p), np.float32))
    xp = arrays.namespace(a)
    with full_precision(a):
        a, b = (xp.astype(a, getattr(xp, arrays.dtype_name(dtype)), copy=True) for _ in "ab")

    def job() -> Any:
        with full_precision(a):
            return a @ b

    target.wait(job())
    return job


def _least_seconds(name: str, X: Array, target: Target) -> float | None:
    """What the case's arithmetic would take at the best speed of the device's own products."""
    if (arithmetic := CASES[name].arithmetic) is None:
        return None
    with full_precision(X):
        counts = arithmetic(X)
    jobs = ((product(target, X.shape[1], dtype), count) for dtype, count in counts)
    return sum(count * min(timed(job, target)[0] for _ in range(2)) for job, count in jobs)


def peak_bytes(job: Callable[[], Any], target: Target) -> int:
    """The most memory in use during the job, above that before it; sampled each millisecond."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):  # glibc would reuse freed memory unseen
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    seen, done = [target.bytes_in_use()], threading.Event()

    def watch() -> None:
        while not done.wait(0.001):
            seen.append(target.bytes_in_use())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        target.wait(job())
        seen.append(target.bytes_in_use())
    finally:
        done.set()
        watcher.join()
    return max(seen) - seen[0]


def _error(answer: Any, truth: Any) -> float:
    """The largest absolute error; for partners, the share of nodes with another list."""
    if isinstance(truth, dict):
        return float(np.mean([answer[node] != truth[node] for node in truth]))
    return float(np.nanmax(np.abs(arrays.to_host(answer) - truth), initial=0))


def measure(
    name: str, data: Sequence[Host], truth: Any, target: Target, dtype: str, repeats: int
) -> dict[str, Any]:
    """Medians. A product is timed after each job, since a machine's speed drifts."""
    p = data[0].shape[0 if CASES[name].size == "scans" else 1]
    host = [np.ascontiguousarray(x, dtype=dtype) for x in data]
    with target.with_float64():
        unit = product(target, data[0].shape[-1], dtype)
        transfer, placed = timed(lambda: [target.put(x) for x in host], target)
        job = CASES[name].prepare(*placed)
        first, answer = timed(job, target)
        times, units = list[float](), list[float]()
        while len(times) < repeats or (sum(times) < _LEAST_SECONDS and len(times) < _MOST_REPEATS):
            times.append(timed(job, target)[0])
            units.append(timed(unit, target)[0])
        seconds, g = float(np.median(times)), float(np.median(units))
        least = _least_seconds(name, placed[0], target)
        return {
            "case": name,
            "on": str(target),
            "dtype": dtype,
            "p": p,
            "n1": host[0].shape[-2],
            "n2": host[1].shape[-2],
            "seconds": seconds,
            "least_seconds": min(times),
            "most_seconds": max(times),
            "first_seconds": first,
            "compile_seconds": max(first - seconds, 0.0),
            "transfer_seconds": transfer,
            "nodes_per_second": CASES[name].nodes(p) / seconds,
            "g": seconds / g,
            "g_seconds": g,
            "share_of_peak": least and least / seconds,
            "peak_bytes": peak_bytes(job, target),
            "error": _error(answer, truth),
        }


def foreseen_seconds(row: dict[str, Any], p: int, repeats: int) -> float:
    """About what ``measure`` will take at this size, from its row at a smaller one."""
    power = CASES[row["case"]].power
    # At small sizes the time is Python's, and only the part that is arithmetic grows as the cube.
    growing = (
        min(_USUAL_PRODUCTS * row["g_seconds"], row["seconds"]) if power == 3 else row["seconds"]
    )
    job = row["seconds"] + growing * ((p / row["p"]) ** power - 1)
    return float(row["compile_seconds"] + (repeats + 2) * job)


def machine(targets: Sequence[Target]) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    versions = {"python": platform.python_version()}
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    for package in {"numpy", "scipy", "array_api_compat"} | {target.backend for target in targets}:
        versions[package] = importlib.import_module(package).__version__
    hardware = {
        "cpu": processor,
        "cores": os.cpu_count(),
        "memory_bytes": psutil.virtual_memory().total,
    }
    hardware["devices"] = {str(target): target.name() for target in targets}
    hardware["threads"] = {str(own): own.threads() for own in targets if own.kind == "cpu"}
    return {
        "hardware": hardware,
        "system": platform.system(),
        "versions": dict(sorted(versions.items())),
    }
