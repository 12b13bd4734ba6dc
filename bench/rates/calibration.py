"""The size of every test under Gaussian nulls."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np

import compsket_xp as cs

NULLS = {
    "independent": (150, 150, 60),
    "AR(0.8)": (150, 150, 60),
    "one strong factor": (150, 150, 60),
    "p above both sizes": (70, 70, 100),
    "unequal sizes": (260, 40, 60),
    "shifted means": (150, 150, 60),
    "few rows (m = 10)": (10, 8, 6),
}
TESTS = [(test, known) for known in (False, True) for test in ("sparse", "dense", "adaptive")]
LEVELS = (0.05, 1e-3)


def _covariance(null: str, p: int) -> np.ndarray:
    if null == "AR(0.8)":
        return 0.8 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return 0.2 * np.eye(p) + 0.8 if null == "one strong factor" else np.eye(p)


def _designs(null: str, rng: np.random.Generator) -> list[np.ndarray]:
    n1, n2, p = NULLS[null]
    root = np.linalg.cholesky(_covariance(null, p)).T
    shift = 3 * rng.standard_normal(p) * (null == "shifted means")
    return [rng.standard_normal((n1, p)) @ root, rng.standard_normal((n2, p)) @ root + shift]


def single_pvalues(null: str, designs: int, responses: int) -> np.ndarray:
    """One row for each of ``TESTS``."""
    rng, found = np.random.default_rng(1), []
    for _ in range(designs):
        X = _designs(null, rng)
        beta = rng.standard_normal((X[0].shape[1], 1))
        Y = [x @ beta + rng.standard_normal((len(x), responses)) + rng.normal() for x in X]
        tests = [(getattr(cs, f"{test}_test"), 1.0 if known else None) for test, known in TESTS]
        found.append([test(*X, *Y, sigma=sigma, method="analytic").pvalue for test, sigma in tests])
    return np.hstack(found)


def scan_pvalues(null: str, scans: int) -> np.ndarray:
    rng, found = np.random.default_rng(2), []
    sigma = np.linalg.inv(_covariance(null, NULLS[null][2])).diagonal() ** -0.5
    for _ in range(scans):
        X = _designs(null, rng)
        found.append(
            [
                cs.nodewise_scan(
                    *X, test=test, sigma=sigma if known else None, method="analytic"
                ).pvalue
                for test, known in TESTS
            ]
        )
    return np.hstack(found)


def study(args: argparse.Namespace) -> Iterator[list[str]]:
    designs, scans = max(args.scans // 10, 1), 3 * args.scans
    yield ["null", "", *(test + ", sigma known" * known for test, known in TESTS)]
    for null, (_, _, p) in NULLS.items():
        found = {
            "single": single_pvalues(null, designs, 10_000),
            "scan": scan_pvalues(null, scans * (4 if p < 10 else 1)),
        }
        for kind, pvalues in found.items():
            yield [
                null,
                kind,
                *(" / ".join(f"{np.mean(row <= a) / a:.2f}" for a in LEVELS) for row in pvalues),
            ]


STUDIES = {"calibration": study}
