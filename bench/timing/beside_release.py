"""This checkout's speed beside a release's, taken in turns on the same data.

python -m bench.timing.beside_release [--release COMMIT] [--p P] [--rounds N] [--only WORD ...]

Each version runs in a process of its own, and only its public functions are used.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

ROOT = Path(__file__).resolve().parents[2]
_SHUFFLES, _SMALL, _SMALL_REPEATS = 6, 100, 100
FLOAT32 = {"dtype": "float32"}
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "default, float32": FLOAT32,
    "default, torch float32": FLOAT32 | {"library": "torch"},
    f"p = {_SMALL}, float32": FLOAT32 | {"p": _SMALL, "repeats": _SMALL_REPEATS},
    "1,000 scans of 200 + 200 rows and 50 features": FLOAT32 | {"shape": (1000, 200, 50)},
    "300 rows of 5,000 features": FLOAT32 | {"shape": (150, 5000)},
    "JAX's first call, p = 400": FLOAT32 | {"p": 400, "library": "jax"},
    "a series": {"serial": True},
    "clusters of three rows": {"cluster_rows": 3},
    "nearly all nodes differ, with edges()": {"kind": "rewired", "edges": True},
    "counts, CSR": {"kind": "csr"},
    "Gaussian, analytic": {"kind": "Gaussian", "method": "analytic"},
    "Gaussian, dense test": {"kind": "Gaussian", "method": "analytic", "test": "dense"},
    "ranks": {"transform": "rank"},
    "one more shuffle": {"method": "permutation", "rng": 0},
}
_PAIRS, _CHANGE = 3, 0.25  # partners that each node gains, so six pairs; and by how much


def _seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


@lru_cache(2)
def data(p: int, kind: str) -> list[Any]:
    """Unless they are Gaussian or counts, the entries are t5."""
    rng, counts = np.random.default_rng(0), (round(p * 4852 / 4123), round(p * 2964 / 4123))
    if kind in ("counts", "csr"):
        X = [np.log1p(rng.poisson(0.1, (n, p))) for n in counts]
        return list(map(sparse.csr_array, X)) if kind == "csr" else X
    if kind == "Gaussian":
        return [rng.standard_normal((n, p)) for n in counts]
    X = [rng.standard_t(5, (n, p)) for n in counts]
    if kind == "rewired":
        change = _CHANGE * np.sqrt(4123 / p)
        added = [sum(np.roll(x, 7**k, axis=1) for k in range(_PAIRS)) for x in X]
        X = [x + sign * change / 2 * more for x, more, sign in zip(X, added, (1, -1), strict=True)]
    return X


def _scan(X: list[Any], options: dict[str, Any]) -> Any:
    """A release that takes no batch is given its scans in turn."""
    import compsket_xp as cs

    if X[0].ndim > 2 and not hasattr(cs.core, "robust_scan"):
        return [cs.nodewise_scan(*pair, **options) for pair in zip(*X, strict=True)]
    return cs.nodewise_scan(*X, **options)


def _measure(
    p: int,
    kind: str = "t5",
    shape: tuple[int, ...] = (),
    dtype: str = "float64",
    library: str = "numpy",
    repeats: int = 1,
    cluster_rows: int = 0,
    edges: bool = False,
    **options: Any,
) -> float:
    """In seconds."""
    X = np.random.default_rng(0).standard_t(5, (2, *shape)) if shape else data(p, kind)
    X = [x.astype(dtype) for x in X]
    if cluster_rows:
        options["clusters"] = np.arange(sum(map(len, X))) // cluster_rows
    if library == "torch":
        X = list(map(import_module("torch").from_numpy, X))
    if library == "jax":
        X = import_module("jax").device_put(X)
        import_module("jax").clear_caches()

    def scan(**more: Any) -> float:
        job = partial(_scan, X, options | more)
        return _seconds(lambda: job().edges() if edges else job())

    if "rng" in options:
        return (scan(n_permutations=1 + _SHUFFLES) - scan(n_permutations=1)) / _SHUFFLES
    return float(np.median([scan() for _ in range(repeats)]))


def _work() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(_measure(**json.loads(line)), flush=True)


def _table(
    workers: list[subprocess.Popen], p: int, rounds: int, only: list[str]
) -> Iterator[list[str]]:
    def ask(worker: subprocess.Popen, **options: Any) -> float:
        print(json.dumps(options), file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    yield ["scan", "release, seconds", "now", "share"]
    for name, options in CASES.items():
        if not any(word in name for word in only):
            continue
        for worker in workers:  # imports
            ask(worker, **options | {"p": _SMALL, "shape": (), "repeats": 1})
        times = [[ask(worker, **{"p": p} | options) for worker in workers] for _ in range(rounds)]
        share = np.median([now / release for release, now in times])
        yield [name, *(f"{x:.3g}" for x in np.median(times, axis=0)), f"{share:.2f}"]


def main() -> None:
    from bench import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="6124bab")
    parser.add_argument("--p", type=int, default=4123)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="the cases that name any of these")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as release:
        files = subprocess.check_output(["git", "archive", args.release, "compsket_xp"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=files, check=True)
        command = [sys.executable, "-P", __file__, "--work"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": release}, **pipes) as old,
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, **pipes) as new,
        ):
            markdown.show(_table([old, new], args.p, args.rounds, args.only))


if __name__ == "__main__":
    _work() if "--work" in sys.argv else main()
