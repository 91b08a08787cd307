import pytest
import torch
from torch.testing import assert_close

from spdnet.geometry import covariance
from spdnet.models._registry import model_spec
from spdnet.models._spec import Problem
from spdnet.models.spd._spdnet import SPDNet, SPDNetSettings
from spdnet.nn import LogEig, ReEig
from spdnet.training._recipe import Recipe


@pytest.mark.parametrize("family", ["sleep", "trials"])
@pytest.mark.parametrize("channels", [1, 3, 18])
def test_presets_learn_from_volts_under_plain_adamw(family, channels):
    torch.manual_seed(0)
    recipe = Recipe.resolve("spdnet", family, {})
    assert not recipe.training.standardise
    labels, x = torch.arange(80) % 2, 1e-5 * torch.randn(80, 1, 2, channels, 100)
    x[labels == 1, :, 1, : (channels + 1) // 2] *= 1.6
    matrices, present = covariance(x), torch.ones(40, 1, dtype=torch.bool)
    network = model_spec("spdnet").build(Problem((2, channels, channels), ("a", "b"), 100.0), recipe.model)
    optimiser = torch.optim.AdamW(network.parameters(), lr=0.05)
    for _ in range(25):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(
            network._label_runs(matrices[:40], present)[:, 0], labels[:40]
        ).backward()
        optimiser.step()
    assert (
        network.eval()._label_runs(matrices[40:], present)[:, 0].argmax(-1) == labels[40:]
    ).float().mean() > 0.9


def test_the_last_block_ends_in_reeig_and_logeig():
    torch.manual_seed(0)
    network = SPDNet._on_features((2, 5, 5), 3, SPDNetSettings(sides=(9, 3), floor=0.5, dropout=0))
    matrices = covariance(torch.randn(7, 2, 5, 9), "empirical")
    tokens = LogEig()(ReEig(0.5)(network.blocks(matrices)))
    assert tokens.shape == (7, 2, 6)
    assert_close(network(matrices), network.classifier(tokens.flatten(1)))
