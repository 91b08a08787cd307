import pytest
import torch
from torch.testing import assert_close

from spdnet import InputError
from spdnet.nn import TriangularLinear


def test_sizes_are_matrix_sides():
    torch.manual_seed(0)
    layer = TriangularLinear(3, 5, dtype=torch.float64)
    tokens = torch.randn(2, 4, 6, dtype=torch.float64)
    expected = tokens @ layer.weight.T + layer.bias
    assert expected.shape == (2, 4, 15)
    for function in (layer, torch.vmap(layer), torch.compile(layer, fullgraph=True, backend="aot_eager")):
        assert_close(function(tokens), expected)


def test_bad_sizes_are_refused():
    with pytest.raises(InputError, match="m is 0"):
        TriangularLinear(0, 3)
    with pytest.raises(InputError, match="tokens have 6 entries"):
        TriangularLinear(3, 5)(torch.eye(3))
