"""``watch`` gives the rows that a hand calculation gives, or refuses and says what to pass."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import compsket_xp as cs

from ..oracles import close

generator = torch.Generator().manual_seed(0)
X = torch.randn(20, 7, 8, generator=generator)
MASK = (torch.arange(7) < torch.randint(2, 8, (20, 1), generator=generator)).long()


def module(forward, **parts):
    made = type("Model", (nn.Module,), {"forward": forward})()
    for name, part in parts.items():
        made.add_module(name, part)
    return made


def masked():
    return module(lambda self, h, attention_mask=None: self.layer(h), layer=nn.Linear(8, 6))


def mean_of_real(x):
    return torch.stack([own[real == 1].mean(0) for own, real in zip(x.detach(), MASK, strict=True)])


def rows(layer, model, run, pool="mean"):
    with cs.watch(layer, model=model, pool=pool) as seen:
        run()
    return seen.rows


@pytest.mark.parametrize(
    "mask",
    [
        MASK.bool(),
        MASK.float(),
        -1e9 * (1 - MASK),
        MASK.log(),
        MASK.log()[:, None, None, :],
        MASK.bool()[:, None, None, :].expand(20, 1, 7, 7).tril(),
    ],
    ids="boolean float additive infinite broadcast causal".split(),
)
def test_every_form_of_a_mask_keeps_the_real_tokens(mask):
    model = masked()
    found = rows("layer", model, lambda: model(X, attention_mask=mask), "tokens")
    close(found, model(X).detach()[MASK == 1], 1e-6)


def test_a_call_of_forward_is_seen_and_the_model_is_left_as_it_was():
    model = masked()
    close(rows("layer", model, lambda: model.forward(X, MASK)), mean_of_real(model(X)), 1e-6)
    assert "forward" not in vars(model) and not nn.modules.module._global_forward_hooks
    assert not any(own._forward_hooks or own._forward_pre_hooks for own in model.modules())


def test_a_mask_inside_a_dict():
    model = module(lambda self, batch: self.inner(**batch), inner=masked())
    batch = {"h": X, "attention_mask": MASK}
    close(rows("inner.layer", model, lambda: model(batch)), mean_of_real(model(batch)), 1e-6)


def test_a_mask_that_cannot_be_seen_gets_a_warning_whose_advice_works():
    model = masked()
    with pytest.warns(cs.CompsketWarning, match=r"watch\(layer, model=model\)"):
        rows(model.layer, None, lambda: model(X, attention_mask=MASK))
    found = rows(model.layer, model, lambda: model(X, attention_mask=MASK))
    close(found, mean_of_real(model(X)), 1e-6)


def test_a_mask_of_unknown_meaning_is_refused():
    model = module(lambda self, h, pad_mask: self.layer(h), layer=nn.Linear(8, 6))
    with pytest.raises(ValueError, match="pad_mask, which may mark padding"):
        rows("layer", model, lambda: model(X, MASK))


def test_the_mask_shows_the_axes_where_no_module_states_its_width():
    model = module(lambda self, h, attention_mask=None: self.act(h), act=nn.Tanh())
    close(rows("act", model, lambda: model(X, MASK)), mean_of_real(X.tanh()), 1e-6)
    with pytest.raises(ValueError, match="which axis holds the units"):
        rows("act", model, lambda: model(X))


def test_a_decoder_does_not_take_the_mask_of_the_encoder():
    decoder = module(lambda self, h, encoder_hidden_states: self.layer(h), layer=nn.Linear(8, 6))
    model = module(lambda self, h, attention_mask: self.decoder(-h, h), decoder=decoder)
    found = rows("decoder.layer", model, lambda: model(X, MASK))
    close(found, decoder.layer(-X).detach().mean(1), 1e-6)


def test_tokens_that_were_flattened_are_pooled_by_input():
    model = module(
        lambda self, h, attention_mask: self.up(h.flatten(0, 1)).unflatten(0, h.shape[:2]),
        up=nn.Linear(8, 6),
    )
    close(rows("up", model, lambda: model(X, MASK)), mean_of_real(model(X, MASK)), 1e-6)


def test_a_block_with_its_tokens_first():
    block = module(lambda self, h: h + self.attend(h, h, h)[0], attend=nn.MultiheadAttention(8, 2))
    model = module(lambda self, h: self.block(h.transpose(0, 1)).transpose(0, 1), block=block)
    close(rows("block", model, lambda: model(X)), model(X).detach().mean(1), 1e-5)
    with pytest.raises(ValueError, match="batch axis is not certain"):
        rows("block", model, lambda: model(X[:7]))


def test_heads_are_not_taken_for_pixels():
    model = module(
        lambda self, h, attention_mask: self.heads(self.mix(h).unflatten(-1, (3, 4))),
        mix=nn.Linear(8, 12),
        heads=nn.Identity(),
    )
    with pytest.raises(ValueError, match=r"such as heads\. Give pool= a function"):
        rows("heads", model, lambda: model(X, MASK))
    found = rows("heads", model, lambda: model(X, MASK), lambda x: x[:, 0].flatten(1))
    close(found, model.mix(X)[:, 0].detach(), 1e-6)


def test_channels_are_the_units_after_a_convolution_along_time():
    model = nn.Sequential(nn.Conv1d(7, 5, 1), nn.ReLU())
    close(rows(model[1], None, lambda: model(X)), model(X).detach().mean(2), 1e-6)


def test_packed_sequences():
    lstm = nn.LSTM(8, 6, batch_first=True)
    packed = nn.utils.rnn.pack_padded_sequence(X, MASK.sum(1), True, enforce_sorted=False)
    close(rows(lstm, None, lambda: lstm(packed)), mean_of_real(lstm(X)[0]), 1e-5)


def test_a_function_gets_an_output_that_is_a_dict():
    model = module(lambda self, h: {"tokens": h, "pooled": h.mean(1)})
    close(rows(model, None, lambda: model(X), lambda out: out["pooled"]), X.mean(1))
    with pytest.raises(ValueError, match="gives a dict"):
        rows(model, None, lambda: model(X))


def test_a_reused_module_is_refused_and_the_advice_works():
    model = module(lambda self, h: self.relu(h + self.relu(-h)), relu=nn.ReLU())
    with pytest.raises(ValueError, match="ran 2 times in one pass"):
        rows("relu", model, lambda: model(X[:, 0]), None)
    assert rows(model.relu, model.relu, lambda: model(X[:, 0]), None).shape == (40, 8)


@pytest.mark.parametrize("reentrant", [True, False])
def test_gradient_checkpointing_gives_each_row_once(reentrant):
    model = module(
        lambda self, h: checkpoint(self.block, h, use_reentrant=reentrant),
        block=nn.Sequential(nn.Linear(8, 6), nn.Tanh(), nn.Linear(6, 2)),
    )
    x = X[:, 0].clone().requires_grad_()
    found = rows("block.0", model, lambda: model(x).sum().backward(), None)
    close(found, model.block[0](x).detach(), 1e-6)
    assert x.grad is not None


@pytest.mark.parametrize(
    "wrap",
    [
        nn.DataParallel,
        pytest.param(lambda x: torch.compile(x, backend="eager"), marks=pytest.mark.slow),
    ],
)
def test_a_wrapped_model_that_has_already_run(wrap):
    wrapped = wrap(model := masked())
    wanted = mean_of_real(wrapped(X, attention_mask=MASK))
    for owner in (wrapped, model):
        close(rows("layer", owner, lambda: wrapped(X, attention_mask=MASK)), wanted, 1e-6)


def test_data_parallel_on_several_cards_is_named():
    wrapped = nn.DataParallel(masked())
    wrapped.device_ids = [0, 1]
    with pytest.raises(ValueError, match=r"DataParallel.*\.module"):
        cs.watch("layer", model=wrapped)


def test_a_pass_that_fails_adds_no_rows():
    model = nn.Sequential(nn.Linear(8, 6), nn.Unflatten(0, (4, 5)))
    with cs.watch("0", model=model) as seen:
        with pytest.raises(RuntimeError):
            model(X[:9, 0])
        model(X[:, 0])
    close(seen.rows, model[0](X[:, 0]).detach(), 1e-6)
