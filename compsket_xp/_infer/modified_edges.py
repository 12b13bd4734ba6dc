"""The edges of a scan along a modifier. They are read from the listed pairs, not from a sketch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend.arrays import Host
from .edges import Edges
from .evidence import ListedPairs
from .partners import Pairs

_LEAST_LEFT = 1e-3  # of a column, once stronger ones are allowed for: less is the same column
_MOST_COSINE = 0.999  # an estimated one can pass 1


@dataclass(frozen=True)
class ModifiedEdges(Edges):
    between: Host  # the correlations of the comparisons' weights

    @property
    def _listed(self) -> ListedPairs:
        assert self.evidence.pairs is not None
        return self.evidence.pairs._replace(
            test=np.flatnonzero(self.in_play)[self.evidence.pairs.test]
        )

    def _passing(self, at: Host, critical: Host) -> Host:
        """Those of these pairs that pass given their node's stronger ones. A score shrinks as its
        cosine does. They come node by node, strongest first."""
        fields: list[Any] = list(self._listed)
        test, feature, score, comparison, cosine = (x[at] for x in fields if x is not None)
        _, start, row = np.unique(test, return_index=True, return_inverse=True)
        place = np.arange(len(at)) - start[row]
        table = np.zeros((len(start), place.max() + 1), int)
        table[row, place] = np.arange(len(at))
        a, b = (x.ravel() for x in np.broadcast_arrays(table[:, :, None], table[:, None, :]))
        gram = self.fit.cross_products(feature[a], feature[b]).sum(axis=0)
        gram = (gram * self.between[comparison[a], comparison[b]]).reshape(*table.shape, -1)
        left, passing = cosine[table], np.zeros(table.shape, bool)
        for i, own in enumerate(table.T):
            length = np.maximum(gram[:, i, i], _LEAST_LEFT)
            shrunk = score[own] * np.minimum(np.abs(left[:, i] / cosine[own]) / np.sqrt(length), 1)
            passing[:, i] = (shrunk > critical) & (gram[:, i, i] > _LEAST_LEFT)
            share = gram[:, :, i] * (passing[:, i] / length)[:, None]
            left, gram = left - share * left[:, i, None], gram - share[..., None] * gram[:, None, i]
        return at[passing[row, place]]

    def _strongest(self, at: Host) -> Host:
        """Of each pair of a node and a feature, in whichever comparison."""
        keys = self._listed.test[at] * self.fit.budget.width + self._listed.feature[at]
        return at[np.unique(keys, return_index=True)[1]]

    def _ranked(self, critical: Host | float) -> Host:
        listed = self._listed
        order = np.lexsort([-listed.score, listed.test])
        return order[(listed.score * self.evidence.scores.tested[listed.test])[order] > critical]

    def _direct(self, critical: Host) -> tuple[Pairs, Host]:
        listed, at = self._listed, self._ranked(critical)
        at = self._strongest(self._passing(at, critical)) if len(at) else at
        assert listed.cosine is not None
        b = np.clip(listed.cosine[at], -_MOST_COSINE, _MOST_COSINE)
        return Pairs(listed.test[at], listed.feature[at], b, 1 - b**2), listed.score[at]

    def partners(self, test: int) -> list[int]:
        at = self._ranked(-1)
        return list(dict.fromkeys(self._listed.feature[at[self._listed.test[at] == test]].tolist()))

    def table(self, alpha: float, correction: str) -> dict[str, Host]:
        (pairs, score, adjusted), listed = self.significant(alpha, correction), self._listed
        assert listed.comparison is not None
        comparison = dict(
            zip(
                zip(listed.test, listed.feature, listed.score, strict=True),
                listed.comparison,
                strict=True,
            )
        )
        keys = zip(pairs.test, pairs.feature, score, strict=True)
        return {
            "node": self.nodes[pairs.test],
            "partner": pairs.feature,
            "group": np.array([comparison[key] for key in keys], int),
            "sign": np.sign(pairs.b).astype(int),
            "statistic": np.sign(pairs.b) * score,
            "pvalue_adjusted": adjusted,
        }
