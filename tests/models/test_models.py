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

from ..oracles import close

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
    assert "2 of 3 layers differ (relative error above 3.1e-05); the first is blocks.1" in repr(
        found
    )
    close(frame["pvalue_adjusted"], multipletests(frame["pvalue"], method="holm")[1])


def test_a_row_is_that_of_the_single_calls(found):
    row, (x, y) = found.to_frame().iloc[2], (by_hand(own, 2) for own in (Encoder(), edited()))
    whole = cs.network_test(x, y, paired=True, rng=0)
    close(row[["distance", "pvalue"]].astype(float), [whole.distance, whole.pvalue], 1e-4)
    close(row[["distance_low", "distance_high"]].astype(float), whole.distance_interval, 1e-3)
    centre = np.eye(300) - 1 / 300
    K, L = (centre @ (own @ own.T).double().numpy() @ centre for own in (x, y))
    close(row["cka"], np.sum(K * L) / np.sqrt(np.sum(K * K) * np.sum(L * L)), 1e-4)


def test_a_model_does_not_differ_from_its_copy_and_is_left_as_it_was():
    model = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.ReLU(True))
    model[2].eval()
    twin = copy.deepcopy(model)
    state, x = copy.deepcopy(model.state_dict()), TOKENS[:, 0].clone()
    result = cs.compare_models(model, twin, DataLoader(TensorDataset(x, x[:, 0]), 50))
    assert "0 of 4 layers differ" in repr(result) and not result.warnings
    assert [own.training for own in model] == [True, True, False, True]
    assert all(torch.equal(own, state[name]) for name, own in model.state_dict().items())
    assert torch.equal(x, TOKENS[:, 0])
    parts = [*model.modules(), *twin.modules()]
    assert not any(own._forward_hooks or own._forward_pre_hooks for own in parts)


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
        result = cs.compare_models(
            Encoder(), edited(), many, "blocks.1", memory_limit="10MB", rng=0
        )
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
        (
            {"layers": "block.*"},
            "first model .before. has no layer 'block.*'. The nearest are .?blocks",
        ),
        ({"layers": "blocks"}, "never called 'blocks'"),
        ({"layers": "dropout"}, "ran 3 times"),
        ({"pool": "tokens"}, "Tokens depend on each other"),
        ({"batches": [TOKENS[:9]]}, "Too few inputs"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": np.nan}, "tolerance must be"),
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
    close(ax.lines[0].get_ydata(), found.to_frame()["relative_error"])
    assert ax.lines[1].get_xdata().tolist() == [1, 2] and ax.get_title() == "2 of 3 layers differ"
    assert [own.get_text() for own in ax.get_xticklabels()] == found.layers
    assert ax.texts[0].get_text() == "2 sources"
    plt.close("all")


def test_the_errors_are_those_of_the_real_tokens_before_pooling():
    before, after = Encoder(), edited()
    after.blocks[2].bias.data += 0.1
    row = cs.compare_models(before, after, batches(), rng=0).to_frame().iloc[2]
    given = torch.sin(3 * before.embed(TOKENS))
    for block in before.blocks[:2]:
        given = torch.sin(3 * block(given))
    outputs = before.eval()(TOKENS), after.eval()(TOKENS), after.blocks[2](given)
    x, y, alone = (own[MASK == 1].detach().double().numpy().ravel() for own in outputs)
    norm = np.linalg.norm
    expected = [norm(y - x) / norm(x), norm(alone - x) / norm(x), x @ y / norm(x) / norm(y)]
    close(row[["relative_error", "own_error", "cosine"]].astype(float), expected, 1e-5)


@pytest.mark.parametrize(("factor", "error", "cosine"), [(-1, 2, -1), (10, 9, 1)])
def test_a_change_that_keeps_all_correlations_is_a_difference(factor, error, cosine):
    scaled = Encoder()
    for weights in scaled.blocks[2].parameters():
        weights.data *= factor
    result = cs.compare_models(Encoder(), scaled, batches(), rng=0)
    assert result.reject == [False, False, True] and "1 of 3 layers differ" in repr(result)
    row = result.to_frame().iloc[2]
    close(row[["relative_error", "cosine"]].astype(float), [error, cosine], 1e-5)
    assert not any(cs.compare_models(Encoder(), scaled, batches(), tolerance=10).reject)


class Autocast(nn.Sequential):
    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return super().forward(x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16, "autocast"])
def test_rounding_is_no_difference(dtype):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 40), nn.GELU(), nn.Linear(40, 9), nn.LayerNorm(9))
    twin = (
        Autocast(*copy.deepcopy(model)) if dtype == "autocast" else copy.deepcopy(model).to(dtype)
    )
    call = lambda model, x: model(x.to(model[0].weight.dtype))  # noqa: E731
    frame = cs.compare_models(model, twin, TOKENS[:, 0], call=call).to_frame()
    assert frame["relative_error"].all() and not frame["reject"].any()


def test_own_errors_show_each_edit_also_in_nested_layers():
    torch.manual_seed(0)
    block = lambda: nn.Sequential(nn.Linear(6, 6), nn.ReLU(True), nn.Linear(6, 6))  # noqa: E731
    model = nn.Sequential(block(), block(), block())
    after = copy.deepcopy(model)
    after[0][0].bias.data += 0.3
    after[2][2].bias.data += 0.3
    frame = cs.compare_models(model, after, TOKENS[:, 0], ["*", "*.*"], rng=0).to_frame()
    assert frame["reject"].all()
    assert frame["layer"][frame["own_error"] > 0].tolist() == ["0", "2", "0.0", "2.2"]


def test_a_layer_whose_input_is_wider_has_no_own_error():
    before, after = (nn.Sequential(nn.Linear(6, n), nn.Linear(n, 3)) for n in (4, 5))
    frame = cs.compare_models(before, after, TOKENS[:, 0], "1", rng=0).to_frame()
    assert frame["reject"][0] and np.isnan(frame["own_error"][0])


@pytest.mark.parametrize(
    ("bias", "remark"), [(-100, "dead in the second"), (np.nan, "not finite in the second")]
)
def test_dead_broken_and_single_units_are_rows_of_the_table(bias, remark):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 1), nn.Flatten(0))
    broken = copy.deepcopy(model)
    broken[0].bias.data += bias
    result = cs.compare_models(model, broken, TOKENS[:, 0], rng=0)
    frame = result.to_frame()
    assert frame["reject"].all() and frame["own_error"].tolist()[1:] == [0, 0, 0]
    assert remark in frame["remark"][1] and "one unit" in frame["remark"][3]
    assert frame["distance"][1:].isna().all() and remark in repr(result)
    assert cs.plots.layers(result).get_title() == "4 of 4 layers differ"
    plt.close("all")
    assert not any(cs.compare_models(broken, copy.deepcopy(broken), TOKENS[:, 0]).reject)


def test_a_unit_that_is_dead_in_both_models_is_no_source():
    before, after = Encoder(), edited()
    for model, level in ((before, 0), (after, 1)):
        model.blocks[1].weight.data[:2], model.blocks[1].bias.data[:2] = 0, level
    result = cs.compare_models(before, after, batches(), "blocks.1", rng=0)
    assert result.to_frame()["sources"].tolist() == [EDITED]


class Adapted(nn.Module):
    """As peft wraps a model."""

    def __init__(self, model):
        super().__init__()
        self.base_model, self.peft_config = nn.ModuleDict({"model": model}), {}

    def get_base_model(self):
        return self.base_model["model"]

    def forward(self, **batch):
        return self.get_base_model().forward(**batch)


def test_a_peft_wrapper_is_matched_to_its_base():
    for pair in ((Encoder(), Adapted(edited())), (Adapted(edited()), Encoder())):
        result = cs.compare_models(*pair, batches(), rng=0)
        assert result.layers[0] == "blocks.0" and result.reject == [False, True, True]


def test_models_that_share_all_weights_are_refused():
    model, loaded = Encoder(), Encoder()
    loaded.load_state_dict(model.state_dict(), assign=True)
    for other in (model, Adapted(model), loaded):
        with pytest.raises(ValueError, match=r"share all their weights.*deepcopy"):
            cs.compare_models(model, other, batches())


def test_a_message_says_which_model_it_means():
    short = Encoder()
    del short.blocks[2]
    with pytest.raises(ValueError, match=r"second model .after. has no layer 'blocks\.2'"):
        cs.compare_models(Encoder(), short, batches())
    with pytest.raises(RuntimeError, match=r"second model .after. was running"):
        cs.compare_models(Encoder(), Encoder().double(), batches())


def test_watch_takes_the_same_patterns():
    model = Encoder().eval()
    for pattern in ("blocks.*", ["blocks.0", "blocks.[12]"]):
        with cs.watch(pattern, pool="mean", model=model) as seen:
            model(TOKENS, MASK)
        assert list(seen.rows) == ["blocks.0", "blocks.1", "blocks.2"]
        close(seen.rows["blocks.2"], by_hand(model, 2), 1e-5)
