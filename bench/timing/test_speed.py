"""The cases of ``compsket-xp bench``, and the paper's own procedures beside them."""

import itertools
import time

import numpy as np
import pytest

import compsket_xp as cs
from bench.timing import baselines
from compsket_xp.backend import arrays
from compsket_xp.backend.devices import Target
from compsket_xp.bench import measure
from compsket_xp.bench.cases import CASES, USUAL

HOST = Target("numpy", "cpu")


def median_seconds(job, rounds):
    return np.median([measure.timed(job, HOST)[0] for _ in range(rounds)])


@pytest.mark.parametrize("case", CASES)
def test_case(benchmark, record, pytestconfig, case, on):
    p, rounds = pytestconfig.getoption("--p"), pytestconfig.getoption("--rounds")
    target, units = Target.open(on.partition(":")[0], on.partition(":")[2]), []
    with target.with_float64():
        job = CASES[case].prepare(
            *(target.put(np.ascontiguousarray(x)) for x in CASES[case].data(p))
        )
        unit = measure.product(target, p, "float64")
        target.wait(job())
        found = benchmark.pedantic(
            lambda: target.wait(job()),
            setup=lambda: units.append(measure.timed(unit, target)[0]),
            rounds=rounds,
        )
        record(
            g=benchmark.stats["median"] / np.median(units),
            peak_in_p2=measure.peak_bytes(job, target) / (8 * p**2),
        )
    assert all(found.values()) if case == "partners" else np.isfinite(arrays.to_host(found)).any()


@pytest.mark.parametrize("case", USUAL)
def test_fisher_z(benchmark, record, pytestconfig, case, on):
    p, rounds = pytestconfig.getoption("--p"), pytestconfig.getoption("--rounds")
    target = Target.open(on.partition(":")[0], on.partition(":")[2])
    X = [target.put(np.ascontiguousarray(x, "f4")) for x in CASES[case].data(p)]
    found = benchmark.pedantic(
        lambda: target.wait(baselines.fisher_z(*X)), rounds=rounds, warmup_rounds=1
    )
    job = CASES[case].prepare(*X)
    ours = np.median([measure.timed(job, target)[0] for _ in range(1 + rounds)][1:])
    record(our_seconds=ours, times_as_long=ours / benchmark.stats["median"])
    assert found.shape == job().shape


def test_one_sketch_a_node(benchmark, record, pytestconfig):
    """Only ``--rounds`` nodes are timed; the whole scan is extrapolated from them."""
    p, rounds = pytestconfig.getoption("--p"), pytestconfig.getoption("--rounds")
    X1, X2 = (np.ascontiguousarray(x) for x in CASES["scan"].data(p))
    start = time.perf_counter()
    shared, nodes = baselines.SharedBasis(X1, X2), itertools.count()
    basis = time.perf_counter() - start
    benchmark.pedantic(lambda: shared.test(next(nodes)), rounds=rounds)
    ours = median_seconds(lambda: cs.nodewise_scan(X1, X2, method="paper", center=False), rounds)
    node = benchmark.stats["median"]
    record(
        nodes_timed=rounds,
        seconds_a_node=node,
        our_scan_seconds=ours,
        speedup=(basis + p * node) / ours,
    )
    scan = cs.nodewise_scan(X1, X2, method="paper", sigma=1, center=False)
    top = int(scan.statistic.argmax())
    assert shared.test(top) == pytest.approx(scan.statistic[top])


@pytest.mark.parametrize("sigma", [1, None])
def test_complete_qr(benchmark, record, pytestconfig, sigma):
    """The baseline is always told sigma; ours is timed both with it and with Dicker's estimate."""
    p = min(pytestconfig.getoption("--p"), 1000)
    data = cs.simulate.regressions(6 * p // 5, 6 * p // 5, p, rho=2, rng=0).data
    found = benchmark.pedantic(baselines.complete_qr_test, data, rounds=7, warmup_rounds=1)
    ours = median_seconds(
        lambda: cs.sparse_test(*data, method="paper", sigma=sigma, center=False), 7
    )
    record(our_seconds=ours, speedup=benchmark.stats["median"] / ours)
    assert found == pytest.approx(
        cs.sparse_test(*data, method="paper", sigma=1, center=False).statistic
    )
