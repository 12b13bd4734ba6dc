"""Activations as they come from torch: from a watched layer, in batches, or with tokens."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import compsket_xp as cs

from .. import oracles
from ..oracles import close

X1, X2 = map(torch.tensor, oracles.samples())


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.GRU(3, 4, batch_first=True)  # its output is a tuple

    def forward(self, x, attention_mask=None):
        return self.layer(x)[0].relu_()


@pytest.mark.parametrize("pool", ["mean", "first", "last"])
def test_pooling_leaves_out_padding_and_changes_nothing(pool):
    torch.manual_seed(0)
    model, x, mask = Model(), torch.randn(2, 5, 3), torch.tensor([[1, 1, 1, 0, 0], [0, 1, 1, 1, 1]])
    with torch.no_grad():
        before, tokens = model(x), model.layer(x)[0]
        with cs.watch(model.layer, pool=pool, model=model) as seen:
            assert torch.equal(model(x, attention_mask=mask), before)
            model(x, mask)
        model(x)
    pick = {"mean": lambda t: t.mean(0), "first": lambda t: t[0], "last": lambda t: t[-1]}[pool]
    close(seen.rows, torch.stack([pick(tokens[0, :3]), pick(tokens[1, 1:])] * 2), 1e-6)


def test_into_moments():
    layer, moments = torch.nn.Identity(), cs.Moments()
    with cs.watch(layer, into=moments) as seen:
        assert all(layer(batch) is batch for batch in X1.split(7))
    close(moments.cross_products, 39 * np.cov(X1.T))
    with pytest.raises(ValueError, match="No rows were kept"):
        print(seen.rows)
    with pytest.raises(ValueError, match="give pool="), cs.watch(layer):
        layer(X1[None])
    assert not layer._forward_hooks


@pytest.mark.parametrize(
    "batched",
    [
        lambda x: list(x.split(10)),
        lambda x: iter(x.split(16)),
        lambda x: DataLoader(x, batch_size=16),
        lambda x: DataLoader(TensorDataset(x, x[:, 0]), batch_size=16),
        lambda x: list(DataLoader(TensorDataset(x, x[:, 0]), batch_size=16)),
    ],
)
def test_batches_of_rows(batched):
    scan = cs.nodewise_scan(batched(X1), batched(X2), method="analytic")
    close(scan.statistic, oracles.scan(*oracles.samples()).top)


def test_advice():
    tokens = torch.zeros(8, 5, 4)
    for call in (lambda: cs.nodewise_scan(tokens, tokens), lambda: cs.Moments().update(tokens)):
        with pytest.raises(ValueError, match=r"pool over the tokens.*clusters="):
            call()
    with pytest.raises(TypeError, match="Join the batches first"):
        cs.sparse_test(X1, X2, DataLoader(X1[:, 0]), DataLoader(X2[:, 0]))
    loader = DataLoader([{"input_ids": row} for row in X1], batch_size=8)
    with pytest.raises(TypeError, match=r"compsket_xp\.watch"):
        cs.nodewise_scan(loader, loader)


@pytest.mark.filterwarnings("ignore:.*nested")
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("inner", [lambda m: m, lambda m: m.layers[0], lambda m: m.layers[0].norm2])
def test_torchs_own_transformer(inner, batch_first):
    torch.manual_seed(0)
    layer = torch.nn.TransformerEncoderLayer(4, 2, 8, batch_first=batch_first)
    model, x, lengths = (
        torch.nn.TransformerEncoder(layer, 1).eval(),
        torch.randn(3, 5, 4),
        [4, 2, 3],
    )
    padding = torch.arange(5) >= torch.tensor(lengths)[:, None]
    with torch.no_grad():
        alone = [model(text[:n]).mean(0) for text, n in zip(x, lengths, strict=True)]
        with cs.watch(inner(model), pool="mean", model=model) as seen:
            model(x if batch_first else x.transpose(0, 1), src_key_padding_mask=padding)
    close(seen.rows, torch.stack(alone), 1e-4)


@pytest.mark.parametrize("option", ["groupby", "strata", "subjects", "covariates"])
def test_a_shuffling_loader_is_not_paired_by_position(option):
    X, group = torch.cat([X1, X2]), torch.arange(70) >= 40
    with pytest.raises(ValueError, match=f"{option} cannot be paired.*shuffle=False"):
        cs.nodewise_scan(
            DataLoader(X, 16, shuffle=True),
            None if option == "groupby" else X2,
            **{option: group},
            method="permutation",
        )


def test_labels_in_batches():
    X, group = torch.cat([X1, X2]), torch.arange(70) >= 40
    scan = cs.nodewise_scan(DataLoader(X, 16), groupby=list(group.split(16)), method="analytic")
    close(scan.statistic, oracles.scan(*oracles.samples()).top)
    with pytest.raises(TypeError, match="Pass DataLoader"):
        cs.nodewise_scan(TensorDataset(X1), TensorDataset(X2))


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("pool", ["mean", "max"])
def test_convolutions_are_pooled_over_space(pool, axes):
    """A side as long as the channels are many, and a layer that does not state its width."""
    conv = getattr(torch.nn, f"Conv{axes}d")(2, 4, 1)
    model, x = torch.nn.Sequential(conv, torch.nn.Tanh()), torch.randn(3, 2, *[4] * axes)
    with cs.watch("1", pool=pool, model=model) as seen:
        out = model(x).detach().flatten(2)
    close(seen.rows, out.mean(2) if pool == "mean" else out.amax(2), 1e-6)


def test_images_with_their_channels_last():
    layer = torch.nn.Linear(2, 4)
    with cs.watch(layer, pool="mean") as seen:
        out = layer(torch.randn(3, 4, 4, 2)).detach()
    close(seen.rows, out.mean((1, 2)), 1e-6)


def test_tokens_come_without_padding_and_with_their_texts():
    model, x, mask = Model(), torch.randn(2, 4, 3), torch.tensor([[1, 1, 1, 0], [0, 0, 1, 1]])
    with cs.watch({"inner": "layer", "all": model}, pool="tokens", model=model) as seen:
        model(x, mask)
        out = model(x, mask).detach()
    close(seen.rows["all"], torch.cat([out[0, :3], out[1, 2:]] * 2), 1e-6)
    close(seen.rows["inner"].relu(), seen.rows["all"], 1e-6)
    assert seen.clusters["inner"].tolist() == [0, 0, 0, 1, 1, 2, 2, 2, 3, 3]


def test_several_layers_into_moments_and_a_wrong_name():
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Tanh())
    sums = {0: cs.Moments(), 1: cs.Moments()}
    with cs.watch(list(model), into=sums):
        model(X1)
    close(sums[1].cross_products, 39 * np.cov(X1.tanh().T))
    with pytest.raises(ValueError, match="dict of Moments"):
        cs.watch(list(model), into=sums[0])
    with pytest.raises(ValueError, match=r"no layer 'layers'\. The nearest are .?layer"):
        cs.watch("layers", model=Model())


@pytest.mark.usefixtures("quiet")
def test_a_unit_that_dies_is_in_the_headline():
    headline = repr(cs.nodewise_scan(X1, X2 * (torch.arange(X2.shape[1]) != 2))).splitlines()[1]
    assert headline.endswith("1 differ by varying in one sample only: 2")
