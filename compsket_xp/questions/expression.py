"""What a result says of its genes' expression, where the rows are sequencing counts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._notes import Note, obeyed
from .._validate import listing
from ..backend.arrays import Host
from ..data.columns import SCARCE
from ..data.counts.reads import COUNTS_ADVICE
from ..data.counts.thinning import FEWEST_READS
from ..data.samples import Samples

_THINNED = (
    "The counts were thinned to common depths and gene means, which keeps {kept} of the reads. "
    "So a change in all cells' mean is left out of the test; one in only some cells is not."
)
_ONE_DRAW = (
    "These options allow only one draw of the thinning, so the result depends more on the seed."
)
_SCARCE = (
    "Not tested, for under {fewest} reads in a group or none in a batch: {genes} ({count} in all)."
)
_DIFFERENTLY_EXPRESSED = (
    "the mean of {genes} differs enough to explain a hit. Fewer reads carry more counting noise, "
    "which shrinks a gene's slopes though no link changes."
)


def columns(samples: Samples) -> dict[str, Host]:
    """For each node of two samples: sample 1's share of the reads over sample 2's, and the share
    of each sample's rows in which it has any."""
    if (reads := samples.reads) is None or samples.modifier is not None:
        return {}
    first, second = reads.log_shares
    found = {"log2_fold_change": (first - second) / np.log(2)}
    found |= {"detected_1": reads.detected[0], "detected_2": reads.detected[1]}
    return {name: values[samples.nodes] for name, values in found.items()}


def printed(columns: Mapping[str, Host], rows: Sequence[int]) -> dict[str, Iterable[str]]:
    if not columns:
        return {}
    fold, first, second = (values[rows] for values in columns.values())
    detected = map("{:.0%}, {:.0%}".format, first, second)
    return {"log2 fold change": map("{:+.2f}".format, fold), "detected in": detected}


def notes(samples: Samples, settings: Mapping[str, Any]) -> list[str]:
    """Lines on the thinning, to be printed with the result."""
    if (draws := samples.draws) is None:
        return list(samples.remarks)
    low, high = (f"{share:.0%}" for share in (draws.kept_share.min(), draws.kept_share.max()))
    found: list[str] = [
        *samples.remarks,
        Note(_THINNED, kept=low if low == high else f"{low} to {high}"),
    ]
    if len(scarce := samples.nodes[samples.status[samples.nodes] == SCARCE]):
        # Those with the most reads in some group come first: they may be those that respond most.
        order = np.argsort(-samples.reads.means[:, scarce].max(axis=0)) if samples.reads else ...
        genes = listing(samples.names[j] for j in scarce[order])
        found.append(Note(_SCARCE, count=len(scarce), fewest=FEWEST_READS, genes=genes))
    return found + [_ONE_DRAW] * (settings.get("draws") == 1 and "subjects" not in settings)


def warning(samples: Samples, involved: Iterable[Hashable]) -> list[str]:
    """Warn if one of the genes that are ``involved`` in the hits differs much in its mean."""
    if samples.reads is None or samples.draws is not None:
        return []
    doubtful = {samples.names[j] for j in np.flatnonzero(samples.reads.could_explain_a_hit())}
    if not (genes := doubtful and [gene for gene in dict.fromkeys(involved) if gene in doubtful]):
        return []
    note = Note(_DIFFERENTLY_EXPRESSED, *COUNTS_ADVICE, genes=listing(genes), false_hits=True)
    return [obeyed(note) if samples.reads.are_taken_as_given else note]
