"""This checkout's speed beside a release's, taken in turns on the same data.

python -m bench.beside_release [--release COMMIT] [--p P] [--rounds N]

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
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
_SHUFFLES, _SMALL, _SMALL_REPEATS = 6, 100, 200
CASES = {
    "analytic sparse, NumPy": {},
    "the same, torch": {"torch": True},
    "dense": {"test": "dense"},
    "with ranks": {"transform": "rank"},
    "one shuffle, once set up": {"method": "permutation", "rng": 0},
    f"p = {_SMALL}, in milliseconds": {"small": True},
}


def _seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


@cache
def _data(p: int) -> list[np.ndarray]:
    from compsket_xp import simulate

    data = simulate.network(round(p * 4852 / 4123), round(p * 2964 / 4123), p, rng=0)
    return [np.ascontiguousarray(x) for x in (data.X1, data.X2)]


def _measure(p: int, torch: bool = False, small: bool = False, **options: Any) -> float:
    """In g, between two products on the same back end."""
    from compsket_xp import nodewise_scan

    X = _data(_SMALL if small else p)
    if small:
        return 1e3 * np.median([_seconds(lambda: nodewise_scan(*X)) for _ in range(_SMALL_REPEATS)])
    X = [__import__("torch").from_numpy(x) for x in X] if torch else X
    square = X[0][:p]

    def scan(**more: Any) -> float:
        return _seconds(lambda: nodewise_scan(*X, **options, **more))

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


def _table(workers: list[subprocess.Popen], p: int, rounds: int) -> Iterator[list[str]]:
    def ask(worker: subprocess.Popen, **options: Any) -> float:
        print(json.dumps(options), file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    yield ["scan", "release", "now"]
    for name, options in CASES.items():
        for worker in workers:  # imports
            ask(worker, p=_SMALL, **options)
        times = [[ask(worker, p=p, **options) for worker in workers] for _ in range(rounds)]
        yield [name, *(f"{x:.2f}" for x in np.median(times, axis=0))]


def main() -> None:
    from bench import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="28d2db2")
    parser.add_argument("--p", type=int, default=4123)
    parser.add_argument("--rounds", type=int, default=3)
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
            markdown.show(_table([old, new], args.p, args.rounds))


if __name__ == "__main__":
    _work() if "--work" in sys.argv else main()
