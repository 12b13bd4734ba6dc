"""The edges of a scan that has no sketch of two samples. They are read from the listed pairs."""

from dataclasses import dataclass

import numpy as np

from ..backend.arrays import Host
from .edges import Edges
from .evidence import ListedPairs
from .partners import Pairs

_LEAST_LEFT = 1e-3  # of a column, once stronger ones are allowed for: less is the same column
_STEPS = 16  # a node's strongest pairs, which its other pairs are adjusted for
_MOST_COSINE = 0.999  # an estimated one can pass 1


@dataclass(frozen=True)
class ListedEdges(Edges):
    between: Host  # the correlations of the comparisons' weights

    @property
    def _listed(self) -> ListedPairs:
        assert self.evidence.pairs is not None
        return self.evidence.pairs._replace(
            test=np.flatnonzero(self.in_play)[self.evidence.pairs.test]
        )

    def _passing(self, at: Host, critical: Host) -> Host:
        """Keep the pairs that pass given their node's stronger ones, by Gram and Schmidt's steps.

        A score shrinks as its cosine does. The pairs come node by node, strongest first.
        """
        listed = self._listed
        assert listed.comparison is not None and listed.cosine is not None
        feature, comparison, cosine = listed.feature[at], listed.comparison[at], listed.cosine[at]
        _, start, row = np.unique(listed.test[at], return_index=True, return_inverse=True)
        place = np.arange(len(at)) - start[row]
        anchors = start[row] + np.minimum(np.arange(min(place.max(), _STEPS))[:, None], place)
        own = np.broadcast_to(np.arange(len(at)), anchors.shape)
        gram = (
            self.fit.cross_products(feature[own].ravel(), feature[anchors].ravel()).sum(axis=0)
            if anchors.size
            else 0
        )
        gram = (
            np.reshape(gram + np.zeros(anchors.size), anchors.shape)
            * self.between[comparison[own], comparison[anchors]]
        )
        left, length, basis = cosine, np.ones(len(at)), list[Host]()

        def passing() -> Host:
            shrunk = np.abs(left / cosine) / np.sqrt(np.maximum(length, _LEAST_LEFT))
            return np.asarray(
                (listed.score[at] * np.minimum(shrunk, 1) > critical) & (length > _LEAST_LEFT)
            )

        for step, anchor in enumerate(anchors):
            column = gram[step] - sum(earlier * earlier[anchor] for earlier in basis)
            root = np.sqrt(np.maximum(length[anchor], _LEAST_LEFT))
            basis.append(column / root * (passing()[anchor] & (place > step)))
            left, length = left - basis[-1] * left[anchor] / root, length - basis[-1] ** 2
        return at[passing()]

    def _strongest(self, at: Host) -> Host:
        """Keep each pair of a node and a feature once, in its strongest comparison."""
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

    def _difference(self, pairs: Pairs) -> Host:
        listed, length = self._listed, self.fit.columns.length
        assert listed.difference is not None
        difference = listed.difference[listed.places(pairs.test, pairs.feature)]
        return np.asarray(difference * length[self.nodes[pairs.test]] / length[pairs.feature])

    def of_modifier(self, alpha: float, correction: str) -> dict[str, Host]:
        """The table of edges, with the comparison in which each one stood out."""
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
