"""The result of ``scan_groups``."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._validate import listing
from .. import graph
from ..correlations.result import CorrelationResult
from ..nodewise.advice import too_few_subjects
from ..nodewise.result import ScanResult
from ..printing import Printed, Shown, drawn, show_p

_NAMED = 5  # of a scan's rewired nodes, in the printed table


class GroupScans(Printed, dict[Any, Any]):
    """The outcome of ``scan_groups``: a dict of ``ScanResult``, with one table for them all.
    That of ``correlation_scan`` with ``within`` is a dict of ``CorrelationResult``.

    The keys are the groups. With ``within`` they are its labels, such as the cell types; or pairs
    of such a label and a group, if several groups are compared in each.

    Attributes
    ----------
    skipped
        For each key that has no scan, the reason.
    settings, warnings
        The options that all scans share; the text of each warning, after its scan's key.
    """

    def __init__(
        self,
        scans: Mapping[Any, ScanResult | CorrelationResult],
        labels: Mapping[Any, dict[str, Any]],
        skipped: Mapping[Any, str],
        settings: dict[str, Any],
        notes: Sequence[str],
    ) -> None:
        """``labels`` has the first columns of each scan's table."""
        super().__init__(scans)
        self._labels, self.skipped, self.settings = labels, dict(skipped), settings
        self.warnings = [f"{key}: {note}" for key, own in scans.items() for note in own.warnings]
        self.warnings += [f"{key}: This group was skipped. {why}" for key, why in skipped.items()]
        is_drawn = any(
            own._evidence.is_drawn or own.settings.get("draws") for own in scans.values()
        )
        self._notes = [*notes, *(drawn(settings) if is_drawn else [])]

    def _joined(self, tables: Mapping[Any, Any]) -> Any:
        import pandas as pd

        each = (
            pd.DataFrame({name: [x] * len(own) for name, x in self._labels[key].items()}).join(
                own.reset_index(drop=True)
            )
            for key, own in tables.items()
        )
        frames = list(each)
        return pd.concat([own for own in frames if len(own)] or frames[:1], ignore_index=True)

    def to_frame(self) -> Any:
        """One pandas frame of all scans: any ``within`` label, the ``group`` and its ``reference``,
        and then the columns of ``ScanResult.to_frame``."""
        return self._joined({key: own.to_frame() for key, own in self.items()})

    def edges(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """One frame of all scans' ``edges``. With ``within``, the level holds over all of them."""
        return self._joined({k: own.edges(alpha, correction=correction) for k, own in self.items()})

    def to_networkx(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """A networkx multigraph of the ``edges``, each of which carries the labels of its scan."""
        return graph.of_tables(self.to_frame(), self.edges(alpha, correction=correction))

    def _of_scan(self, scan: ScanResult | CorrelationResult) -> dict[str, Any]:
        frame, settings = scan.to_frame().sort_values("rank"), scan.settings
        row: dict[str, Any] = {"rows": "{} + {}".format(*settings["rows"])}
        if "subjects" in settings:
            paired = settings["subject_design"] == "each in both groups"
            row["subjects"] = ("{} in both" if paired else "{} + {}").format(*settings["subjects"])
        hits: list[Hashable] = frame["node"][frame["reject"]].tolist()
        row |= {"tested": int(np.sum(scan.status == "ok")), "hits": len(hits)}
        least = frame["pvalue_adjusted"].min()
        return row | {"least adjusted": show_p(least), "nodes": listing(hits, _NAMED)}

    def _shown(self, most: int) -> Shown:
        settings, within = self.settings, self.settings["within"]
        rows = [self._labels[key] | self._of_scan(own) for key, own in self.items()]
        table = {name: [row[name] for row in rows] for name in rows[0]}
        first = "Each group against its reference"
        if len({*map(str, table["group"])}) == 1:
            first = f"{table.pop('group')[0]} against {table.pop('reference')[0]}"
        hits, scans = sum(table["hits"]), np.count_nonzero(table["hits"])
        family = "over all scans" if within else "in each scan"
        verdict = f"{hits} hit{'s' * (hits != 1)} in {scans} of {len(self)} scans "
        verdict += f"({settings['correction']} at {settings['alpha']}, {family})"
        evidence = min((own._evidence for own in self.values()), key=lambda own: own.least_pvalue)
        if evidence.least_pvalue * evidence.scans > settings["alpha"]:
            verdict = too_few_subjects(evidence.least_pvalue, settings["alpha"], evidence.scans)
        headline = f"{first}{f', within each {within}' if within else ''}\n{verdict}"
        more = [f"Skipped: {listing(self.skipped)}."] * bool(self.skipped)
        return Shown(headline, table, (*self._labels[next(iter(self))], "nodes"), more)
