import copy

import pytest
import torch
from torch.testing import assert_close

from spdnet import InputError
from spdnet.nn import EuclideanBatchNorm, adapt


def batches(count, shape=(16, 3)):
    return 2 + torch.randn(count, *shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("shape", "dim"), [((16, 3), -1), ((4, 3, 9), -2)])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_it_is_torchs_batch_norm_in_any_unit(shape, dim, unit):
    ours, theirs = EuclideanBatchNorm(3, dim=dim, momentum=0.3), torch.nn.BatchNorm1d(3)
    with torch.no_grad():
        for layer in ours, theirs:
            layer.weight.copy_(torch.tensor([0.5, 1, 2]))
            layer.bias.copy_(torch.tensor([1.0, 0, -3]))
    for count, x in enumerate(batches(6, shape), start=1):
        theirs.momentum = max(0.3, 1 / count)
        assert_close(ours(unit * x), theirs(x), rtol=1e-4, atol=1e-4)
    assert_close(ours.eval()(unit * x), theirs.eval()(x), rtol=1e-4, atol=1e-4)


def test_a_lone_example_is_normalised_by_the_running_statistics_and_leaves_them():
    layer, (x,) = EuclideanBatchNorm(3), batches(1)
    layer(x)
    evaluated = copy.deepcopy(layer).eval()
    assert_close(layer(x[:1]), evaluated(x[:1]))
    assert_close(layer.state_dict(), evaluated.state_dict())


def test_shape_probes_do_not_reach_the_statistics():
    probed, plain = EuclideanBatchNorm(3), EuclideanBatchNorm(3)
    with torch.no_grad():
        probed(1e-5 * torch.rand(2, 3))
    for x in 1e-5 * batches(10):
        probed(x)
        plain(x)
    probed(torch.rand(2, 3))
    assert_close(probed.eval()(x), plain.eval()(x))


def test_adapt_replaces_the_statistics():
    layer, (x, other) = EuclideanBatchNorm(3), batches(2)
    layer(x)
    adapt(layer, 5 * other)
    assert_close(layer.running_mean, 5 * other.mean(0))
    assert_close(layer.running_variance, 25 * other.var(0))


@pytest.mark.parametrize("count", [7, 1000])
def test_equal_examples_give_the_bias_and_a_modest_gradient(count):
    layer, x = EuclideanBatchNorm(3), torch.tensor([0.1, -71.3, 0]).repeat(count, 1).requires_grad_()
    outputs = layer(x)
    outputs[0].sum().backward()
    assert outputs.abs().max() < 1e-3
    assert x.grad.abs().max() <= 1
    assert layer.eval()(x + 1).abs().max() < 2


@pytest.mark.parametrize("count", [0, 1])
def test_adapt_refuses_too_few_examples_for_a_variance(count):
    with pytest.raises(InputError, match="a variance needs at least 2"):
        adapt(EuclideanBatchNorm(3), torch.randn(count, 3))
