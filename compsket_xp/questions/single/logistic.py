"""A single test of yes/no responses, and the coefficients that differ, in log odds."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ...backend import arrays, linalg
from ...backend.arrays import Array, DType, Host
from ...core.responses import ResponseSketches
from ...core.scores import described
from ...corrections import Level
from ...data.group import Group
from ...data.samples import Samples
from ...evidence import Evidence
from ...robust import logistic, pvalues
from . import coefficients

REASON = "the response is yes or no"
_MODEL = (
    "Note: this holds if the log odds are linear in the features. If they are not, a shift of the "
    "features can pass for a change of the rule."
)
_ROW_COPIES = 6  # of the design, for each response that is fitted at once
_BLOCK = 2**22  # numbers in one of those


def _own_columns(group: Group, dtype: DType) -> Array:
    """(..., k, rows): its intercept and covariates, with a mean square of 1."""
    xp, n = arrays.namespace(group.like), group.count
    ones = arrays.to_device(
        np.full((*group.rows.batch, 1, n), 1.0 * group.center), group.like, dtype
    )
    if group.covariates is None:
        return ones
    basis = xp.astype(group.covariate_basis().columns, dtype).mT * n**0.5
    return xp.concat([ones, xp.broadcast_to(basis, (*ones.shape[:-2], *basis.shape[-2:]))], axis=-2)


@dataclass(frozen=True)
class Regression:
    """Arrays have an axis for the responses, before their last two."""

    design: Array  # (..., 1, column, row): the standardised features, and each sample's own columns
    y: Array  # (..., response, 1, row), of 0 and 1
    first: Array  # (row,): 1 in sample 1
    penalties: Host
    scale: Host  # (..., p): from the data's units to those of the design

    @classmethod
    def of(cls, samples: Samples, sketches: ResponseSketches) -> "Regression":
        xp, dtype, n = arrays.namespace(samples.like), sketches.fit.dtype, sum(samples.counts)
        groups = (
            replace(samples, groups=sketches.groups).loaded("The logistic test", _ROW_COPIES).groups
        )
        responses = (samples.unprepared or samples).responses
        features = xp.concat([own.adjusted(dtype).whole().mT for own in groups], axis=-1)
        features = features * sketches.fit.factor.scale[..., None] * n**0.5
        first = arrays.to_device(np.repeat([1.0, 0.0], samples.counts), features)
        own = xp.concat([_own_columns(group, dtype) for group in groups], axis=-1)
        design = xp.concat([features, own * first, own * (1 - first)], axis=-2)

        y = xp.concat([xp.astype(own.rows.dense(), dtype).mT for own in responses], axis=-1)
        y = xp.astype(y > xp.min(y, axis=-1, keepdims=True), dtype)
        is_feature = np.arange(design.shape[-2]) < sketches.fit.width
        penalties = np.where(is_feature, logistic.FEATURE_PENALTY, logistic.SLIGHT_PENALTY)
        scale = sketches.fit.columns.scale * n**0.5
        return cls(design[..., None, :, :], y[..., None, :], first, penalties, scale)

    def _scored(self, responses: slice) -> tuple[Array, Array, logistic.Fit]:
        y, p = self.y[..., responses, :, :], self.scale.shape[-1]
        fitted = logistic.fit(self.design, y, arrays.to_device(self.penalties, y))
        directions = logistic.directions(self.design, self.design[..., :p, :] * self.first, fitted)
        return logistic.scores(self.design, y, directions, fitted), directions, fitted

    def scores(self) -> Host:
        """(..., response, feature)."""
        numbers = int(np.prod([*self.y.shape[:-3], *self.design.shape[-2:]]))
        cuts = linalg.pieces(self.y.shape[-3], max(_BLOCK // numbers, 1))
        return np.concatenate(arrays.fetch(*(self._scored(cut)[0] for cut in cuts)), axis=-2)

    def differences(self, scores: Host, alpha: float) -> dict[str, Host]:
        """As ``coefficients.table``, for one design. Those that are kept are fitted together."""
        family, found = np.sum(scores != 0), [np.empty((5, 0))]
        critical = float(-special.ndtri(alpha / max(family, 1) / 2))
        for response in np.flatnonzero(np.abs(scores).max(axis=1) > critical):
            features = self._kept(int(response), scores[response], critical)
            difference, error = self._fitted_apart(int(response), features) * self.scale[features]
            each = response + 0 * features, features, difference, error, scores[response, features]
            found.append(np.stack(each))
        response, feature, *numbers = np.concatenate(found, axis=1)
        adjusted = np.minimum(2 * special.ndtr(-np.abs(numbers[-1])) * family, 1)
        values = response.astype(int), feature.astype(int), *numbers, adjusted
        return dict(zip(coefficients.COLUMNS, values, strict=True))

    def _kept(self, response: int, scores: Host, critical: float) -> Host:
        xp, order = arrays.namespace(self.y), np.argsort(-np.abs(scores))[: coefficients.MOST]
        _, directions, fitted = self._scored(slice(response, response + 1))
        some = xp.take(directions[0, ...], arrays.indices(order, self.y), axis=0)
        (gram,) = arrays.fetch((some * (fitted.chances * (1 - fitted.chances))[0, ...]) @ some.mT)
        products = scores[order] * np.sqrt(gram.diagonal())
        return order[coefficients.kept(gram, products, np.abs(scores[order]), critical)]

    def _fitted_apart(self, response: int, features: Host) -> Host:
        """(2, features): the differences of their coefficients, and the standard errors."""
        xp, count, design = arrays.namespace(self.y), len(features), self.design[0, ...]
        apart = xp.take(design, arrays.indices(features, design), axis=0) * (self.first - 0.5)
        penalties = np.append(self.penalties, [logistic.SLIGHT_PENALTY] * count)
        fitted = logistic.fit(
            xp.concat([design, apart]), self.y[response, ...], arrays.to_device(penalties, design)
        )
        values, variances = arrays.fetch(
            fitted.coefficients[0, :], linalg.diagonal(fitted.covariance)
        )
        return np.stack([values[-count:], np.sqrt(variances[-count:])])


def evidence(samples: Samples, sketches: ResponseSketches, level: Level) -> Evidence:
    regression, sizes = Regression.of(samples, sketches), sketches.sizes()
    testable = arrays.fetch(sketches.fit.factor.testable)[0][..., None, :]
    scores = np.where((testable > 0) & sizes.tested[..., None], regression.scores(), 0)
    statistic = np.where(sizes.tested, np.abs(scores).max(axis=-1), np.nan)
    return Evidence.of_log_pvalues(
        pvalues.log_sidak(statistic, sizes.p),
        level,
        statistic=statistic,
        differences=partial(regression.differences, scores) if scores.ndim == 2 else None,
        remarks=[_MODEL],
        **described(sketches.fit, sizes) | {"sigma": np.nan * statistic},
    )
