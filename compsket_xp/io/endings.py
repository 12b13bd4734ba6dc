"""Samples' names inside what pipelines make of them: S1_Aligned.out.bam, S1/hits.bam, S1.d."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

_WORD = re.compile(r"[^\W_]+")
_MOST_WORDS = 8  # in a sample's own name


def _words(name: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(name.casefold()))


def _ways(name: str) -> Iterator[tuple[tuple[str, ...], tuple[str, str]]]:
    """Each run of words in one part of a path, and what is before and after it, less numbers."""
    parts = [_words(part) for part in re.split(r"[/\\]", name)]
    for i, words in enumerate(parts):
        below = [word for part in parts[i + 1 :] for word in ("/", *part)]
        for start in range(len(words)):
            for stop in range(start + 1, min(start + _MOST_WORDS, len(words)) + 1):
                around = words[:start], (*words[stop:], *below)
                before, after = (re.sub(r"\d+", "#", ".".join(own)) for own in around)
                # A number that follows other words may be a lane's or a replicate's.
                if not (start and words[start].isdigit()):
                    yield words[start:stop], (before, after)


def found(long: Sequence[str], short: Sequence[str]) -> dict[str, str]:
    """The ``short`` name in each ``long`` one, where the same was added to most of them."""
    known = {_words(name): name for name in short}
    by_addition = defaultdict[tuple[str, str], dict[str, str]](dict)
    for name in long:
        for words, added in _ways(name):
            if words in known and any(added):
                by_addition[added][name] = known[words]
    best = max(
        by_addition, key=lambda own: (len({*by_addition[own].values()}), -len(own[0])), default=None
    )
    return {} if best is None else by_addition[best]
