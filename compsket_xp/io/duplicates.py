"""Features that share a name, as several probes or transcripts of one gene do."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._notes import spelt
from .._validate import listing
from ..data.inputs.labels import unique
from .dataset import Dataset

WAYS = ("number", "first", "sum")


def _summed(membership: Any, block: Any) -> Any:
    return (block if block.dtype.kind == "f" else block.astype(float)) @ membership


def _numbered(names: list[Any]) -> list[Any]:
    """GENE, GENE-1, GENE-2, as anndata does, passing over names that are taken."""
    taken, seen, result = set(names), Counter[Any](), []
    for name in names:
        own = name
        while seen[name] and own in taken:
            own = f"{name}-{seen[name]}"
            seen[name] += own in taken
        seen[name] += 1
        taken.add(own)
        result.append(own)
    return result


def resolved(data: Dataset, how: str | None) -> Dataset:
    repeated = [name for name, count in Counter(data.names).items() if count > 1]
    if how is None or not repeated:
        way_out = f"Choose what to do with {spelt('duplicates=')}: {', '.join(WAYS)}."
        unique(data.names, data.label, way_out)
        return data
    place = {name: i for i, name in enumerate(dict.fromkeys(data.names))}
    codes = np.array([place[name] for name in data.names])
    if how == "number":
        data = replace(data, names=_numbered(data.names))
    elif how == "first":
        data = data.columns(np.unique(codes, return_index=True)[1].tolist())
    else:
        membership = sparse.csr_array(
            (np.ones(len(codes), np.float32), (np.arange(len(codes)), codes))
        )
        data = data.mapped(partial(_summed, membership), list(place))
    done = {"number": "numbered the later ones", "first": "kept the first", "sum": "added them up"}
    return data.noting(f"{listing(repeated)} name several features each; {done[how]}")
