"""The device's own peak, the default scan at four sizes, and the other calls at the paper's."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import psutil

import compsket_xp as cs
from compsket_xp.backend import arrays, products
from compsket_xp.backend.devices import Target
from compsket_xp.bench import measure
from compsket_xp.bench.cases import CASES

from .calls import Step, answer, heavy

PAPER, DRY = (4852, 2964, 4123), (142, 86, 120)  # the rows of each sample, and the features
# The cells and genes that the paper had to cut down, split as those that it kept are.
UNCUT = 56_675, 34_623, 33_538
BYTES_A_NUMBER = 24  # of the rows: a scan of that shape then takes about four fifths of a card
_REPEATS = 5
_OTHER_CASES = "serial clusters counts subjects analytic-scan permutation single".split()
_OTHER_CASES += "network correlations modifier changes sources".split()


def _seconds(job: Callable[[], Any], target: Target) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job()
    target.wait(getattr(result, "statistic", result))
    return time.perf_counter() - start, result


def _peak(target: Target, kind: str, size: int) -> dict[str, Any]:
    """The speed of a square product in that precision, or of a copy."""
    values = np.random.default_rng(0).standard_normal((size, size), "f4")
    with target.with_float64():
        a = target.put(values.astype("f8") if kind == "float64" else values)
        once = {"copy": lambda: -a, "TF32": lambda: products.product(a, a)}.get(kind, lambda: a @ a)
        with arrays.full_precision(a):
            best = min(_seconds(once, target)[0] for _ in range(_REPEATS + 1))
    work, unit = (2 * values.nbytes, "TB/s") if kind == "copy" else (2 * size**3, "TFLOP/s")
    return {"seconds": best, "note": f"{work / best / 1e12:.3g} {unit}"}


def _scan(target: Target, X: list[Any], planted: list[int], repeats: int) -> dict[str, Any]:
    job = partial(cs.nodewise_scan, *X, dtype="float32")
    first, result = _seconds(job, target)
    found = answer(result, X[0])
    del result
    seconds = min(_seconds(job, target)[0] for _ in range(repeats))
    note = f"the first call took {first:.3g} s"
    if planted:
        note += f"; {len({*planted} & {*found['hits']})} of {len(planted)} changed nodes found"
    if target.kind == "cuda":
        note += f"; peak {measure.peak_bytes(lambda: job().statistic, target) / 1e9:.3g} GB"
    numbers = [int(np.prod(X[0].shape[:-2])), X[0].shape[-2] + X[1].shape[-2], X[0].shape[-1]]
    return found | {
        "hits": None,
        "is_rough": True,
        "seconds": seconds,
        "note": note,
        "size": numbers,
    }


def _of_paper(target: Target, shape: tuple[int, int, int], repeats: int) -> dict[str, Any]:
    *X, planted = heavy(*shape)
    return _scan(target, [*map(target.put, X)], planted, repeats)


def _of_noise(target: Target, shape: tuple[int, ...], repeats: int) -> dict[str, Any]:
    X = np.random.default_rng(0).standard_t(5, (2, *shape)).astype("f4")
    return _scan(target, [*map(target.put, X)], [], repeats)


def _of_case(target: Target, name: str, p: int) -> dict[str, Any]:
    """One of `compsket-xp bench`. Only at such a size do its products take the tensor cores."""
    case = CASES[name]
    job = case.prepare(*(target.put(x.astype("f4")) for x in case.data(p)))
    return {"seconds": min(_seconds(job, target)[0] for _ in range(2)), "note": case.title}


def _noise(rows: int, p: int, seed: int) -> np.ndarray:
    """With t5 rows. All cores draw it, since there may be billions of numbers."""
    X, height = np.empty((rows, p), "f4"), 1024

    def fill(start: int) -> None:
        rng, block = np.random.default_rng([seed, start]), X[start : start + height]
        rng.standard_normal(dtype="f4", out=block)
        block *= np.sqrt(5 / rng.chisquare(5, (len(block), 1))).astype("f4")

    with ThreadPoolExecutor() as pool:
        list(pool.map(fill, range(0, rows, height)))
    return X


def _of_large(target: Target, is_dry: bool) -> dict[str, Any]:
    """The uncut data's shape, or as much of it as the card and the host can hold."""
    room = min(arrays.free_memory(target.token()) or np.inf, 4 * psutil.virtual_memory().available)
    room = 1e7 if is_dry else room / (2 if target.backend == "jax" else 1)  # JAX overwrites nothing
    share = min((room / BYTES_A_NUMBER / (sum(UNCUT[:2]) * UNCUT[2])) ** 0.5, 1)
    *rows, p = (round(share * size) for size in UNCUT)
    X = []
    for sign, count in zip((1, -1), rows, strict=True):
        sample = _noise(count, p, count)
        sample[:, 0] += sign * 0.5 * sample[:, 1]
        X.append(target.put(sample))
    found = _scan(target, X, [0, 1], 1)
    return found | {"values": None, "note": f"{sum(rows):,} x {p:,}; {found['note']}"}


def _profile(target: Target, shape: tuple[int, int, int]) -> dict[str, Any]:
    """Where torch spends the time of a scan. It goes only to the raw results."""
    job = partial(cs.nodewise_scan, *map(target.put, heavy(*shape)[:2]))
    with import_module("torch.profiler").profile() as seen:
        _seconds(job, target)
    own = "self_device_time_total" if target.kind == "cuda" else "self_cpu_time_total"
    events = sorted(seen.key_averages(), key=lambda event: -getattr(event, own))
    launches, waits = (
        sum(event.count for event in events if word in event.key)
        for word in ("LaunchKernel", "Synchronize")
    )
    slowest = [(event.key[:110], event.count, getattr(event, own) / 1e3) for event in events[:40]]
    return {"note": f"{launches} launches, {waits} waits", "name, count, ms": slowest}


def _machine(target: Target) -> dict[str, Any]:
    version = import_module(target.backend).__version__
    name = target.name() if target.kind == "cuda" else f"{target.threads()} threads of a CPU"
    return {"note": f"{name}; {target.backend} {version}; compsket-xp {cs.__version__}"}


def steps(target: Target, is_reference: bool, is_dry: bool) -> Iterator[Step]:
    """The reference is the CPU, in float32 like the others."""
    shape, repeats = DRY if is_dry else PAPER, 1 if is_dry else 2 if is_reference else _REPEATS
    yield "machine", partial(_machine, target)
    yield "the paper's shape", partial(_of_paper, target, shape, repeats)
    scans, width = (10, 400) if is_dry else (1000, 5000)
    yield f"{scans} scans of 50 features", partial(_of_noise, target, (scans, 200, 50), repeats)
    yield f"300 rows of {width} features", partial(_of_noise, target, (150, width), repeats)
    for kind in ("float32",) if is_reference else ("float32", "TF32", "float64", "copy"):
        yield (
            f"peak, {kind}",
            partial(_peak, target, kind, 256 if is_dry else 4096 * (2 - is_reference)),
        )
    if not is_reference:
        yield "a large scan", partial(_of_large, target, is_dry)
    if target.backend == "torch":
        yield "profile", partial(_profile, target, shape)
        for name in _OTHER_CASES:
            yield name, partial(_of_case, target, name, shape[-1])
