"""What a method returns."""

from dataclasses import dataclass, field
from typing import Any

from .._backend.arrays import Host
from .._sketching.problem import Scores


@dataclass(frozen=True, kw_only=True)
class Decision:
    """Arrays are on the host, with one entry a test. Those that do not apply are None."""

    scores: Scores
    statistic: Host
    reject: Host
    sigma: Host
    pvalue: Host | None = None
    log_pvalue: Host | None = None
    pvalue_adjusted: Host | None = None
    threshold: Host | None = None
    fallback: Host | None = None
    null_maxima: Host | None = None  # each shuffle's largest score of any pair, sorted
    assumes_gaussian: bool = True
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
