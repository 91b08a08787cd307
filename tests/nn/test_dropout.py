import pytest
import torch
from torch.testing import assert_close

from spdnet.nn._dropout import Dropout


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.5, 0.9])
def test_entries_drop_independently_and_the_mean_is_kept(rate):
    torch.manual_seed(0)
    output = Dropout(rate)(torch.ones(100_001, 5))
    assert_close(output.unique(), torch.tensor([0, 1 / (1 - rate)]))
    assert_close((output == 0).float().mean(0), torch.full((5,), rate), atol=0.006, rtol=0)
    assert_close(output.T.corrcoef(), torch.eye(5), atol=0.02, rtol=0)


def test_one_seed_gives_one_mask():
    outputs = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        outputs.append(Dropout(0.5)(torch.ones(99)))
    assert torch.equal(outputs[0], outputs[1])
    assert not torch.equal(outputs[0], outputs[2])
