import math

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from spdnet import InputError
from spdnet.models.spd import _spdtransnet
from spdnet.models.spd._spdtransnet import SPDTransNet, SPDTransNetSettings

SHAPE = (3, 4, 6)
SMALL = {
    "side": 5,
    "feedforward": 11,
    "intra_layers": 2,
    "intra_heads": 5,
    "inter_layers": 2,
    "inter_heads": 3,
    "pooled_tokens": 2,
    "context": 2,
    "classifier_width": 16,
    "identical_layers": False,
}


def small_network(**changes):
    torch.manual_seed(0)
    return SPDTransNet._on_features(SHAPE, 4, SPDTransNetSettings(**SMALL | changes)).double().eval()


def padded_runs(context=2):
    """A whole recording, and a short run with a gap; padding holds NaN."""
    present = torch.zeros(2, 6 + 2 * context, dtype=torch.bool)
    present[0, context : context + 6] = True
    present[1, : context + 4] = True
    present[1, context + 1] = False
    x = torch.randn(*present.shape, *SHAPE, dtype=torch.float64)
    x[~present] = torch.nan
    return x, present


def plain_logits(network, window, present):
    """The method as its formulas state it, for one window. Absent epochs are left out, not masked."""
    weights, settings = dict(network.named_parameters()), network.settings

    def affine(name, x):
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(name, x):
        standard = (x - x.mean(1, keepdim=True)) / (x.var(1, correction=0, keepdim=True) + 1e-5).sqrt()
        return standard * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def position(name, x, positions):
        d = x.shape[1]
        table = [
            [(math.cos if i % 2 else math.sin)(at * 10000 ** (-(i - i % 2) / d)) for i in range(d)]
            for at in positions
        ]
        return affine(f"{name}.mix.2", F.gelu(affine(f"{name}.mix.0", x + torch.tensor(table))))

    def attention(name, x, heads):
        queries, keys = (affine(f"{name}.{part}", x).chunk(heads, 1) for part in ("query", "key"))
        maps = [(q @ k.T / math.sqrt(q.shape[1])).softmax(1) for q, k in zip(queries, keys, strict=True)]
        if settings.attention == "classic":
            values = affine(f"{name}.value", x).chunk(heads, 1)
            return affine(f"{name}.output", torch.cat([a @ v for a, v in zip(maps, values, strict=True)], 1))
        mixing = weights[f"{name}.mixing"]
        mixing = mixing.softmax(0) if settings.attention == "simplex" else mixing
        return sum(w * a for w, a in zip(mixing, maps, strict=True)) @ x

    def encode(name, x, layers, heads):
        for layer in (f"{name}.layers.{i}" for i in range(layers)):
            x = norm(f"{layer}.attention_norm", x + attention(f"{layer}.attention", x, heads))
            update = affine(f"{layer}.narrow", affine(f"{layer}.widen", x).relu())
            x = norm(f"{layer}.feedforward_norm", x + update)
        return x

    t, tokens, positions = settings.pooled_tokens, [], []
    for epoch in present.nonzero().flatten().tolist():
        x = affine("projections.0", torch.cat(list(window[epoch])))
        x = position("intra_position", x, range(len(x)))
        x = encode("intra", x, settings.intra_layers, settings.intra_heads)
        tokens += [group.mean(0) for group in x.chunk(t)]
        positions += range(epoch * t, (epoch + 1) * t)
    x = torch.stack(tokens)
    if settings.context:
        x = position("inter_position", x, positions)
        x = encode("inter", x, settings.inter_layers, settings.inter_heads)
    first = positions.index(settings.context * t)
    x = x[first : first + t].flatten()
    return affine("classifier.6", affine("classifier.3", affine("classifier.0", x).relu()).relu())


def test_the_published_network_has_the_published_size():
    with torch.device("meta"):
        network = SPDTransNet._on_features((7, 30, 45), 5, SPDTransNetSettings())
    assert sum(parameter.numel() for parameter in network.parameters()) == 14_009_912
    assert network.context == (10, 10)


@pytest.mark.parametrize("attention", ["free", "simplex", "classic"])
@pytest.mark.parametrize(("context", "chunk_entries"), [(2, 2**20), (2, 900), (0, 900)])
def test_encoding_once_equals_window_by_window(attention, context, chunk_entries, monkeypatch):
    monkeypatch.setattr(_spdtransnet, "_CPU_CHUNK_ENTRIES", chunk_entries)
    network = small_network(attention=attention, context=context)
    x, present = padded_runs(context)
    labelled, span = present[:, context : context + 6], 2 * context + 1
    expected = torch.stack(
        [
            plain_logits(network, x[run, start : start + span], present[run, start : start + span])
            for run, start in labelled.nonzero().tolist()
        ]
    )
    logits = network._label_runs(x, present)
    assert logits.shape == (2, 6, 4)
    assert logits.isfinite().all()
    assert_close(logits[labelled], expected, atol=1e-12, rtol=1e-9)
    with torch.inference_mode():
        assert_close(network._label_runs(x, present), logits)

    parameters, cotangent = list(network.parameters()), torch.randn_like(expected)
    gradients = torch.autograd.grad(logits[labelled], parameters, cotangent)
    assert_close(gradients, torch.autograd.grad(expected, parameters, cotangent), atol=1e-12, rtol=1e-9)


def test_each_present_epoch_is_encoded_once():
    network, encoded = small_network().train(), []
    network.intra.register_forward_hook(lambda module, inputs, output: encoded.append(len(output)))
    x, present = padded_runs()
    network._label_runs(x, present)
    assert sum(encoded) == present.sum()


@pytest.mark.parametrize("attention", ["free", "simplex", "classic"])
def test_training_under_autocast_reaches_every_parameter(attention):
    network = small_network(attention=attention, intra_heads=4).float().train()
    x, present = padded_runs()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        logits = network._label_runs(x.float(), present)
    logits.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize("attention", ["free", "simplex", "classic"])
@pytest.mark.parametrize(("dropout", "attention_dropout"), [(0, 0), (0.2, 0), (0, 0.2)])
def test_each_dropout_acts_in_training(attention, dropout, attention_dropout):
    network = small_network(attention=attention, dropout=dropout, attention_dropout=attention_dropout)
    runs = padded_runs()
    assert torch.equal(network._label_runs(*runs), network.train()._label_runs(*runs)) == (
        dropout == attention_dropout == 0
    )


def test_runs_of_padding_alone_give_zeros():
    x, present = padded_runs()
    assert not small_network().train()._label_runs(x, torch.zeros_like(present)).any()


def test_uneven_groups_are_consecutive_means_of_near_equal_size():
    network, seen = small_network(pooled_tokens=5, context=0), {}
    network.intra.register_forward_hook(lambda module, inputs, output: seen.update(tokens=output))
    network.classifier[0].register_forward_pre_hook(lambda module, inputs: seen.update(pooled=inputs[0]))
    network._label_runs(*padded_runs(0))
    groups = seen["tokens"].split([3, 2, 3, 2, 2], dim=1)
    assert_close(seen["pooled"], torch.cat([group.mean(1) for group in groups], dim=1))


@pytest.mark.parametrize("identical", [True, False])
def test_identical_layers_are_copies_that_share_nothing(identical):
    first, second = (layer.widen.weight for layer in small_network(identical_layers=identical).intra.layers)
    assert torch.equal(first, second) == identical
    assert first.data_ptr() != second.data_ptr()


def test_bad_shapes_are_refused():
    with pytest.raises(InputError, match="only 12 tokens"):
        small_network(pooled_tokens=13)
    with pytest.raises(InputError, match="input_shape"):
        SPDTransNet._on_features((3, 4, 7), 4, SPDTransNetSettings(**SMALL))
    network, (x, present) = small_network(), padded_runs()
    for bad in (x.transpose(2, 3), x[:, :4], x[0]):
        with pytest.raises(InputError, match="x has shape"):
            network._label_runs(bad, present)
    with pytest.raises(InputError, match="present is"):
        network._label_runs(x, present.long())
