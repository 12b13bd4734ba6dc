"""The result of a batch of scans."""

import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NoReturn

import numpy as np

from ..._notes import Note
from ..._validate import listing
from ...backend.arrays import Host
from ...data.inputs.batches import TOKENS
from ...evidence import Evidence
from ..printing import Shown, show_p
from .effects import Effects
from .result import ScanResult

_FIELDS = "statistic pvalue log_pvalue sigma threshold pvalue_adjusted reject fallback".split()
_NAMED = 6  # nodes in a printed line


def label_of(scan: int, shape: tuple[int, ...]) -> int | tuple[int, ...]:
    """A scan's index, from its number in the flattened batch."""
    index = tuple(int(i) for i in np.unravel_index(scan, shape))
    return index[0] if len(index) == 1 else index


class ScanBatch(ScanResult):
    """``ScanResult`` describes it. All but the arrays comes from the results of its scans."""

    def __init__(
        self,
        scan: Callable[[int], ScanResult],
        shape: tuple[int, ...],
        evidence: Evidence,
        status: Host,
        warnings: list[str],
    ) -> None:
        """``evidence`` and ``status`` have one row for each scan."""
        self._scan, self._batch, self._evidence, first = scan, shape, evidence, scan(0)
        self.nodes, self.warnings, self._notes, self._advice = first.nodes, warnings, [], {}
        self._like, self._dtype, self._shape = first._like, first._dtype, (*shape, len(self.nodes))
        self._place_arrays(evidence)
        self.pvalue_adjusted, self.status = self._adjusted, status.reshape(self._shape)
        self.settings = first.settings | {"batch": list(shape), "features": len(first._names)}
        if len(shape) == 1:
            self._notes.append(Note("Each entry of the first axis was scanned by itself.", TOKENS))

    @classmethod
    def of_results(cls, results: Sequence[ScanResult], shape: tuple[int, ...]) -> "ScanBatch":
        each = {name: [getattr(own._evidence, name) for own in results] for name in _FIELDS}
        stacked: dict[str, Any] = {k: np.stack(x) for k, x in each.items() if x[0] is not None}
        scans_of: dict[str, list[Any]] = {}
        for scan, result in enumerate(results):
            for warning in result.warnings:
                scans_of.setdefault(warning, []).append(label_of(scan, shape))
        warnings = [f"In scan {listing(scans)}: {text}" for text, scans in scans_of.items()]
        evidence = replace(results[0]._evidence, **stacked)
        status = np.stack([own.status for own in results])
        return cls(results.__getitem__, shape, evidence, status, warnings)

    def __getitem__(self, index: int | tuple[int, ...]) -> ScanResult:
        index = tuple(map(operator.index, index if isinstance(index, tuple) else (index,)))
        if len(index) != len(self._batch):
            raise TypeError(f"This batch has shape {self._batch}. Give an index for each axis.")
        return self._scan(int(np.arange(math.prod(self._batch)).reshape(self._batch)[index]))

    def _each(self, value: Callable[[ScanResult], Any]) -> list[Any]:
        return [value(self._scan(scan)) for scan in range(math.prod(self._batch))]

    def _nested(self, values: Sequence[Any]) -> Any:
        nested = np.empty(len(values), object)
        for scan, value in enumerate(values):
            nested[scan] = value
        return nested.reshape(self._batch).tolist()

    def _joined(self, tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """One table, whose first column says which scan a row belongs to."""
        labels = (label_of(scan, self._batch) for scan in range(len(tables)))
        sizes = (len(table["node"]) for table in tables)
        joined: dict[str, Any] = {
            "scan": [x for label, size in zip(labels, sizes, strict=True) for x in [label] * size]
        }
        for name in (name for name in tables[0] if all(name in table for table in tables)):
            parts = [table[name] for table in tables]
            is_list = isinstance(parts[0], list)
            joined[name] = [x for part in parts for x in part] if is_list else np.concatenate(parts)
        return joined

    def _table(self, effect: bool) -> dict[str, Any]:
        return self._joined(self._each(lambda scan: scan._table(effect)))

    def _edge_table(self, alpha: float | None, correction: str) -> dict[str, Any]:
        return self._joined(self._each(lambda scan: scan._edge_table(alpha, correction)))

    @property
    def rejected(self) -> Any:
        each = [[self.nodes[i] for i in np.flatnonzero(own)] for own in self._evidence.reject]
        return self._nested(each)

    @property
    def shifted(self) -> Any:
        return self._nested(self._each(lambda scan: scan.shifted))

    def partners(self, k: int = 8, *, nodes: Any = None) -> Any:
        return self._nested(self._each(lambda scan: scan.partners(k, nodes=nodes)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    @cached_property
    def _effects(self) -> Effects:
        values, notes = zip(*self._each(lambda scan: scan._effects), strict=True)
        return Effects(np.stack(values), list(dict.fromkeys(chain(*notes))))

    def _interval(self, level: float) -> Host:
        return np.stack(self._each(lambda scan: scan._interval(level)), axis=1)

    @property
    def overall(self) -> Any:
        return self._nested(self._each(lambda scan: scan.overall))

    def _ranking(self) -> NoReturn:
        raise TypeError("This takes the result of one scan. Pick it from the batch, as result[0].")

    def sketch(self, node: Hashable) -> NoReturn:
        self._ranking()

    def _shown(
        self, most: int, k: int = 0, effect: bool = False, further: Mapping[str, Host] | None = None
    ) -> Shown:
        """The scans with the most hits."""
        reject, adjusted = self._evidence.reject, self._evidence.pvalue_adjusted
        hits, settings = reject.sum(axis=1), self.settings
        least = np.full(len(hits), np.nan) if adjusted is None else np.fmin.reduce(adjusted, axis=1)
        count = int(np.count_nonzero(hits))
        scans = np.lexsort([least, -hits])[: min(count, most)]
        table = {
            "scan": [label_of(scan, self._batch) for scan in scans],
            "rewired": hits[scans],
            "least adjusted": map(show_p, least[scans]),
            "nodes": [listing(self._scan(scan).rejected, _NAMED) for scan in scans],
        }
        level = f", {settings['correction']} at {settings['alpha']} in each scan"
        headline = (
            f"{len(hits)} scans of {self._compared()}, {settings['features']} features\n"
            f"{count} of {len(hits)} scans have rewired nodes "
            f"({self._title()}{level if settings['correction'] else ''})"
        )
        more = [f"... and {count - most} more"] * (count > most)
        return Shown(headline, table if count else {}, ("scan", "nodes"), more)
