"""The result of a scan."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _options
from .._fit.columns import OK, ONE_SIDED, STATUS, UNTESTABLE, set_aside_note
from .._fit.exact import Factorisation
from .._fit.scan import Scan
from .._fit.sketches import Sketches
from .._infer import effects, multiple, partners, shifts
from .._infer.edges import Edges
from .._infer.effect_interval import HeldOut
from .._infer.evidence import Evidence
from .._infer.listed_edges import ListedEdges
from .._input import tables
from .._notes import Note, emit, optional
from .._validate import flag, listing, probability, whole
from ..backend import arrays
from ..backend.arrays import Array, Host, full_precision
from . import advice, expression, graph
from .base import FALLBACK, Result, Shown, drawn, show_p
from .sketch import Sketch

_ONLY_FAMILY_WISE = (
    "Shuffles give only a family-wise level for edges. These hold the false discovery rate too, "
    "but may be fewer than it would allow."
)
_NO_BASELINE = (
    "Heavy tails raise the effect even where nothing differs, and too few rows could be kept to "
    "take that off.",
    "Scan the rows in memory, and allow more of it or keep fewer features.",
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
_HIGHEST_BASELINE = 0.9  # a nearly exact fit can give any, and the effect must stay finite


class Overall(NamedTuple):
    """Whether anything differs, and by how much."""

    pvalue: float | None
    """That of the strongest node, corrected for all. None for the paper's method."""
    effect: float
    """The mean over the nodes that were tested."""


class ScanResult(Result):
    """The outcome of ``nodewise_scan``, with one entry a node.

    It keeps the nodes' sketches on the device: three or four p x p matrices and, for
    ``effect``, a copy of up to 4 p rows of each sample.
    For ``effect_interval`` it refers to the rows that it was given.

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

    def __init__(self, problem: Scan, sketches: Sketches, evidence: Evidence) -> None:
        self._fit, options = sketches.fit, problem.options
        self._used, self._nodes = problem.columns, problem.nodes
        super().__init__(problem, sketches, evidence, problem.nodes.shape)
        self.pvalue_adjusted: Array = self._adjusted
        self.nodes = [self._names[j] for j in self._nodes]
        status = problem.status_with(sketches.fit.columns.status)
        status[self._nodes[~evidence.scores.tested & (status[self._nodes] == OK)]] = UNTESTABLE
        self.status = STATUS[status[self._nodes]]
        self.warnings[:0] = set_aside_note(status, self._names)
        self.settings.setdefault("correction", None if self.pvalue is None else options.correction)
        self.settings |= problem.described()
        self.settings["features"] = int(self._fit.columns.used.sum())
        self.settings["strata"] = options.strata is not None
        self._notes += expression.notes(problem, self.settings)
        self._notes += drawn(self.settings) if options.counts and not evidence.is_drawn else []
        self._baseline, self._contrasts = None, problem.design.contrasts
        averaged = self.settings["method"] == "robust" and self.settings.get("draws", 1) > 1
        self._sketched = self._fit.has_sketches and not (problem.design.modifier or averaged)
        self._whole = isinstance(self._fit, Factorisation) and not problem.design.modifier
        if self._whole and not evidence.gaussian:
            with full_precision(self._like):
                self._baseline = effects.Baseline.keep(problem, sketches)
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
        has_rows = self._whole and problem.has_rows
        self._held_out = HeldOut.of(problem, sketches.samples) if has_rows else None

    def _involved(self) -> Iterator[Hashable]:
        """The rejected nodes, and then each one's first partner."""
        partners = self.partners(1)
        yield from partners
        yield from (own[0] for own in partners.values() if own)

    def _why(self) -> list[str]:
        return [*super()._why(), *self._advice.values()]

    def __getstate__(self) -> dict[str, Any]:
        """The rows may be in an open file, so a pickle does without them."""
        return vars(self) | {"_held_out": None}

    def _test_shifts(self, problem: Scan) -> None:
        selected = replace(problem.selected or problem, design=problem.design)
        self._shifts = np.full(len(self._names), np.nan)
        with full_precision(selected.like), optional("The test of shifts", self.warnings):
            self._shifts[selected.columns] = shifts.pvalues(selected)
        if problem.options.serial and self.shifted:
            self.warnings.append(Note(*_SHIFTS_IN_SERIES, false_hits=True))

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
        usable = self._used[self._fit.columns.used]
        if len(absent := wanted[~np.isin(wanted, usable)]):
            raise ValueError(
                f"There is no sketch for {listing(self._names[j] for j in absent)}: "
                "set aside or not selected. See .status."
            )
        return np.searchsorted(self._used, wanted)

    def partners(self, k: int = 8, *, nodes: Any = None) -> dict[Hashable, list[Hashable]]:
        """The first k features to enter the Lasso path of each node's z on its W.

        By default for the rejected nodes, strongest first. A path can end with fewer than k.
        With more features than rows there is no sketch, and these are the node's strongest pairs.
        """
        k = whole("k", k)
        if nodes is None:
            ranked = self._ranking()[: int(self._evidence.reject.sum())]
            inside = np.searchsorted(self._used, self._nodes[ranked])
        else:
            inside = self._inside(nodes)
        if not len(inside):
            return {}
        order = self._partners(inside, k)
        names = [self._names[j] for j in self._used]
        return {
            names[i]: [names[j] for j in row if j >= 0]
            for i, row in zip(inside, order, strict=True)
        }

    def _partners(self, inside: Host, k: int) -> Any:
        if self._sketched:
            with full_precision(self._like):
                return partners.of_nodes(self._fit, inside, k)
        edges = self._listed_edges()
        tests = (np.flatnonzero(edges.in_play & (edges.nodes == node)) for node in inside)
        return [edges.partners(test[0])[:k] if len(test) else [] for test in tests]

    def _sketched_edges(self) -> Edges:
        nodes, in_play = np.searchsorted(self._used, self._nodes), np.isin(self._nodes, self._used)
        return Edges(self._evidence, self._fit, nodes, in_play)

    def _listed_edges(self) -> ListedEdges:
        covariance = np.atleast_2d(np.cov(self._contrasts, fweights=self.settings["rows"]))
        sd = np.sqrt(np.diag(covariance))
        return ListedEdges(**vars(self._sketched_edges()), between=covariance / np.outer(sd, sd))

    def _edges(self) -> Edges:
        return self._sketched_edges() if self._sketched else self._listed_edges()

    def _edge_table(self, alpha: float, correction: str) -> dict[str, Any]:
        return self._edges().table(alpha, correction)

    def _beyond_baseline(self, fit: Factorisation, nodes: Host) -> Host:
        effect = effects.of_nodes(fit, nodes)
        if self._baseline is None:
            return effect
        if (baseline := self._baseline.of_nodes(fit, nodes)) is None:
            emit([Note(*_NO_BASELINE)])
            return effect
        return np.asarray(1 - (1 - effect) / (1 - np.minimum(baseline, _HIGHEST_BASELINE)))

    @cached_property
    def _effect(self) -> Host:
        tested, edges = self._evidence.scores.tested, self._edges()
        effect = np.full(len(tested), np.nan)
        with full_precision(self._like):
            if not (self._whole and isinstance(self._fit, Factorisation)):
                effect[tested] = edges.explained()[tested]
            elif tested.any():
                effect[tested] = self._beyond_baseline(self._fit, edges.nodes[tested])
        return effect

    @property
    def effect(self) -> Array:
        """For each node, the share of its residual variance that the difference explains.

        Like an adjusted R^2, it scatters about 0 where nothing differs, and can be negative. It
        is worked out when first asked for, at the cost of about four scans; of one, if the data
        looked Gaussian.
        """
        return self._on_device(self._effect)[0]

    def _interval(self, level: float) -> Host:
        if self._held_out is None or not isinstance(self._fit, Factorisation):
            raise ValueError(
                "An interval needs the rows of two samples, each with more rows than features, and "
                "a scan against all features. It cannot be had from Moments, along a modifier, "
                "or from a result that was pickled."
            )
        tested, bounds = self._evidence.scores.tested, np.full((2, len(self.nodes)), np.nan)
        with full_precision(self._like):
            bounds[:, tested] = self._held_out.interval(
                self._fit, self._edges().nodes[tested], level
            )
        return np.stack([np.fmin(bounds[0], self._effect), np.fmax(bounds[1], self._effect)])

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

        alpha = self.settings["alpha"] if alpha is None else probability("alpha", alpha)
        correction = _options.correction("correction", correction, _options.EDGE_CORRECTIONS)
        if correction != "bonferroni" and self._evidence.null_maxima is not None:
            emit([_ONLY_FAMILY_WISE])
            correction = "bonferroni"
        with full_precision(self._like):
            table = self._edge_table(alpha, correction)
        for end in ("node", "partner"):
            table[end] = [self._names[j] for j in self._used[table[end]]]
        return pd.DataFrame(table)

    def to_networkx(self, alpha: float | None = None, *, correction: str = "bonferroni") -> Any:
        """A networkx graph of the ``edges``, and of the rejected nodes that have none.

        Nodes and edges carry the columns of their tables. ``networkx.write_graphml`` makes it a
        file for Cytoscape.
        """
        return graph.of_tables(self.to_frame(), self.edges(alpha, correction=correction))

    def sketch(self, node: Hashable) -> Sketch:
        """One node's explicit (W, z), in the basis in which z is zero but for its last entry."""
        if not isinstance(self._fit, Factorisation):
            raise ValueError("A sketch needs more rows than features. Scan fewer features.")
        xp = arrays.namespace(self._like)
        with full_precision(self._like):
            W, z, kept = partners.explicit(self._fit, int(self._inside([node])[0]))
            features = [self._names[j] for j in self._used[kept]]
            return Sketch(xp.astype(W, self._dtype), xp.astype(z, self._dtype), features)

    @property
    def shifted(self) -> list[Hashable]:
        """The features whose level differs: Mann-Whitney's test with Bonferroni's correction."""
        if self._shifts is None:
            raise ValueError(Note("Scan with {mann_whitney=True} to learn which features shifted."))
        adjusted = multiple.adjust(self._shifts, "bonferroni")
        return [self._names[j] for j in np.flatnonzero(adjusted <= self.settings["alpha"])]

    def to_frame(self, *, effect: bool = False) -> Any:
        """A pandas frame with one row a node, in the order of ``nodes``, and any ``effect``.

        ``rank`` 1 has the most evidence. Sequencing counts also have ``log2_fold_change``, of the
        gene's share of sample 1's reads over that of sample 2's, and the shares of their rows in
        which it is detected.
        """
        import pandas as pd

        frame = pd.DataFrame({"node": self.nodes, **self._columns()})
        frame.insert(5, "status", self.status)
        frame.insert(6, "rank", np.argsort(self._ranking()) + 1)
        frame = frame.assign(**self._expression)
        if self._shifts is not None:
            frame["mann_whitney_pvalue"] = self._shifts[self._nodes]
            frame["shifted"] = frame["node"].isin(self.shifted)
        return frame.assign(effect=self._effect) if flag("effect", effect) else frame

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
