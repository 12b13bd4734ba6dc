"""Every public call that can run on a device, on small float32 data."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

import compsket_xp as cs
from compsket_xp.backend import arrays
from compsket_xp.backend.devices import Target

Step = tuple[str, Callable[[], dict[str, Any]]]
SHUFFLED = {"method": "permutation", "n_permutations": 19, "rng": 0}
_DRY_ON_JAX = "scan", "batch", "core.robust_scan", "sparse_test"  # the others compile for minutes


def heavy(n1: int, n2: int, p: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Two float32 samples with t5 rows, and their rewired nodes."""
    data, rng = cs.simulate.network(n1, n2, p, rng=0), np.random.default_rng(0)
    X1, X2 = (x * np.sqrt(5 / rng.chisquare(5, (len(x), 1))) for x in (data.X1, data.X2))
    return X1.astype("f4", "C"), X2.astype("f4", "C"), data.rewired


def answer(result: Any, like: Any) -> dict[str, Any]:
    """A result's numbers and its hits; and if it holds an array, whether that is on the device."""
    values = getattr(result, "statistic", result)
    if hasattr(values, "to_frame") or hasattr(values, "select_dtypes"):
        frame = values.to_frame() if hasattr(values, "to_frame") else values
        values = frame.select_dtypes("number").to_numpy(float)
    elif arrays.is_array(values) and not np.isscalar(values):
        if arrays.place(values) != arrays.place(like):
            raise AssertionError(f"The result is {arrays.place(values)}.")
        values = arrays.to_host(values)
    return {
        "values": np.ravel(values).astype(float).tolist(),
        "hits": getattr(result, "rejected", None),
    }


def _models(rows: Any) -> Any:
    torch = import_module("torch")
    before, after = (torch.nn.Sequential(layer) for layer in (torch.nn.Tanh(), torch.nn.ReLU()))
    return cs.compare_models(before, after, torch.as_tensor(rows).split(100), rng=0)


def _traced(target: Target, X: list[Any]) -> Any:
    """Compiled on JAX, replayed from a CUDA graph on torch, and else called as it is."""
    if target.backend == "jax":
        return import_module("jax").jit(cs.core.robust_scan)(*X)
    found = cs.core.robust_scan(*X)
    if target.backend == "torch" and target.kind == "cuda":
        cuda = import_module("torch").cuda
        with cuda.device(target.index), cuda.graph(graph := cuda.CUDAGraph()):
            found = cs.core.robust_scan(*X)
        graph.replay()
    return found


def _sketched(data: list[Any]) -> Any:
    """Only inner products are free of the basis."""
    sketch = cs.sketch(*data)
    with arrays.full_precision(sketch.W):
        return sketch.W.mT @ sketch.z


def _calls(target: Target, put: Callable[[Any], Any]) -> dict[str, Callable[[], Any]]:
    rng, host, scan = np.random.default_rng(0), heavy(376, 230, 40)[:2], cs.nodewise_scan
    X, both, row = [*map(put, host)], put(np.vstack(host)), np.arange(sum(map(len, host)))
    counts = [put(rng.poisson(np.exp(x.clip(-4, 4) / 2)).astype("f4")) for x in host]
    data = [put(x[:, 1:]) for x in host] + [put(x[:, 0]) for x in host]
    batch = [put(np.stack([x[:, :20], x[:, 20:], x[:, ::2]])) for x in host]
    responses = [put(x[:, :2] ** 2) for x in host]
    layer_normed = [put(x - x.mean(axis=1, keepdims=True)) for x in host]

    def in_float64(shift: float, **options: Any) -> Any:
        with target.with_float64():
            return scan(*(target.put(x.astype("f8") + shift) for x in host), **options)

    options = {
        "analytic": {"method": "analytic"},
        "paper": {"method": "paper"},
        "shuffles": SHUFFLED,
        "covariates": {"covariates": [rng.random(len(x)) for x in host]},
        "dense": {"test": "dense"},
        "ranks": {"transform": "rank"},
        "series": {"serial": True},
        "clusters": {"clusters": row // 2},
        "subjects": {"subjects": row // 47, "rng": 0},
        "in blocks": {"memory_limit": "300kB"},
    }
    singles = cs.sparse_test, cs.dense_test, cs.adaptive_test, cs.chow_test
    found = {
        "scan": partial(scan, *X),
        "batch": partial(scan, *batch),
        "core.robust_scan": partial(_traced, target, X),
        **{f"scan, {name}": partial(scan, *X, **own) for name, own in options.items()},
        "scan, wide": partial(scan, *map(put, heavy(60, 50, 200)[:2])),
        "scan, constraint": partial(scan, *layer_normed),
        "scan, float64": partial(in_float64, 0),
        "scan, by QR": partial(in_float64, 1e6, center=False, method="analytic"),
        "scan, counts": partial(scan, *counts, counts=True, rng=0),
        "scan, device=": partial(scan, *host, backend=target.backend, device=target.device),
        "scan, Moments": lambda: scan(*(cs.Moments().update(x) for x in X), method="analytic"),
        "edges": lambda: scan(*X).edges(),
        "effect": lambda: scan(*X).effect,
        "effect_interval": lambda: scan(*X).effect_interval()[0],
        "scan_groups": lambda: cs.scan_groups(both, row * 3 // len(row))[0],
        "modifier_scan": partial(cs.modifier_scan, both, row / len(row)),
        "correlation_scan": partial(cs.correlation_scan, *X),
        "network_test": partial(cs.network_test, *X, rng=0),
        "sources": partial(cs.sources, *X, rng=0),
        "change_scan": partial(cs.change_scan, both),
        **{test.__name__: partial(test, *data) for test in singles},
        "sketch": partial(_sketched, data),
        "shuffle_check": lambda: cs.shuffle_check(*X, n_shuffles=3, rng=0).rate,
        "core.scan_statistics": lambda: cs.core.scan_statistics(*X).sparse,
        "core.regression_statistics": lambda: cs.core.regression_statistics(*X, *responses).sparse,
    }
    if target.backend in ("numpy", "torch") and find_spec("torch"):
        found["compare_models"] = partial(_models, both)  # which uses cs.watch
    return found


def steps(target: Target, is_reference: bool, is_dry: bool) -> list[Step]:
    def put(values: np.ndarray) -> Any:
        return values.astype("f8") if is_reference else target.put(values)

    def step(call: Callable[[], Any]) -> dict[str, Any]:
        return answer(call(), target.token())

    every = _calls(target, put)
    names = _DRY_ON_JAX if is_dry and target.backend == "jax" else every
    return [(name, partial(step, every[name])) for name in names]
