"""``core.robust_scan`` under compilers, and the precision of its products."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import compsket_xp as cs
from compsket_xp.backend import products

from .. import oracles, score_oracle
from ..conftest import ROOT, shared
from ..oracles import close, host

scan = cs.core.robust_scan
SHAPES = {"tall": (60, 9), "square": (20, 24), "wide": (10, 26)}


def batch(n, p):
    X = np.random.default_rng(0).standard_t(5, (2, 3, n, p))
    X[1, ..., 0] += X[1, ..., 1]
    return X


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_scan(xp, shape):
    X = batch(*shape)
    found, z = scan(*xp(*X)), score_oracle.scan_scores(X[:, 2])[:, 0]
    top, pvalue = score_oracle.scan(*X[:, 2])
    close(host(found.statistic)[2], top, 1e-7)
    close(host(found.log_pvalue)[2], np.log(pvalue), 1e-6)
    assert np.array_equal(host(found.partner)[2], np.argmax(z * (1 - np.eye(len(z))), axis=1))


TRANSFORMED = {
    "jax.jit": lambda X: jax.jit(scan)(*X),
    "jax.vmap": lambda X: jax.vmap(scan)(*X),
    "torch.vmap": lambda X: torch.vmap(scan)(*torch.tensor(X)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("transform", TRANSFORMED)
def test_transformed(transform, shape):
    X = batch(*SHAPES[shape])
    for found, truth in zip(TRANSFORMED[transform](X), scan(*X), strict=True):
        close(found, truth, 1e-7)


def test_one_sample_against_a_batch():
    X = batch(*SHAPES["tall"])
    truth = [scan(X[0, 0], own).statistic for own in X[1]]
    close(scan(X[0, 0], X[1]).statistic, truth)
    close(torch.vmap(scan, (None, 0))(*map(torch.tensor, (X[0, 0], X[1]))).statistic, truth)


@pytest.mark.slow
def test_torch_compiles_it_whole_and_once_in_a_new_process():
    code = """if True:
        import torch, compsket_xp as cs
        options = {"fullgraph": True, "backend": "aot_eager", "dynamic": False}
        compiled = torch.compile(cs.core.robust_scan, **options)
        for n in (30, 4):
            X = torch.randn(2, 2, n, 10, dtype=torch.float64, requires_grad=True)
            found = compiled(*X)
            assert torch.allclose(found.log_pvalue, cs.core.robust_scan(*X).log_pvalue)
            with torch.compiler.set_stance("fail_on_recompile"):
                compiled(*X)
    """
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize(("n", "p"), [(40, 12), (1400, 1300), (100, 1300)])
def test_it_reads_nothing_from_the_device(n, p):
    """A tensor without values raises if one is asked for. A CUDA graph needs the same."""
    for context, device in ((torch.no_grad(), "meta"), (FakeTensorMode(), "cpu")):
        with context:
            X = torch.empty(n, p, device=device)
            assert [tuple(x.shape) for x in scan(X, X)] == [(p,)] * 3


def test_nodes_that_cannot_be_tested():
    X = batch(40, 6)[:, 0]
    X[0, :, 2], X[..., 5] = 7, -3 * X[..., 1]
    found = scan(*X)
    assert np.flatnonzero(np.isnan(found.statistic)).tolist() == [2, 5]
    assert np.flatnonzero(found.partner < 0).tolist() == [2, 5]
    assert not {2, 5} & {*found.partner}


@pytest.mark.parametrize("unit", [1e-25, 1e20])
def test_float32_values_whose_squares_do_not_fit(unit):
    X = batch(40, 6)
    close(scan(*(unit * X).astype("f4")).statistic, scan(*X).statistic, 1e-4)
    with jax.enable_x64(False):
        found = cs.nodewise_scan(*jnp.asarray(unit * X[:, 0]))
    close(found.statistic, scan(*X[:, 0]).statistic, 1e-4)


def test_shapes_are_checked():
    with pytest.raises(ValueError, match=r"the same two or more features; got \(9, 3\) and"):
        scan(np.ones((9, 3)), np.ones((9, 4)))
    with pytest.raises(ValueError, match="each sample needs 4, and these have 9 and 3"):
        scan(np.ones((9, 3)), np.ones((3, 3)))


@pytest.mark.slow
def test_only_the_large_products_are_lowered_to_tf32(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    X = jax.ShapeDtypeStruct((3000, 700), jnp.float32)
    text = jax.export.export(jax.jit(scan), platforms=["cuda"])(X, X).mlir_module()
    lines = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    rough = [line for line in lines if "HIGHEST" not in line]
    shapes = [re.findall(r"tensor<(\d+)x(\d+)xf32>", line) for line in rough]
    sizes = [math.prod(int(side) for shape in each for side in shape) ** 0.5 for each in shapes]
    assert rough and min(sizes) >= products.LARGE_PRODUCT
    assert len(lines) > len(rough) and "cusolver_potrf" in text


def to_tf32(x):
    """Rounded to 11 significant bits."""
    bits = np.ascontiguousarray(x, np.float32).view(np.uint32)
    return ((bits + 0x1000) & np.uint32(0xFFFFE000)).view(np.float32)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", oracles.DATASETS)
def test_tf32_changes_no_clear_hit(name, monkeypatch):
    X = [frame.to_numpy("f4") for frame in shared(name)]
    truth = cs.nodewise_scan(*X, serial=False, dtype="float64")
    for product in ("product", "sparse_product"):
        monkeypatch.setattr(products, product, lambda a, b: to_tf32(a) @ to_tf32(b))
    monkeypatch.setattr(products, "gram", lambda a: to_tf32(a) @ to_tf32(a).mT)
    found = cs.nodewise_scan(*X, serial=False)
    moved = np.abs(found.statistic - truth.statistic)
    assert 1e-5 < np.nanquantile(moved, 0.9) < 5e-3
    is_clear = np.abs(np.log(truth.pvalue_adjusted / 0.05 + 1e-300)) > np.log(1.5)
    assert np.array_equal(found.reject[is_clear], truth.reject[is_clear])


@pytest.mark.usefixtures("quiet")
def test_tf32_hides_no_copy_among_more_features_than_rows(monkeypatch):
    X = np.random.default_rng(0).standard_normal((2, 30, 200)).astype("f4")
    X[..., 150:] = 3.3 * X[..., :50] + 1
    for product in ("product", "sparse_product"):
        monkeypatch.setattr(products, product, lambda a, b: to_tf32(a) @ to_tf32(b))
    assert np.flatnonzero(np.isnan(cs.nodewise_scan(*X).statistic)).tolist() == [*range(150, 200)]
