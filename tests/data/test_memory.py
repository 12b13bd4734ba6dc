"""The formula of memory, against measured peaks."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

import compsket_xp as cs

CALLS = {
    "nodewise_scan": lambda X1, X2, y, **more: cs.nodewise_scan(X1, X2, **more),
    "network_test": lambda X1, X2, y, **more: cs.network_test(X1, X2, **more),
    "correlation_scan": lambda X1, X2, y, **more: cs.correlation_scan(X1, X2, **more),
    "sources": lambda X1, X2, y, **more: cs.sources(X1, X2, **more),
    "change_scan": lambda X1, X2, y, **more: cs.change_scan(X1.base, **more),
    "modifier_scan": lambda X1, X2, y, **more: cs.modifier_scan(X1.base, y.ravel(), **more),
    "sparse_test": lambda X1, X2, y, **more: cs.sparse_test(X1, X2, *y, **more),
    "dense_test": lambda X1, X2, y, **more: cs.dense_test(X1, X2, *y, **more),
}


def peak_of(call):
    call()  # imports are no part of the work
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(("n", "p", "dtype"), [(450, 300, "float64"), (1500, 150, "float32")])
@pytest.mark.parametrize("question", CALLS)
def test_the_planned_memory_bounds_the_peak_and_is_what_a_refusal_quotes(question, n, p, dtype):
    draw = np.random.default_rng(0)
    X, y = (draw.standard_t(5, shape).astype(dtype) for shape in ((2 * n, p), (2, n)))
    call = partial(CALLS[question], X[:n], X[n:], y)
    planned = cs.planning.memory(n, n, p, question=question, dtype=dtype)
    assert planned / 2 <= peak_of(call) <= planned
    with pytest.raises(MemoryError, match=f"about {planned / 1e6:.3g} MB"):
        call(memory_limit="10kB")
    assert peak_of(partial(call, memory_limit=planned)) <= planned


@pytest.mark.parametrize("shape", [(300, 100, 30), (1, 100, 1500)])
def test_the_planned_memory_of_a_batch_and_of_a_wide_scan(shape):
    X = np.random.default_rng(0).standard_t(5, (2, *shape)).astype("f4").squeeze()
    batch, n, p = shape
    planned = cs.planning.memory(n, n, p, cs.nodewise_scan, np.float32, batch)
    assert planned / 2 <= peak_of(partial(cs.nodewise_scan, *X)) <= planned
