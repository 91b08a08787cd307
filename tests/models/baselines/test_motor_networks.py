import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from spdnet.models._registry import model_spec
from spdnet.models._spec import Problem
from spdnet.training._recipe import Recipe

NAMES = ("eegnet", "eegnet-ssvep", "shallowconvnet", "cnn-transformer")


def built(name, shape=(8, 960), sfreq=160.0, **settings):
    torch.manual_seed(0)
    recipe = Recipe.resolve(name, "trials", {"model": settings})
    problem = Problem(shape, ("left", "right"), sfreq)
    recipe.check(problem)
    return model_spec(name).build(problem, recipe.model).network


@pytest.mark.parametrize(("variant", "published"), [("light", 195e3), ("base", 400e3), ("medium", 460e3)])
def test_the_variants_have_the_published_sizes(variant, published):
    network = built("cnn-transformer", variant=variant, kernel=129)
    assert sum(weights.numel() for weights in network.parameters()) == pytest.approx(published, rel=0.1)


def test_eegnets_products_equal_its_convolutions():
    network, signal = built("eegnet", filters=24).double(), torch.randn(3, 8, 960, dtype=torch.float64)
    bands = F.conv2d(F.pad(signal[:, None], (31, 32)), network.temporal.weight.view(24, 1, 1, 64))
    bands = F.elu(F.batch_norm(bands, None, None, training=True))
    expected = F.conv2d(bands, network.spatial.weight.view(48, 1, 8, 1), groups=24)
    assert_close(network._filtered(signal), expected[:, :, 0])


def test_eegnet_without_its_activation_is_the_original():
    network = built("eegnet-ssvep", sfreq=64.0, filters=6, depth=2).double()
    signal = torch.randn(3, 8, 960, dtype=torch.float64)
    bands = F.conv2d(F.pad(signal[:, None], (31, 32)), network.temporal.weight.view(6, 1, 1, 64))
    bands = F.batch_norm(bands, None, None, training=True)
    maps = F.conv2d(bands, network.spatial.weight.view(12, 1, 8, 1), groups=6)[:, :, 0]
    second_norm = network.separable[0]
    assert_close(second_norm(network._linearly_filtered(signal)), second_norm(maps), atol=1e-2, rtol=0)
    assert [layer.in_features for layer in network.head] == [12]


def test_shallowconvnets_merged_kernel_equals_two_convolutions():
    network, signal = built("shallowconvnet", sfreq=250.0, kernel=0.1), torch.randn(3, 8, 960)
    bands = F.conv2d(signal[:, None], network.temporal.weight.view(40, 1, 1, 25))
    assert_close(network._filtered(signal), F.conv2d(bands, network.spatial.weight[..., None])[:, :, 0])


def test_the_class_token_alone_equals_torchs_whole_layer():
    (ours,) = built("cnn-transformer").eval().encoder
    theirs = torch.nn.TransformerEncoderLayer(128, 4, 256, 0.0, "gelu", batch_first=True, norm_first=True)
    theirs.self_attn, theirs.linear1, theirs.linear2 = ours.attention, *ours.feedforward[1::2]
    tokens = torch.randn(2, 20, 128)
    assert_close(ours(tokens, slice(1)), theirs(tokens)[:, :1])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("shape", "sfreq"),
    [((1, 2), 64.0), ((2, 3), 1000.0), ((3, 13), 64.0), ((64, 101), 500.0), ((1, 50), 5.0)],
)
def test_a_batch_of_one_trains_at_any_size(name, shape, sfreq):
    logits = built(name, shape, sfreq)(torch.randn(1, *shape))
    assert logits.shape == (1, 2)
    assert logits.isfinite().all()
