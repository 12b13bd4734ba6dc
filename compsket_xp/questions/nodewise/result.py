"""The result of a scan."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import EDGE_CORRECTIONS, correction_name
from ..._notes import Note, emit
from ..._validate import flag, listing, probability, whole
from ...backend import arrays
from ...backend.arrays import Array, Host, full_precision
from ...core import lasso, pairs
from ...core.factorisation import Factorisation
from ...corrections import Level
from ...data.columns import OK, ONE_SIDED, STATUS, UNTESTABLE, set_aside_note
from ...data.inputs import tables
from ...data.samples import Samples
from ...evidence import Evidence, ListedPairs
from ...robust import edges
from ...robust.edges import Likeness, Listed
from .. import expression, graph
from ..printing import Shown, drawn, show_p
from ..results import FALLBACK, Result
from ..sketch import Sketch
from . import advice, effects, shifts
from .effect_interval import HeldOut
from .kept import Kept

_ONLY_FAMILY_WISE = (
    "Shuffles give only a family-wise level for edges. These hold the false discovery rate too, "
    "but may be fewer than it would allow."
)
_BY_EFFECT = (
    "Most nodes are rewired, so they are ranked by their effect: the share of a node's residual "
    "variance that the difference explains."
)
_NO_INTERVAL = (
    "An interval needs the rows of two samples, each with more rows than features. It cannot be "
    "had from Moments, along a modifier, or from a result that was pickled without its rows."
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

    ``edges``, ``effect`` and ``sketch`` are worked out from the rows when they are asked for. The
    result keeps a copy of up to 8 rows a feature. More rows it only refers to, and they must not
    change. The exact methods also keep three or four p x p matrices on the device.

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

    def __init__(
        self,
        samples: Samples,
        evidence: Evidence,
        level: Level,
        kept: Kept,
        shift_pvalues: Host | None = None,
    ) -> None:
        super().__init__(samples, evidence, level, samples.nodes.shape)
        self._kept, self._shifts = kept, shift_pvalues
        self._used, self._nodes = samples.columns, samples.nodes
        self._in_play, self._scanned = samples.nodes_in_play()
        self._contrasts, self._counts = samples.contrasts, samples.counts
        self._expression = expression.columns(samples)
        self._has_modifier = samples.modifier is not None
        # Or else partners and the sizes of edges come from the exact sketch.
        self._is_read_from_pairs = self.settings["method"] == "robust" or self._has_modifier

        self.pvalue_adjusted: Array = self._adjusted
        self.nodes = [self._names[j] for j in self._nodes]
        status = samples.status_with(evidence.status)
        status[self._nodes[~evidence.tested & (status[self._nodes] == OK)]] = UNTESTABLE
        self.status = STATUS[status[self._nodes]]
        self.settings.setdefault("correction", None if self.pvalue is None else level.correction)
        self.settings |= samples.described | {"features": int(evidence.used.sum())}
        self.settings["strata"] = samples.units.has_strata

        self._notes += expression.notes(samples, self.settings)
        self._notes += drawn(self.settings) if samples.draws and not evidence.is_drawn else []
        self._advise(samples)
        self.warnings[:0] = set_aside_note(status, self._names)
        self.warnings += expression.warning(samples, self._involved())
        samples.refuse_doubts(self.warnings)

    def _advise(self, samples: Samples) -> None:
        """On a scan that names no node, or most of them."""
        evidence, alpha, hits = self._evidence, self.settings["alpha"], self._evidence.reject.sum()
        self._most = hits >= _MANY and 2 * hits > evidence.tested.sum()
        self._advice: dict[str, str] = {}
        self._hopeless = None
        if evidence.least_pvalue * evidence.scans > alpha:
            self._hopeless = advice.too_few_subjects(evidence.least_pvalue, alpha, evidence.scans)
        elif not samples.modifier and (self._most or not hits):
            self._notes += [] if hits else [advice.nothing_found(self.settings["test"])]
            self._advice = advice.next_calls(samples, self.settings, bool(hits))

    def __getstate__(self) -> dict[str, Any]:
        with full_precision(self._like):
            kept = self._kept.for_pickle()
        return (
            vars(self) | {"_kept": kept} | ({} if kept.has_samples else {"_effects": self._effects})
        )

    def _fit(self) -> Factorisation:
        if (fit := self._kept.fit) is None:
            raise ValueError("A sketch needs more rows than features. Scan fewer features.")
        return fit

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

    def _ranking(self) -> Host:
        """The nodes' order from the most evidence to the least."""
        evidence = self._evidence
        if evidence.log_pvalue is None or evidence.pvalue_adjusted is None:
            keys = [-np.asarray(evidence.largest), -evidence.statistic]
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
        usable = self._used[self._evidence.used]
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
            order = self._partners(inside, k)
        names = [self._names[j] for j in self._used]
        return {
            names[i]: [names[j] for j in row if j >= 0]
            for i, row in zip(inside, order, strict=True)
        }

    def _partners(self, nodes: Host, k: int) -> Iterable[Iterable[int]]:
        listed, found = self._evidence.pairs, dict[int, Any]()
        if listed is not None and (self._is_read_from_pairs):
            each = zip(self._scanned, listed.partner, listed.score, strict=True)
            found = {
                node: partner[score != 0][:k] for node, partner, score in each if node in nodes
            }
        others = nodes[~np.isin(nodes, list(found))]
        if len(others) and not self._has_modifier and (fit := self._kept.fit) is not None:
            found |= dict(zip(others, lasso.partners(fit, others, k), strict=True))
        return [found.get(node, []) for node in nodes]

    @cached_property
    def _effects(self) -> effects.Effects:
        kept, evidence = self._kept, self._evidence
        with full_precision(self._like):
            found = effects.of_nodes(kept.samples, kept.fit, evidence.looks_gaussian)
        return found._replace(values=np.where(evidence.tested, found.values, np.nan))

    @cached_property
    def _effect(self) -> Host:
        """With any warning, such as the reason for NaN."""
        emit(self._effects.notes)
        return self._effects.values

    @property
    def effect(self) -> Array:
        """For each node, the share of its residual variance that the difference explains.

        Like an adjusted R^2, it scatters about 0 where nothing differs, and can be negative. It
        is worked out when first asked for, at the cost of about two scans. It needs a fit of each
        sample by itself. Where one has too few rows for that, it is NaN, and a warning says so.
        """
        return self._on_device(self._effect)[0]

    def _interval(self, level: float) -> Host:
        kept, effect = self._kept, self._effects.values
        with full_precision(self._like):
            has_rows = kept.has_samples and kept.samples.has_rows and not kept.samples.modifier
            if not has_rows or (fit := kept.fit) is None:
                raise ValueError(_NO_INTERVAL)
            has_fit = self._evidence.tested[self._in_play] & fit.columns.used[self._scanned]
            bounds = np.full((2, len(self._scanned)), np.nan)
            bounds[:, has_fit] = HeldOut.of(kept.samples).interval(
                fit, self._scanned[has_fit], level
            )
        low, high = kept.samples.by_node(bounds)
        return np.stack([np.fmin(low, effect), np.fmax(high, effect)])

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
        correction = correction_name("correction", correction, EDGE_CORRECTIONS)
        null, scans = self._evidence.pair_null, self._evidence.scans
        if correction != "bonferroni" and null.maxima is not None:
            emit([_ONLY_FAMILY_WISE])
            correction = "bonferroni"
        with full_precision(self._like):
            nodes, found, likeness = self._pairs(null.critical(alpha, correction, int(null.family)))
            listed = edges.listed(found, nodes, likeness, null, alpha / scans, correction)
            listed = listed._replace(pvalue_adjusted=listed.pvalue_adjusted * scans)
            table = self._columns_of_edges(found, nodes, listed)
        for end in ("node", "partner"):
            table[end] = [self._names[j] for j in self._used[table[end]]]
        return table

    def _pairs(self, least: float) -> tuple[Host, ListedPairs, Likeness]:
        """Some nodes, their strongest pairs, and what tells a pair from its echoes.

        Pairs are read from the exact sketch only for nodes that have a score above the `least`.
        """
        evidence, found, sigma = self._evidence, self._evidence.pairs, self._kept.sigma
        if found is not None and (self._is_read_from_pairs):
            likeness = edges.by_correlations(
                self._kept.cross_products, self._contrasts, self._counts
            )
            return self._scanned, found, likeness
        is_tested, fit = evidence.tested[self._in_play], self._fit()
        if found is None:
            is_read = np.asarray(evidence.largest)[self._in_play] > least
            sigma = None if sigma is None else sigma[self._in_play][is_read]
            nodes, found = (
                self._scanned[is_read],
                pairs.strongest(fit, self._scanned[is_read], sigma),
            )
        else:
            nodes = self._scanned[is_tested]
            found = pairs.with_sizes(fit, nodes, found.at(is_tested))
        return nodes, found, Likeness(partial(pairs.correlations, fit), is_exact=True)

    def _columns_of_edges(self, found: ListedPairs, nodes: Host, listed: Listed) -> dict[str, Any]:
        products = self._kept if self._is_read_from_pairs else self._fit()
        return edges.table(found, nodes, products.cross_products, listed)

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
            column, fit = int(self._inside([node])[0]), self._fit()
            if not fit.columns.used[column]:
                raise ValueError("That node has no sketch: earlier features determine it exactly.")
            W, z, kept = pairs.explicit(fit, column)
            features = [self._names[j] for j in self._used[kept]]
            return Sketch(xp.astype(W, self._dtype), xp.astype(z, self._dtype), features)

    @property
    def shifted(self) -> list[Hashable]:
        """The features whose level differs: Mann-Whitney's test with Bonferroni's correction."""
        if self._shifts is None:
            raise ValueError(Note("Scan with {mann_whitney=True} to learn which features shifted."))
        return [self._names[j] for j in shifts.shifted(self._shifts, self.settings["alpha"])]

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
        by_effect = self._most and not np.isnan(self._effects.values).all()
        order = (
            np.lexsort([-self._effects.values, ~columns["reject"]])
            if by_effect
            else self._ranking()
        )
        rows = [i for i in order[: min(hits or 3, most)] if self.status[i] == "ok"]
        nodes = [self.nodes[i] for i in rows]
        table = {"node": nodes} | self._printed(rows)
        if self.pvalue is None:
            sigma = [f"{x:.3g}" for x in columns["sigma"][rows]]
            table["sigma"] = np.where(columns["fallback"][rows], FALLBACK, sigma)
        else:
            table["adjusted"] = map(show_p, columns["pvalue_adjusted"][rows])
        if effect or by_effect:
            table["effect"] = [f"{x:.3f}" for x in self._effects.values[rows]]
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
        return Shown(
            headline, table, ("node", "partners"), more + ([_BY_EFFECT] if by_effect else [])
        )
