"""Runs that a release left half finished."""

import contextlib
import json
import warnings
from unittest import mock

import numpy as np

import compsket_xp as cs

SEED, TOTAL = 11, 99
# Whole numbers from NumPy's frozen generator, so that every machine digests the same rows.
_NOISE = np.random.RandomState(0).randint(0, 200, (2, 80, 6)).astype(float)
X = _NOISE[0] + _NOISE[0][:, [1, 2, 3, 4, 5, 0]] * [1, 0, 0, 0, 0, 0], _NOISE[1]
SHUFFLES, SUBJECTS = {"method": "permutation"}, {"subjects": np.arange(160) // 8}
RUNS = {
    "shuffles": SHUFFLES,
    "shuffles-of-ranks": SHUFFLES | {"transform": "rank"},
    "shuffles-of-logs": SHUFFLES | {"log_normalize": True},
    "subjects": SUBJECTS,
    "subjects-of-z-scores": SUBJECTS | {"transform": "zscore"},
}


def scan(options, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.CompsketWarning)
        return cs.nodewise_scan(*X, n_permutations=TOTAL, **options, **more)


def record(name, folder):
    """Stop the run halfway, and store the p-values of an unbroken one beside its checkpoint."""
    from compsket_xp._infer.resuming import Progress

    def add_until_halfway(progress, *found, add=Progress.add):
        add(progress, *found)
        if progress.done > TOTAL // 2:
            raise KeyboardInterrupt

    with (
        mock.patch.object(Progress, "add", add_until_halfway),
        mock.patch("compsket_xp._infer.subjects._BATCH", 10),
        mock.patch("compsket_xp._backend.linalg.batch_numbers", lambda x: 10 * _NOISE.size),
        contextlib.suppress(KeyboardInterrupt),
    ):
        scan(RUNS[name], rng=SEED, checkpoint=folder)
    unbroken = scan(RUNS[name], rng=SEED)
    (folder / "pvalues.json").write_text(json.dumps(unbroken.pvalue.tolist()))
