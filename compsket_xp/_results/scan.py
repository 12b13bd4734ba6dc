"""The result of a scan."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _options, corrections
from .._fit.columns import OK, ONE_SIDED, STATUS, UNTESTABLE, set_aside_note
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import shifts
from .._infer.evidence import Evidence
from .._infer.robust import RobustFit
from .._input import tables
from .._notes import Note, emit, obeyed, optional
from .._validate import flag, listing, probability, whole
from ..backend import arrays
from ..backend.arrays import Array, Host, full_precision
from . import advice, expression, graph
from .base import FALLBACK, Result, Shown, drawn, show_p
from .readings import RelabelledReading, RobustReading, SketchReading
from .sketch import Sketch

_ONLY_FAMILY_WISE = (
    "Shuffles give only a family-wise level for edges. These hold the false discovery rate too, "
    "but may be fewer than it would allow."
)
_SHIFTS_IN_SERIES = (
    "the list of shifted features comes from Mann and Whitney's test, which takes rows to be "
    "independent, and these are a series.",
    "To test for shifts, name long stretches of time in {clusters=}, and leave {serial=} out.",
)
_BY_EFFECT = (
    "Most nodes are rewired, so they are ranked by their effect: the share of a node's residual "
    "variance that the difference explains."
)
_MANY = 8  # rejected nodes: fewer are read at a glance, in any order


class Overall(NamedTuple):
    """Whether anything differs, and by how much."""

    pvalue: float | None
    """That of the strongest node, corrected for all. None for the paper's method."""
    effect: float
    """The mean over the nodes that were tested."""


class ScanResult(Result):
    """The outcome of ``nodewise_scan``, with one entry a node.

    A robust scan keeps each node's strongest pairs, and works out ``edges``, ``effect`` and
    ``sketch`` from the rows when they are asked for. It keeps a copy of up to 8 rows a feature.
    More rows it only refers to, and they must not change. The other methods keep three or four
    p x p matrices on the device.

    For a batch of scans, every array has the batch's axes first, the lists are nested, and the
    tables begin with a column ``scan``. ``result[i]`` is the result of one scan.

    Attributes
    ----------
    nodes, status
        Each node's name (or position), and "ok" or why it was set aside. A node that was set
        aside has NaN for every number and is not rejected.
    statistic, pvalue, log_pvalue, pvalue_adjusted, reject, sigma, threshold, fallback
        As in ``TestResult``. ``reject`` follows the adjusted p-value.
    settings, warnings
        The options used and the route taken; the text of each warning.
    """

    def __init__(self, problem: Scan, fitted: Sketches | RobustFit, evidence: Evidence) -> None:
        self._used, self._nodes, options = problem.columns, problem.nodes, problem.options
        self._reading: RobustReading | RelabelledReading | SketchReading
        with full_precision(problem.like):
            if isinstance(fitted, RobustFit):
                self._reading = RobustReading(problem, fitted, evidence)
            elif evidence.of_modifier is not None:
                self._reading = RelabelledReading(problem, fitted, evidence)
            else:
                self._reading = SketchReading(problem, fitted, evidence)
        super().__init__(problem, fitted.route, evidence, problem.nodes.shape)
        self.pvalue_adjusted: Array = self._adjusted
        self.nodes = [self._names[j] for j in self._nodes]
        status = problem.status_with(self._reading.status)
        status[self._nodes[~evidence.scores.tested & (status[self._nodes] == OK)]] = UNTESTABLE
        self.status = STATUS[status[self._nodes]]
        self.warnings[:0] = set_aside_note(status, self._names)
        self.settings.setdefault("correction", None if self.pvalue is None else options.correction)
        self.settings |= problem.described()
        self.settings["features"] = int(self._reading.used.sum())
        self.settings["strata"] = options.strata is not None
        self._notes += expression.notes(problem, self.settings)
        self._notes += drawn(self.settings) if options.counts and not evidence.is_drawn else []
        self._shifts: Host | None = None
        if options.mann_whitney:
            self._test_shifts(problem)
        hits = evidence.reject.sum()
        self._most = hits >= _MANY and 2 * hits > evidence.scores.tested.sum()
        self._advice: dict[str, str] = {}
        if self._most:
            self._notes.append(_BY_EFFECT)
        self._hopeless = None
        if (least := evidence.least_pvalue) * evidence.scans > options.alpha:
            self._hopeless = advice.too_few_subjects(least, options.alpha, evidence.scans)
        elif not problem.design.modifier and (self._most or not hits):
            self._notes += [] if hits else [advice.nothing_found(options.test)]
            self._advice = advice.next_calls(problem, bool(hits))
        self._expression = expression.columns(problem)
        self.warnings += expression.warning(problem, self._involved())
        options.refuse_doubts(self.warnings)

    def __getitem__(self, index: int | tuple[int, ...]) -> "ScanResult":
        """The result of one scan of a batch."""
        raise TypeError("Only the result of a batch of scans has entries. See to_frame().")

    def _involved(self) -> Iterator[Hashable]:
        """The rejected nodes, and then each one's first partner."""
        partners = self.partners(1)
        yield from partners
        yield from (own[0] for own in partners.values() if own)

    def _why(self) -> list[str]:
        return [*super()._why(), *self._advice.values()]

    def _test_shifts(self, problem: Scan) -> None:
        selected = replace(problem.selected or problem, design=problem.design)
        self._shifts = np.full(len(self._names), np.nan)
        with full_precision(selected.like), optional("The test of shifts", self.warnings):
            self._shifts[selected.columns] = shifts.pvalues(selected)
        if problem.options.serial and self.shifted:
            self.warnings.append(obeyed(Note(*_SHIFTS_IN_SERIES, false_hits=True)))

    def _ranking(self) -> Host:
        """The nodes' order from the most evidence to the least."""
        evidence = self._evidence
        if evidence.log_pvalue is None or evidence.pvalue_adjusted is None:
            keys = [-evidence.scores.f2, -evidence.statistic]
        else:
            keys = [-evidence.statistic, evidence.log_pvalue, evidence.pvalue_adjusted]
        return np.lexsort([*keys, ~evidence.reject])

    @property
    def rejected(self) -> list[Hashable]:
        """The rewired nodes, in the order of ``nodes``."""
        return [self.nodes[i] for i in np.flatnonzero(self._evidence.reject)]

    def _inside(self, nodes: Any) -> Host:
        """The sketch's columns for these nodes."""
        wanted = np.array(tables.positions(nodes, self._names), dtype=int)
        usable = self._used[self._reading.used]
        if len(absent := wanted[~np.isin(wanted, usable)]):
            raise ValueError(
                f"There is no sketch for {listing(self._names[j] for j in absent)}: "
                "set aside or not selected. See .status."
            )
        return np.searchsorted(self._used, wanted)

    def partners(self, k: int = 8, *, nodes: Any = None) -> dict[Hashable, list[Hashable]]:
        """For each node, the k features whose coefficients differ most clearly.

        By default for the rejected nodes, strongest first. Under the robust score they are those
        of the node's strongest pairs. Under the other methods they are the first to enter the
        Lasso path of its z on its W. There can be fewer than k.
        """
        k = whole("k", k)
        if nodes is None:
            ranked = self._ranking()[: int(self._evidence.reject.sum())]
            inside = np.searchsorted(self._used, self._nodes[ranked])
        else:
            inside = self._inside(nodes)
        if not len(inside):
            return {}
        with full_precision(self._like):
            order = self._reading.partners(inside, k)
        names = [self._names[j] for j in self._used]
        return {
            names[i]: [names[j] for j in row if j >= 0]
            for i, row in zip(inside, order, strict=True)
        }

    @cached_property
    def _effect(self) -> Host:
        with full_precision(self._like):
            return self._reading.effect()

    @property
    def effect(self) -> Array:
        """For each node, the share of its residual variance that the difference explains.

        Like an adjusted R^2, it scatters about 0 where nothing differs, and can be negative. It
        is worked out when first asked for, at the cost of about two scans.
        """
        return self._on_device(self._effect)[0]

    def _interval(self, level: float) -> Host:
        with full_precision(self._like):
            low, high = self._reading.interval(level)
        return np.stack([np.fmin(low, self._effect), np.fmax(high, self._effect)])

    def effect_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The low and the high end of an interval for each node's ``effect``.

        It comes from residuals that are held out in ten folds of whole units, so nine tenths of
        each sample must have more rows than there are features. It reads the rows again, at the
        cost of about ten scans, and they must not have changed. It is widened to hold ``effect``.
        """
        low, high = self._on_device(*self._interval(probability("level", level)))
        return low, high

    @property
    def overall(self) -> Overall:
        """One ``pvalue`` for whether anything differs, and the mean ``effect``."""
        known = self._effect[~np.isnan(self._effect)]
        return Overall(self._evidence.overall_pvalue, float(known.mean()) if len(known) else np.nan)

    def edges(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """A pandas frame of the pairs that differ at the level ``alpha``.

        That is family-wise, or with ``correction="bh"`` or "by" a false discovery rate.

        ``difference`` is sample 1's coefficient of ``partner``, in the regression of ``node``,
        less sample 2's, estimated as if it were the only one to differ. Each pair is listed
        once, in the direction with the larger |t|. A pair is left out if it is no longer
        significant once the node's stronger pairs are allowed for.
        """
        import pandas as pd

        return pd.DataFrame(self._edge_table(alpha, correction))

    def _edge_table(self, alpha: float | None, correction: str) -> dict[str, Any]:
        alpha = self.settings["alpha"] if alpha is None else probability("alpha", alpha)
        correction = _options.correction("correction", correction, _options.EDGE_CORRECTIONS)
        if correction != "bonferroni" and self._evidence.null_maxima is not None:
            emit([_ONLY_FAMILY_WISE])
            correction = "bonferroni"
        with full_precision(self._like):
            table = self._reading.edges(alpha, correction)
        for end in ("node", "partner"):
            table[end] = [self._names[j] for j in self._used[table[end]]]
        return table

    def to_networkx(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """A networkx graph of the ``edges``, and of the rejected nodes that have none.

        Nodes and edges carry the columns of their tables. ``networkx.write_graphml`` makes it a
        file for Cytoscape.
        """
        return graph.of_tables(self.to_frame(), self.edges(alpha, correction=correction))

    def sketch(self, node: Hashable) -> Sketch:
        """One node's explicit (W, z), in the basis in which z is zero but for its last entry."""
        xp = arrays.namespace(self._like)
        with full_precision(self._like):
            W, z, kept = self._reading.sketch(int(self._inside([node])[0]))
            features = [self._names[j] for j in self._used[kept]]
            return Sketch(xp.astype(W, self._dtype), xp.astype(z, self._dtype), features)

    @property
    def shifted(self) -> list[Hashable]:
        """The features whose level differs: Mann-Whitney's test with Bonferroni's correction."""
        if self._shifts is None:
            raise ValueError(Note("Scan with {mann_whitney=True} to learn which features shifted."))
        adjusted = corrections.adjust(self._shifts, "bonferroni")
        return [self._names[j] for j in np.flatnonzero(adjusted <= self.settings["alpha"])]

    def to_frame(self, *, effect: bool = False) -> Any:
        """A pandas frame with one row a node, in the order of ``nodes``, and any ``effect``.

        ``rank`` 1 has the most evidence. Sequencing counts also have ``log2_fold_change``, of the
        gene's share of sample 1's reads over that of sample 2's, and the shares of their rows in
        which it is detected.
        """
        import pandas as pd

        return pd.DataFrame(self._table(flag("effect", effect)))

    def _table(self, effect: bool) -> dict[str, Any]:
        columns = self._columns()
        first = {name: columns.pop(name) for name in list(columns)[:4]}
        table = {"node": self.nodes, **first, "status": self.status}
        table |= {"rank": np.argsort(self._ranking()) + 1, **columns, **self._expression}
        if self._shifts is not None:
            shifted = set(self.shifted)
            table["mann_whitney_pvalue"] = self._shifts[self._nodes]
            table["shifted"] = [node in shifted for node in self.nodes]
        return table | ({"effect": self._effect} if effect else {})

    def _headline(self) -> str:
        settings, tested = self.settings, int(np.sum(self.status == "ok"))
        level = (
            f", {settings['correction']} at {settings['alpha']}" if settings["correction"] else ""
        )
        aside = f"; {len(self.nodes) - tested} set aside" if tested < len(self.nodes) else ""
        if dead := [self.nodes[i] for i in np.flatnonzero(self.status == STATUS[ONE_SIDED])]:
            aside += f", of which {len(dead)} differ by varying in one sample only: {listing(dead)}"
        return (
            f"{self._compared()}, {settings['features']} features\n"
            f"{len(self.rejected)} of {tested} nodes rewired ({self._title()}{level}){aside}"
            + (f"\n{self._hopeless}" if self._hopeless else "")
        )

    def _shown(
        self, most: int, k: int = 0, effect: bool = False, further: Mapping[str, Host] | None = None
    ) -> Shown:
        """The top of the ranking, with k partners a rejected node, and ``further`` columns."""
        columns, hits = self._columns(), len(self.rejected)
        order = np.lexsort([-self._effect, ~columns["reject"]]) if self._most else self._ranking()
        rows = [i for i in order[: min(hits or 3, most)] if self.status[i] == "ok"]
        nodes = [self.nodes[i] for i in rows]
        table = {"node": nodes} | self._printed(rows)
        if self.pvalue is None:
            sigma = [f"{x:.3g}" for x in columns["sigma"][rows]]
            table["sigma"] = np.where(columns["fallback"][rows], FALLBACK, sigma)
        else:
            table["adjusted"] = map(show_p, columns["pvalue_adjusted"][rows])
        if effect or self._most:
            table["effect"] = [f"{x:.3f}" for x in self._effect[rows]]
        table |= expression.printed(self._expression, rows)
        table |= {name: values[rows] for name, values in (further or {}).items()}
        if self._shifts is not None:
            shifted = set(self.shifted)
            table["shifted"] = ["yes" if node in shifted else "no" for node in nodes]
        if k and hits:
            lists = self.partners(k, nodes=nodes).values()
            table["partners"] = [", ".join(map(str, own)) for own in lists]
        headline = self._headline() + ("\nThe nearest, none significant:" if not hits else "")
        more = [f"... and {hits - most} more"] if hits > most else []
        return Shown(headline, table, ("node", "partners"), more)
