"""What a scan that names no node, or most of them, says of its next step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._notes import Note
from ...data.samples import Samples

_NOTHING = (
    "This looked for {sought} changes at each node, with all other features held fixed. Finding "
    "none does not show that the networks are equal."
)
_SOUGHT = {"sparse": "a few large", "dense": "many small", "adaptive": "any"}
_NEXT = {
    "sources": (
        "A few changed nodes can rewire all others. Call {sources} to name them, or to learn that "
        "the difference is diffuse."
    ),
    "network_test": "Call {network_test} for whether the networks differ at all, and how far.",
    "correlation_scan": (
        "Call {correlation_scan} for the nodes whose plain correlations differ, which takes far "
        "fewer rows."
    ),
    "dense": 'Pass {test="dense"} to look for many small changes at each node.',
}
_TOO_FEW = (
    "No hit is possible: relabelling these subjects gives no p-value below {least:.2g}{shared}."
)
_FEWER_SCANS = "Scan only the one that matters most."
_MORE_SUBJECTS = (
    "This level takes {apart} subjects in each group, or {paired} that are each in both.",
    "Or pass them as {covariates=} in place of {subjects=}, for hits that hold only for them.",
)


def nothing_found(test: str) -> str:
    return Note(_NOTHING, sought=_SOUGHT[test])


def next_calls(samples: Samples, settings: Mapping[str, Any], found_most: bool) -> dict[str, str]:
    """The calls that answer the next question, of those that this one's data and units allow."""
    units, ways = settings["units"], {"network_test": samples.has_rows}
    if found_most:
        ways["sources"] = samples.has_rows and units in ("rows", "pairs")
    else:
        ways["correlation_scan"] = samples.has_rows and units in ("rows", "subjects")
        has_dense_test = not samples.units.are_dependent or settings["method"] == "permutation"
        ways["dense"] = settings["test"] == "sparse" and has_dense_test and not samples.is_wide
    return {name: Note(text) for name, text in _NEXT.items() if ways.get(name)}


def too_few_subjects(least: float, alpha: float, scans: int = 1) -> str:
    """For the headline of a result whose p-values cannot be below ``least``."""
    from scipy.special import comb

    sizes, needed = np.arange(2, 40), scans / alpha
    apart, paired = (
        sizes[ways >= needed][0] for ways in (comb(2 * sizes, sizes) / 2, 2.0 ** (sizes - 1))
    )
    shared = f", and {scans} scans share the level of {alpha}" if scans > 1 else ""
    fewer = _FEWER_SCANS if least <= alpha else ""
    return Note(
        _TOO_FEW, fewer, *_MORE_SUBJECTS, least=least, shared=shared, apart=apart, paired=paired
    )
