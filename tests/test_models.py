"""``compare_models``, on small models whose differences are known."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from statsmodels.stats.multitest import multipletests
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import compsket_xp as cs

from .oracles import close

WIDTH, EDITED = 24, [3, 17]
generator = torch.Generator().manual_seed(0)
TOKENS = torch.randn(300, 5, 6, generator=generator)
MASK = (torch.arange(5) < torch.randint(1, 6, (300, 1), generator=generator)).long()


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embed, self.dropout = nn.Linear(6, WIDTH), nn.Dropout(0.5)
        self.blocks = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))

    def forward(self, tokens, attention_mask=None):
        hidden = self.embed(tokens)
        for block in self.blocks:
            hidden = block(self.dropout(torch.sin(3 * hidden)))
        return hidden


def batches(size=64):
    return (
        {"tokens": tokens, "attention_mask": mask, "labels": None}
        for tokens, mask in zip(TOKENS.split(size), MASK.split(size), strict=True)
    )


def edited(factor=-1):
    model = Encoder()
    model.blocks[1].weight.data[EDITED] *= factor
    return model


def by_hand(model, depth):
    """The mean over each input's real tokens of one block's output."""
    hidden = model.embed(TOKENS)
    for block in model.blocks[: depth + 1]:
        hidden = block(torch.sin(3 * hidden))
    return ((hidden * MASK[..., None]).sum(1) / MASK.sum(1, keepdim=True)).detach()


@pytest.fixture(scope="module")
def found():
    return cs.compare_models(Encoder(), edited(), batches(), rng=0)


def test_edited_units_are_named_in_their_layer_and_nothing_before_it(found):
    frame = found.to_frame()
    assert frame["layer"].tolist() == ["blocks.0", "blocks.1", "blocks.2"]
    assert frame["sources"].tolist()[:2] == [[], EDITED]
    assert frame["reject"].tolist() == [False, True, True] and frame["distance"][0] == 0
    assert "2 of 3 layers differ (at 0.05); the first is blocks.1" in repr(found)
    close(frame["pvalue_adjusted"], multipletests(frame["pvalue"], method="holm")[1])


def test_a_row_is_that_of_the_single_calls(found):
    row, (x, y) = found.to_frame().iloc[2], (by_hand(own, 2) for own in (Encoder(), edited()))
    whole = cs.network_test(x, y, paired=True, rng=0)
    close(row[["distance", "pvalue"]].astype(float), [whole.distance, whole.pvalue], 1e-4)
    close(row[["distance_low", "distance_high"]].astype(float), whole.distance_interval, 1e-3)
    centre = np.eye(300) - 1 / 300
    K, L = (centre @ (own @ own.T).double().numpy() @ centre for own in (x, y))
    close(row["cka"], np.sum(K * L) / np.sqrt(np.sum(K * K) * np.sum(L * L)), 1e-4)


def test_a_model_does_not_differ_from_itself_and_is_left_as_it_was():
    model = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.ReLU(True))
    model[2].eval()
    state, x = copy.deepcopy(model.state_dict()), TOKENS[:, 0].clone()
    result = cs.compare_models(model, model, DataLoader(TensorDataset(x, x[:, 0]), 50))
    assert "0 of 4 layers differ" in repr(result) and not result.warnings
    assert [own.training for own in model] == [True, True, False, True]
    assert all(torch.equal(own, state[name]) for name, own in model.state_dict().items())
    assert torch.equal(x, TOKENS[:, 0]) and not any(own._forward_hooks for own in model.modules())


def test_a_change_in_every_weight_is_diffuse():
    tuned = Encoder()
    tuned.blocks[2].weight.data += 0.05 * torch.randn(WIDTH, WIDTH)
    result = cs.compare_models(Encoder(), tuned, batches(), ["embed", "blocks.[12]"], rng=0)
    frame = result.to_frame()
    assert frame["diffuse"].tolist() == [False, False, True] and not frame["sources"].any()
    assert result.layers == ["embed", "blocks.1", "blocks.2"] and "diffuse" in repr(result)


def test_pruned_units_are_sources():
    pruned = edited(0)
    pruned.blocks[1].bias.data[EDITED] = 0
    result = cs.compare_models(Encoder(), pruned, batches(), "blocks.1", rng=0)
    assert result.to_frame()["sources"].tolist() == [EDITED]


def test_rows_beyond_the_memory_limit_are_sampled_with_a_warning():
    many = [{"tokens": torch.randn(500, 2, 6, generator=generator)} for _ in range(20)]
    with pytest.warns(cs.CompsketWarning, match="of the 10000 inputs fit in memory"):
        result = cs.compare_models(Encoder(), edited(), many, "blocks.1", memory_limit="8MB", rng=0)
    assert 1000 < result.settings["inputs"] < 5000
    assert result.to_frame()["sources"].tolist() == [EDITED]


def test_batches_that_are_lists_need_a_call():
    pairs = list(zip(TOKENS.split(100), MASK.split(100), strict=True))
    with pytest.raises(TypeError, match=r"call=lambda model, batch: model\(\*batch\)"):
        cs.compare_models(Encoder(), edited(), pairs)
    call = lambda model, batch: model(*batch)  # noqa: E731
    result = cs.compare_models(Encoder(), edited(), pairs, "blocks.1", call=call, rng=0)
    assert result.to_frame()["sources"].tolist() == [EDITED]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": "block.*"}, "no layer 'block.*'. The nearest are .?blocks"),
        ({"layers": "blocks"}, "never called 'blocks'"),
        ({"layers": "dropout"}, "ran 3 times"),
        ({"pool": "tokens"}, "Tokens depend on each other"),
        ({"batches": [TOKENS[:9]]}, "Too few inputs"),
        ({"batches": []}, "Too few inputs"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cs.compare_models(Encoder(), edited(), **{"batches": batches()} | options)


def test_layers_of_other_widths_are_refused():
    with pytest.raises(ValueError, match="same units in both models"):
        cs.compare_models(*(nn.Sequential(nn.Linear(6, n)) for n in (4, 5)), TOKENS[:, 0])


def test_the_plot_draws_the_table(found):
    ax = cs.plots.layers(found)
    close(ax.lines[0].get_ydata(), found.to_frame()["distance"])
    assert [own.get_text() for own in ax.get_xticklabels()] == found.layers
    assert ax.texts[0].get_text() == "2 sources"
    plt.close("all")
