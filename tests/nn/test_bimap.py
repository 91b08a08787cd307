import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from spdnet import InputError
from spdnet.geometry import covariance
from spdnet.nn import BiMap


def loaded(layer, assign=False):
    fresh = BiMap(5, 2, device="meta")
    fresh = fresh if assign else fresh.to_empty(device="cpu")
    fresh.load_state_dict(layer.state_dict(), assign=assign)
    return fresh


JOURNEYS = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda layer: pickle.loads(pickle.dumps(layer)),
    "to": lambda layer: layer.to(torch.float64).to(torch.float32),
    "load": loaded,
    "assign": lambda layer: loaded(layer, assign=True),
}


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
@pytest.mark.parametrize("name", ["Adam", "AdamW", "SGD", "RiemannianAdam", "RiemannianSGD"])
def test_any_optimiser_finds_the_principal_subspace_with_an_orthonormal_matrix(name, journey):
    torch.manual_seed(0)
    layer, matrix = journey(BiMap(5, 2)), torch.diag(torch.tensor([5.0, 4, 1, 1, 1]))
    import geoopt  # after the layer, which silences its deprecation warnings

    assert isinstance(layer.weight, geoopt.ManifoldParameter)
    assert isinstance(layer.weight.manifold, geoopt.Stiefel)
    optimiser = getattr(geoopt.optim if "Riemannian" in name else torch.optim, name)(
        layer.parameters(), lr=0.1
    )
    for _ in range(60):
        optimiser.zero_grad()
        (-layer(matrix).trace()).backward()
        optimiser.step()
    layer = journey(layer)
    assert 8.9 < layer(matrix).trace() < 9.0001
    assert_close(layer(torch.eye(5)), torch.eye(2))
    assert torch.allclose(layer.weight, layer.projection, atol=1e-5) == ("Riemannian" in name)


def test_each_band_has_its_own_congruence():
    torch.manual_seed(0)
    layer, matrices = BiMap(4, 3, n_bands=2), covariance(torch.randn(5, 2, 4, 20))
    assert_close(layer(matrices), torch.einsum("bij,nbik,bkl->nbjl", layer.weight, matrices, layer.weight))
    with pytest.raises(InputError, match=r"\(\.\.\., 2, 4, 4\)"):
        layer(matrices[:, :1])


def test_enlarging_keeps_the_eigenvalues_and_adds_their_mean():
    torch.manual_seed(0)
    layer, matrices = BiMap(3, 5, n_bands=2), covariance(torch.randn(4, 2, 3, 20))
    values = torch.linalg.eigvalsh(matrices)
    expected = torch.cat([values, values.mean(-1, keepdim=True).expand(4, 2, 2)], -1).sort().values
    assert_close(torch.linalg.eigvalsh(layer(matrices)), expected)
    assert_close(layer.projection @ layer(matrices) @ layer.projection.mT, matrices)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
@pytest.mark.parametrize(
    ("name", "decay", "compiled"),
    [("Adam", 1e-4, False), ("Adam", 1e-4, True), ("AdamW", 5.0, False), ("SGD", 5.0, False)],
)
def test_weight_decay_turns_no_filter_over(name, decay, compiled):
    torch.manual_seed(0)
    layer, matrix = BiMap(4, 4), torch.diag(torch.tensor([5.0, 4, 2, 1]))
    optimiser = getattr(torch.optim, name)(layer.parameters(), lr=0.02, weight_decay=decay)
    model = torch.compile(layer, fullgraph=True, backend="aot_eager") if compiled else layer
    for _ in range(300):
        before = layer.projection.detach()
        optimiser.zero_grad()
        (-model(matrix)[0, 0] - model(matrix)[1, 1] / 2).backward()
        optimiser.step()
        assert (layer.projection * before).sum(0).min() > 0.9
    assert layer(matrix)[0, 0] > 4.8


@pytest.mark.parametrize("fault", ["indefinite", "asymmetric", "NaN"])
def test_one_faulty_matrix_in_a_batch_of_large_ones_is_named(fault):
    signals = torch.randn(16, 100, 40)  # They are singular, which is no fault.
    matrices = signals @ signals.mT
    assert BiMap(100, 4)(matrices).isfinite().all()
    place, value = {"indefinite": (7, -50.0), "asymmetric": (8, 1e3), "NaN": (7, torch.nan)}[fault]
    matrices[5, 7, place] = value
    with pytest.raises(InputError, match=r"X\[5\]"):
        BiMap(100, 4)(matrices)
