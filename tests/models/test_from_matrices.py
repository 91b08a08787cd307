"""Networks that are given ready-made matrices."""

import copy
import pickle

import numpy as np
import pytest
import torch
from safetensors.torch import load, save
from scipy.linalg import fractional_matrix_power
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from spdnet import InputError
from spdnet.models import Green, MAtt, SPDNet, SPDTransNet, SPDTransNetPlain, TensorCSPNet

N = 6
every_network = pytest.mark.parametrize(
    ("kind", "leading"),
    [
        (SPDNet, ()),
        (SPDNet, (2,)),
        (SPDTransNet, ()),
        (SPDTransNet, (2, 3)),
        (SPDTransNetPlain, (2, 3)),
        (Green, (2,)),
        (MAtt, (3,)),
        (TensorCSPNet, (2, 3)),
    ],
)


def build(kind, leading, seed=0, **settings):
    torch.manual_seed(seed)
    return kind.from_matrices((*leading, N, N), 2, **settings)


def examples(count, leading, seed, times=40):
    """Covariances in which the class is the sign of the correlation between the first two channels."""
    x = torch.randn(count, *leading, N, times, generator=torch.Generator().manual_seed(seed))
    labels = torch.arange(count) % 2
    x[labels == 0, ..., 1, :] += 3 * x[labels == 0, ..., 0, :]
    x[labels == 1, ..., 1, :] -= 3 * x[labels == 1, ..., 0, :]
    return x @ x.mT / times, labels


def in_square_volts(count, leading, seed):
    matrices, labels = examples(count, leading, seed)
    return 1e-10 * matrices, labels


def rounded_singular_correlations(count, leading, seed):
    matrices, labels = examples(count, leading, seed, times=N - 1)
    deviations = matrices.diagonal(dim1=-2, dim2=-1).sqrt()
    correlations = (matrices / deviations[..., None] / deviations[..., None, :]).round(decimals=4)
    assert torch.linalg.eigvalsh(correlations).min() < -1e-5
    return correlations, labels


@every_network
@pytest.mark.parametrize("source", [in_square_volts, rounded_singular_correlations])
def test_it_learns_and_is_saved(kind, leading, source):
    network, (x, labels), (new, new_labels) = (
        build(kind, leading),
        source(64, leading, 0),
        source(32, leading, 1),
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=5e-3)
    for rows in torch.arange(64).repeat(12).split(16):
        optimiser.zero_grad()
        cross_entropy(network(x[rows]), labels[rows]).backward()
        optimiser.step()
    logits = network.eval()(new)
    assert (logits.argmax(dim=1) == new_labels).float().mean() > 0.85
    assert_close(network(new[:1]), logits[:1], rtol=1e-3, atol=1e-3)
    assert_close(network(new.double().numpy()), logits)
    assert network(new[:0]).shape == (0, 2)

    fresh = build(kind, leading, seed=1).eval()
    fresh.load_state_dict(load(save(network.state_dict())))
    for other in fresh, copy.deepcopy(network), pickle.loads(pickle.dumps(network)):
        assert torch.equal(other(new), logits)
    for dtype in torch.float16, torch.float64:
        assert_close(copy.deepcopy(network).to(dtype)(new), logits.to(dtype), rtol=0.05, atol=0.05)


def test_the_front_against_its_formula():
    x = examples(10, (), 0)[0].double().numpy()
    deviations = np.sqrt(x.mean(axis=0).diagonal())
    scaled = x / np.outer(deviations, deviations)
    sizes = np.trace(scaled, axis1=1, axis2=2)[:, None, None] / N
    reference = ((scaled / sizes).mean(axis=0) + 1e-3 * np.eye(N)) * np.exp(np.log(sizes).mean())
    whitener = fractional_matrix_power(reference, -0.5)
    whitened = whitener @ scaled @ whitener
    expected = 0.7 * whitened + 0.3 * np.trace(whitened, axis1=1, axis2=2)[:, None, None] / N * np.eye(N)
    assert_close(build(SPDNet, (), shrinkage=0.3).double().front(x)[:, 0], torch.tensor(expected))


@every_network
@pytest.mark.parametrize("unit", [1e-13, 1e6, torch.logspace(-12, -4, N)], ids=["tiny", "huge", "mixed"])
def test_the_unit_changes_nothing(kind, leading, unit):
    x, units = examples(8, leading, 0)[0], unit * torch.ones(N)
    found = build(kind, leading).front(x * units * units[:, None])
    assert_close(found, build(kind, leading).front(x), rtol=1e-3, atol=1e-3)


@every_network
def test_groups_centre_each_subject_and_adapt_does_it_once_for_all(kind, leading):
    network, x, groups = build(kind, leading), examples(16, leading, 0)[0], torch.arange(16) // 8
    network(x, groups)
    louder = torch.cat([x[:8], 50 * x[8:]])
    together = network.eval()(louder, groups + 2)
    assert_close(together, network(x, groups + 4), rtol=1e-3, atol=1e-3)
    if kind is not MAtt:  # It divides each matrix by its trace.
        assert not torch.allclose(network(louder), network(x), rtol=1e-3, atol=1e-3)
    network.adapt(louder, groups + 2)
    assert_close(network(louder[-1:], 3), together[-1:], rtol=1e-3, atol=1e-3)


@every_network
@pytest.mark.parametrize("fault", ["average reference", "dead channel", "zero matrix", "one example"])
def test_faulty_matrices_give_finite_gradients(kind, leading, fault):
    x, labels = in_square_volts(1 if fault == "one example" else 6, leading, 0)
    if fault == "average reference":
        x = (torch.eye(N) - 1 / N) @ x @ (torch.eye(N) - 1 / N)
    if fault == "dead channel":
        x[..., 2, :] = x[..., 2] = 0
    if fault == "zero matrix":
        x[0] = 0
    network = build(kind, leading)
    cross_entropy(network(x.requires_grad_()), labels).backward()
    assert all(each.grad.isfinite().all() for each in (x, *network.parameters()))


def train_one_pass(network, x, groups, batch_size):
    for rows in torch.randperm(len(x)).split(batch_size):
        network(x[rows], groups[rows])


@every_network
@pytest.mark.parametrize("source", [in_square_volts, rounded_singular_correlations])
def test_groups_of_one_matrix_each_are_warned_of_in_the_second_pass(kind, leading, source):
    network, x, groups = build(kind, leading), source(24, leading, 0)[0], torch.arange(24)
    train_one_pass(network, x, groups, 7)
    with pytest.warns(UserWarning, match="only one example.*Leave groups out"):
        train_one_pass(network, x, groups, 24)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", [in_square_volts, rounded_singular_correlations])
def test_subjects_who_bring_one_new_matrix_to_each_batch_are_not_warned_of(source):
    network = build(SPDNet, ())
    for batch in source(36, (), 0)[0].split(12):
        network(batch, torch.arange(12))


def test_a_matrix_of_zeros_changes_no_other():
    x = examples(8, (), 0)[0]
    with_zeros = build(SPDTransNet, ()).front(torch.cat([x, torch.zeros(1, N, N)]))
    assert_close(with_zeros[:8], build(SPDTransNet, ()).front(x))
    assert not with_zeros[8].any()


@pytest.mark.parametrize("leading", [(), (2, 3)])
def test_an_example_in_context_is_labelled_as_in_its_sequence(leading):
    network = build(SPDTransNet, leading, context=1)
    sequences = examples(12, leading, 0)[0].unflatten(0, (4, 3))
    network(sequences)
    assert_close(network.eval().label_sequence(sequences)[:, 1], network(sequences))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
def test_it_exports_with_a_dynamic_batch():
    network, x = build(SPDTransNet, (2, 3)), examples(6, (2, 3), 0)[0]
    network(x)
    exported = torch.export.export(network.eval(), (x[:3],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(exported.module()(x), network(x))


def test_refusals():
    for shape in N, (N,), (N, 5), (0, N, N), (2, 3, N, N):
        with pytest.raises(InputError, match=r"one example, without the batch: \(n, n\) or \(bands, n, n\)"):
            SPDNet.from_matrices(shape, 2)
    for setting in {"shrinkage": 1}, {"features": {}}:
        with pytest.raises(InputError, match=next(iter(setting))):
            build(SPDNet, (), **setting)
    network, x = build(SPDNet, (2,)), examples(4, (2,), 0)[0]
    with pytest.raises(InputError, match=r"shape \(2, 6, 6\) for each example"):
        network(x[:, 0])
    with pytest.raises(InputError, match="only real numbers"):
        network(x + 0j)
    x[3, 1, 0, 0] = -1
    with pytest.raises(InputError, match=r"x\[3, 1\] is not positive definite.*nearest_spd"):
        network(x)


@pytest.mark.parametrize(("kind", "setting"), [(Green, "wavelets"), (MAtt, "windows")])
def test_a_setting_of_the_layers_on_the_signal_is_refused(kind, setting):
    with pytest.raises(InputError, match=f"{setting} has no effect on ready-made matrices"):
        build(kind, (2,), **{setting: 2})
