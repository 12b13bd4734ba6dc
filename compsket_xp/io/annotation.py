"""Telling the samples from the annotation beside them, where a table has one row a feature."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._notes import spelt
from .._validate import listing
from ..backend.arrays import Host
from .dataset import ReadOptions, all_matches

_ANNOTATION = re.compile(
    r".*(entrez|ensembl|refseq|hgnc|ncbi|uniprot|symbol).*|(gene|probe|feature|tax)s?[ _.]?id"
    r"|id|pid|description|chr|chrom|chromosome(.name)?|strand|pos|position|gc(.content)?|gweight"
    r"|((gene|transcript|exon|effective|eff)[ _.]?)?(length|len|width)"
    r"|(gene.)?(start|end|stop)(.pos(ition)?)?|(base)?mean|aveexpr|total|sum"
    r"|log2?(fc|.?fold.?change)|[pq].?val(ue)?|padj|adj.p.val|fdr",
    re.IGNORECASE,
)
_ODD_SIZE = 10  # times the typical value of every other column: more than depth explains
_ODD_DISTANCE = 5  # times as far from the features' medians as nearly all samples are
_NEARLY_ALL = 0.9  # of the columns: the rest may be annotation themselves
_PATTERN = 0.75  # of the columns: if so many are named in one way, the others stand out
_FEWEST = 5  # features, to judge a column by its numbers
_MOST = 2000  # features that it is judged by: more would only take time
_OUTERMOST = 3  # columns at each side, where annotation stands


def stem(name: str) -> str:
    """What samples' names commonly share."""
    return re.sub(r"\d+", "", name)


def _lone_names(names: Sequence[str]) -> tuple[Host, Host]:
    """Which names share their stem with no other, and which of those break the others' pattern."""
    stems = Counter(map(stem, names))
    lone = np.array([stems[stem(name)] == 1 for name in names], bool)
    numbered = np.array([stem(name) != name for name in names], bool)
    if np.sum(~lone) >= _PATTERN * len(names) > np.sum(numbered):
        return lone, lone
    return lone, lone & ~numbered & (np.sum(numbered) >= _PATTERN * len(names))


def _unlike_the_rest(values: Host, suspected: Host, misnamed: Host) -> Host:
    """Which ``suspected`` columns have numbers of another kind or size than the samples'."""
    count, width = values.shape
    if count < _FEWEST or width <= _OUTERMOST + 1 or not suspected.any():
        return np.zeros(width, bool)
    filled = np.nan_to_num(values, posinf=0, neginf=0)
    whole = ~np.any(filled % 1, axis=0) & filled.any(axis=0)
    filled = filled[:: -(-count // _MOST)]
    size = np.quantile(np.abs(filled), 0.75, axis=0)
    distance = np.abs(filled - np.median(filled, axis=1, keepdims=True)).mean(axis=0)
    usual_size, usual_distance = (
        np.quantile(x[~misnamed], _NEARLY_ALL, method="lower") for x in (size, distance)
    )
    counts = whole[~misnamed].mean() >= 0.5
    odd = (size > _ODD_SIZE * (usual_size + 1)) | (whole & ~counts)
    odd |= misnamed & ((whole != counts) | (distance > _ODD_DISTANCE * usual_distance))
    return suspected & odd


def samples(
    values: Host, text: Host, names: Sequence[str], options: ReadOptions
) -> tuple[list[int], list[str]]:
    """The columns that are samples, and notes on the others and on any that are in doubt."""
    ignored, kept = all_matches(options.ignore, names), all_matches(options.keep, names)
    numbers = np.sum(~np.isnan(values), axis=0)
    annotation = {j for j, name in enumerate(names) if _ANNOTATION.fullmatch(name)} - kept
    annotation |= set(np.flatnonzero(text.sum(axis=0) >= numbers).tolist())
    rest = np.array([j for j in range(len(names)) if j not in annotation | ignored], int)
    (lone, misnamed), place = _lone_names([names[j] for j in rest]), np.arange(len(rest))
    outer = np.minimum(place, place[::-1]) < _OUTERMOST
    odd = _unlike_the_rest(values[:, rest], (lone & outer) | misnamed, misnamed)
    annotation |= set(rest[odd].tolist()) - kept
    shown = [
        names[j] or f"{j + 1} (no name)"
        for j in sorted(annotation - ignored)
        if names[j] or numbers[j]
    ]
    undo = f"{spelt('keep=')} keeps one of numbers"
    note = f"column {listing(shown, 20)} is annotation, not a sample; {undo}"
    notes = [note] if shown else []
    doubtful = [names[j] for j in rest[misnamed & ~odd] if j not in kept]
    if doubtful:
        notes.append(
            f"column {listing(doubtful, 20)} is named unlike the others, but is used as a sample; "
            f"if it is annotation, name it in {spelt('ignore=')}"
        )
    return [j for j in rest.tolist() if j not in annotation], notes
