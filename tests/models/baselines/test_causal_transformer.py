import pytest
import torch
from torch.testing import assert_close

from spdnet import InputError
from spdnet.models.baselines._causal_transformer import (
    CausalEncoder,
    CausalTransformer,
    CausalTransformerSettings,
)
from spdnet.training._recipe import Recipe

SHAPES = [(8,), (3, 5, 6)]


def prepared(shape, **settings):
    torch.manual_seed(0)
    network = CausalTransformer._on_features(shape, 3, CausalTransformerSettings(max_distance=4, **settings))
    return network.eval(), torch.randn(2, 12, *shape), torch.ones(2, 12, dtype=torch.bool)


@pytest.mark.parametrize("shape", SHAPES)
def test_an_example_changes_its_own_and_later_outputs_only(shape):
    network, x, present = prepared(shape)
    changed = x.clone()
    changed[:, 7] += 3
    moved = (network._label_runs(changed, present) != network._label_runs(x, present)).any(dim=-1)
    assert moved.tolist() == [[False] * 7 + [True] * 5] * 2


@pytest.mark.parametrize("shape", SHAPES)
def test_padding_on_either_side_changes_no_output(shape):
    network, x, present = prepared(shape)
    alone = network._label_runs(x[:, 3:9], present[:, 3:9])
    present[:, :3] = present[:, 9:] = False
    x[~present] = torch.nan
    assert_close(network._label_runs(x, present)[:, 3:9], alone)


@pytest.mark.parametrize("across", ["examples", "windows"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_finite_with_padding(dtype, across):
    network, x, present = prepared((3, 5, 6), across=across)
    present[0, :4] = present[1] = False
    exact = network._label_runs(10 * x, present)
    logits = network.to(dtype)._label_runs(10 * x.to(dtype), present)
    logits.sum().backward()
    assert_close(logits.float(), exact, atol=0.05, rtol=0)
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_attention_follows_the_formula():
    torch.manual_seed(0)
    encoder = CausalEncoder(4, layers=1, heads=1, feedforward=3, max_distance=2, dropout=0.0)
    (layer,), steps = encoder.layers, torch.randn(6, 4)
    queries, keys, values = layer.project(steps).chunk(3, dim=1)
    expected = []
    for i in range(6):
        key_offsets, value_offsets = encoder.offsets[:, [min(i - j, 2) for j in range(i + 1)]]
        weights = ((keys[: i + 1] + key_offsets) @ queries[i] / 4**0.5).softmax(dim=0)
        step = steps[i] + layer.merge(weights @ (values[: i + 1] + value_offsets))
        expected.append(encoder.norm(step + layer.feedforward(step)))
    assert_close(encoder(steps[None], torch.ones(1, 6, dtype=torch.bool))[0], torch.stack(expected))


def test_across_windows_the_order_counts_and_other_trials_do_not():
    network, x, present = prepared((3, 5, 6), across="windows")
    logits = network._label_runs(x, present)
    assert_close(network._label_runs(x.flip(1), present).flip(1), logits)
    assert not torch.allclose(network._label_runs(x.flip(3), present), logits, atol=1e-3)
    with pytest.raises(InputError, match="across=examples"):
        prepared((8,), across="windows")


@pytest.mark.parametrize("family", ["sleep", "trials"])
def test_it_differs_from_spdtransnet_in_the_network_alone(family):
    without_start = {"training": {"members": 3, "label_smoothing": 0.1}}
    ours, theirs = (
        Recipe.resolve("causal-transformer", family, {}),
        Recipe.resolve("spdtransnet", family, without_start),
    )
    assert (ours.features, ours.training) == (theirs.features, theirs.training)
