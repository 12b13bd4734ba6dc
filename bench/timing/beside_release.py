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
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

ROOT = Path(__file__).resolve().parents[2]
_SHUFFLES, _SMALL, _SMALL_REPEATS = 6, 100, 200
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "default, torch float32": {"torch": "float32"},
    "the same, with bfloat16 if the CPU has it": {"torch": "bfloat16"},
    "a series": {"serial": True},
    "clusters of three rows": {"cluster_rows": 3},
    "nearly all nodes differ": {"kind": "rewired"},
    "nearly all differ, with edges()": {"kind": "rewired", "edges": True},
    "counts, dense": {"kind": "counts"},
    "counts, CSR": {"kind": "csr"},
    "Gaussian, analytic": {"kind": "Gaussian"},
    "Gaussian, dense test": {"kind": "Gaussian", "test": "dense"},
    "Gaussian, ranks": {"kind": "Gaussian", "transform": "rank"},
    "one more shuffle": {"method": "permutation", "rng": 0},
    "the same at half the size": {"method": "permutation", "rng": 0, "half": True},
    f"Gaussian, p = {_SMALL}, in milliseconds": {"kind": "Gaussian", "small": True},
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


def _measure(p: int, kind: str = "t5", **options: Any) -> float:
    """In g, between two products on the same back end."""
    from compsket_xp import nodewise_scan

    torch, small, half, edges = (options.pop(k, False) for k in ("torch", "small", "half", "edges"))
    X = data(p := _SMALL if small else p // 2 if half else p, kind)
    if small:
        return 1e3 * np.median([_seconds(lambda: nodewise_scan(*X)) for _ in range(_SMALL_REPEATS)])
    square = np.random.default_rng(0).random((p, p))
    if rows := options.pop("cluster_rows", None):
        options["clusters"] = np.arange(sum(map(len, X))) // rows
    if torch:
        __import__("torch").backends.mkldnn.enabled = torch == "bfloat16"
        *X, square = (__import__("torch").from_numpy(x).float() for x in (*X, square))

    def scan(**more: Any) -> float:
        job = partial(nodewise_scan, *X, **options, **more)
        return _seconds(lambda: job().edges() if edges else job())

    before = _seconds(lambda: square @ square)
    if "rng" in options:
        seconds = (scan(n_permutations=1 + _SHUFFLES) - scan(n_permutations=1)) / _SHUFFLES
    else:
        seconds = scan()
    return 2 * seconds / (before + _seconds(lambda: square @ square))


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

    yield ["scan", "release", "now"]
    for name, options in CASES.items():
        if not any(word in name for word in only):
            continue
        for worker in workers:  # imports
            ask(worker, p=_SMALL, **options)
        times = [[ask(worker, p=p, **options) for worker in workers] for _ in range(rounds)]
        yield [name, *(f"{x:.2f}" for x in np.median(times, axis=0))]


def main() -> None:
    from bench import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="5920ba3")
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
