"""Recall of planted changes in real rows, and false hits on hard nulls.

The data come from ``trials/yardstick.py`` in the shared folder. The constants of the score were
chosen on its seeds from 10,000 up, which take other columns than the seeds used here.
"""

import argparse
import runpy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

import compsket_xp as cs

Draw = tuple[np.ndarray, np.ndarray, np.ndarray]  # two samples, and which nodes may differ
_WARNED = "may hold false hits"


def _yardstick(args: argparse.Namespace) -> dict[str, Any]:
    return runpy.run_path(str(args.shared / "trials" / "yardstick.py"))


def _rates(draws: Iterable[Draw]) -> tuple[float, float]:
    """The share of changed nodes that are named, and of scans with a false hit and no warning.

    Both are NaN if any scan is refused.
    """
    found = []
    for X1, X2, changed in draws:
        try:
            result = cs.nodewise_scan(X1, X2)
        except ValueError:
            return np.nan, np.nan
        warned = any(_WARNED in text for text in result.warnings)
        recall = np.sum(result.reject & changed) / max(changed.sum(), 1)
        found.append((recall, np.any(result.reject & ~changed) and not warned))
    return tuple(np.mean(found, axis=0))


def recall(args: argparse.Namespace) -> Iterator[list[object]]:
    yield ["split", "change", "recall in each file", "mean recall", "scans with another node"]
    if args.shared:
        data = _yardstick(args)
        for split in data["SPLITS"]:
            for kind in ("edge", "add", "null"):
                each = [
                    _rates(data["draw"](name, split, kind, seed) for seed in range(args.scans))
                    for name in data["REAL"]
                ]
                files = " ".join(f"{own:.2f}" for own, _ in each)
                yield [split, kind, files, *(f"{x:.3f}" for x in np.mean(each, axis=0))]


def hard(args: argparse.Namespace) -> Iterator[list[object]]:
    yield ["family", "null", "scans with a false hit"]
    if args.shared:
        data = _yardstick(args)
        draws = {
            "HARD": "hard",
            "PARTIAL": "hard",
            "LEAKS": "leak",
            "LARGE": "large",
            "TWINS": "hard",
        }
        for family, draw in draws.items():
            for name in data[family]:
                if all(word in f"{family} {name}" for word in args.only):
                    rate = _rates(data[draw](name, seed) for seed in range(args.scans))[1]
                    yield [family.lower(), name, f"{rate:.3f}"]


STUDIES = {"recall": recall, "hard": hard}
