"""What is timed, by ``compsket-xp bench`` and by the pytest-benchmark suite alike."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._notes import silenced
from ..backend.arrays import Array, DType, Host, full_precision, namespace
from ..core.nodes import sketch_nodes
from ..data.reading import Reader
from ..data.screening import screened
from ..permutation import of_rows
from ..questions.changes.scan import change_scan
from ..questions.correlations.scan import correlation_scan
from ..questions.modifier import modifier_scan
from ..questions.network.test import network_test
from ..questions.nodewise.scan import nodewise_scan
from ..questions.single.tests import sparse_test
from ..questions.sources.call import sources

PAPER = 4852, 2964, 4123  # n1, n2, p
USUAL = "default", "batch", "wide"  # the cases that are run if none is named
_ROWS = (PAPER[0] + PAPER[1]) / PAPER[2]  # for each feature, at every size
_MANY, _CLUSTER_ROWS, _GROUPS = 100, 2, 8
_SOURCES = 5
_SMALL_SCAN = 200, 50  # rows in each sample, and features, of each scan of a batch
_WIDE_ROWS = 150  # in each sample, at most
_SUBJECTS, _RELABELLINGS = 10, 999  # in each sample
Job = Callable[[], Any]  # returns the numbers by which its accuracy is judged


def _rows(p: int) -> tuple[int, int]:
    return round(p * PAPER[0] / PAPER[2]), round(p * PAPER[1] / PAPER[2])


def _network(p: int) -> Sequence[Host]:
    from .. import simulate

    data = simulate.network(*_rows(p), p, rng=0)
    return data.X1, data.X2


def _heavy(p: int) -> Sequence[Host]:
    """The same with t5 rows, whose tails are as heavy as those of real data."""
    rng = np.random.default_rng(0)
    return [X * np.sqrt(5 / rng.chisquare(5, (len(X), 1))) for X in _network(p)]


def _batch(scans: int) -> Sequence[Host]:
    return list(np.random.default_rng(0).standard_t(5, (2, scans, *_SMALL_SCAN)))


def _wide(p: int) -> Sequence[Host]:
    return list(np.random.default_rng(0).standard_t(5, (2, min(_WIDE_ROWS, p // 3), p)))


def _regressions(p: int, count: int) -> Sequence[Host]:
    from .. import simulate

    return simulate.regressions(*_rows(p), p, k=5, rho=np.linspace(0.5, 1, count), rng=0).data


def _quietly(function: Callable[..., Any], *data: Any, **options: Any) -> Any:
    with silenced():
        return function(*data, **options)


def _scan(**options: Any) -> Callable[..., Job]:
    # The paper's statistic jumps at its threshold, so its accuracy is read from sigma.
    field = "sigma" if options.get("method") == "paper" else "statistic"
    return lambda X1, X2: lambda: getattr(_quietly(nodewise_scan, X1, X2, **options), field)


def _subjects(X1: Array, X2: Array) -> Job:
    each = [np.arange(X.shape[0]) % _SUBJECTS + i * _SUBJECTS for i, X in enumerate((X1, X2))]
    options = {"subjects": each, "n_permutations": _RELABELLINGS, "rng": 0}
    return lambda: _quietly(nodewise_scan, X1, X2, **options).statistic


def _clusters(X1: Array, X2: Array) -> Job:
    each = [np.arange(X.shape[0]) // _CLUSTER_ROWS * 2 + i for i, X in enumerate((X1, X2))]
    return _scan(clusters=each)(X1, X2)


def _whole_network(X1: Array, X2: Array) -> Job:
    return lambda: np.array(_quietly(network_test, X1, X2, rng=0).statistic)


def _correlations(X1: Array, X2: Array) -> Job:
    return lambda: _quietly(correlation_scan, X1, X2).statistic


def _edited(p: int) -> Sequence[Host]:
    """Five columns of sample 2 have gained noise."""
    from .. import simulate

    data, rng = simulate.network(*_rows(p), p, n_edges=0, rng=0), np.random.default_rng(0)
    data.X2[:, : 2 * _SOURCES : 2] += 2 * rng.standard_normal((len(data.X2), _SOURCES))
    return data.X1, data.X2


def _sources(X1: Array, X2: Array) -> Job:
    return lambda: (
        np.isin(range(X1.shape[1]), np.array(_quietly(sources, X1, X2, rng=0).nodes)) * 1.0
    )


def _changes(X1: Array, X2: Array) -> Job:
    X = namespace(X1).concat([X1, X2])
    return lambda: _quietly(change_scan, X)._evidence[1]


def _tall(p: int) -> Sequence[Host]:
    """Twice the usual rows, so that each sample has a fit of its own."""
    return [X[:, :p] for X in _network(2 * p)]


def _effect_interval(X1: Array, X2: Array) -> Job:
    result = _quietly(nodewise_scan, X1, X2)
    return lambda: result.effect_interval()[0]


def _modifier(X1: Array, X2: Array) -> Job:
    X = namespace(X1).concat([X1, X2])
    by = np.arange(X.shape[0]) % _GROUPS
    return lambda: _quietly(modifier_scan, X, by, by_kind="category").statistic


def _test(*given: Array) -> Job:
    return lambda: _quietly(sparse_test, *given).statistic


def _partners(X1: Array, X2: Array) -> Job:
    result = _quietly(nodewise_scan, X1, X2, method="paper")
    return lambda: result.partners(8, nodes=result.nodes[:_MANY])


def _counts(p: int) -> list[Host]:
    """Sample 2 has half the depth."""
    rng = np.random.default_rng(0)
    return [
        1.0 * rng.poisson(np.exp(X / 2) / half) for X, half in zip(_network(p), (1, 2), strict=True)
    ]


def _shuffle(X1: Array, X2: Array) -> Job:
    samples = screened(Reader("nodewise_scan", is_default=False).two_groups(X1, X2))
    labellings, numbers = of_rows.labellings_of(samples, 0, 1), itertools.count()
    with full_precision(X1):
        rows, shape = of_rows.Exchangeable(samples, resistant=False), samples.nodes.shape
        test = of_rows.ShuffledTest(
            rows, labellings, sketch_nodes, "sparse", None, samples.work_dtype, shape
        )
        statistic = test.statistic()

    def job() -> Host:
        with full_precision(X1):
            return statistic.function(labellings.one(next(numbers))[None])[0]

    return job


def _exact_products(X: Array) -> list[tuple[DType, float]]:
    """The Gram matrices, the inverse Cholesky factor, and two triangular products."""
    return [(X.dtype, _ROWS / 2 + 1 / 3 + 1)]


def _robust_products(X: Array) -> list[tuple[DType, float]]:
    """The Gram matrices, two inverses, the residuals, and their products with the features."""
    return [(X.dtype, _ROWS / 2 + 1 + 2 * _ROWS)]


@dataclass(frozen=True)
class Case:
    title: str
    data: Callable[[int], Sequence[Host]]
    prepare: Callable[..., Job]  # its own time is not counted
    nodes: Callable[[int], int]  # the nodes or responses that one job deals with
    least: int = 0  # features: with fewer, it has too few rows
    # From sample 1 on the device: how many p x p products the job is worth, in each dtype.
    arithmetic: Callable[[Array], list[tuple[DType, float]]] | None = None
    size: str = "features"  # what the size of the case counts
    power: int = 3  # of the size, as which the time grows


CASES = {
    "default": Case(
        "The default scan on heavy tails", _heavy, _scan(), int, arithmetic=_robust_products
    ),
    "batch": Case(
        "A batch of small scans",
        _batch,
        _scan(),
        lambda scans: scans * _SMALL_SCAN[1],
        size="scans",
        power=1,
    ),
    "wide": Case("The scan of more features than rows", _wide, _scan(), int, power=2),
    "scan": Case(
        "The default scan on Gaussian data", _network, _scan(), int, arithmetic=_robust_products
    ),
    "analytic-scan": Case(
        "The analytic scan", _network, _scan(method="analytic"), int, arithmetic=_exact_products
    ),
    "dense-scan": Case("The dense scan", _network, _scan(test="dense", method="analytic"), int),
    "robust-dense": Case("The robust dense scan", _heavy, _scan(test="dense"), int),
    "serial": Case("The scan of two series", _heavy, _scan(serial=True), int),
    "clusters": Case("The scan of clusters", _heavy, _clusters, int, least=40),
    "modifier": Case("The scan of eight groups", _heavy, _modifier, int, least=40),
    "network": Case("The test of the whole network", _heavy, _whole_network, int, least=40),
    "correlations": Case("The scan of correlations", _heavy, _correlations, int),
    "sources": Case("The search for five sources", _edited, _sources, int, least=40),
    "changes": Case("The search for changes", _heavy, _changes, int, least=40),
    "effect-interval": Case("The effects' intervals", _tall, _effect_interval, int, least=40),
    "counts": Case("The scan of raw counts", _counts, _scan(counts=True, rng=0), int, least=40),
    "rank-scan": Case("The scan of ranks", _network, _scan(transform="rank"), int),
    "subjects": Case("The scan of 10 + 10 subjects", _network, _subjects, int),
    "paper-scan": Case("The paper's scan", _network, _scan(method="paper"), int),
    "partners": Case("The partners of 100 nodes", _network, _partners, lambda p: min(p, _MANY)),
    "permutation": Case("One shuffle of the scan", _network, _shuffle, int),
    "single": Case("One test", lambda p: _regressions(p, 1), _test, lambda p: 1),
    "responses": Case(
        "Tests of 100 responses", lambda p: _regressions(p, _MANY), _test, lambda p: _MANY
    ),
}
