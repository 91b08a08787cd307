"""The wavelets, the covariances of coefficients and of delays, and shrinkage, against independent oracles."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import convolve
from torch.testing import assert_close

from spdnet import InputError, nn
from spdnet.geometry import covariance, random_spd


@pytest.fixture
def peer():
    return pytest.importorskip("spd_learn.modules")


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("times", "stride", "padding"), [(21, 1, 0), (100, 1, 10), (203, 3, 0), (90, 40, 2)])
def test_wavelet_coefficients_are_convolutions_with_the_filters(times, stride, padding):
    bank = nn.WaveletFilterBank(50, [4, 11], n_taps=21, stride=stride, padding=padding).double()
    x, filters = noise(2, 3, times), torch.view_as_complex(bank.filters.detach()).numpy()
    padded = np.pad(x.numpy(), ((0, 0), (0, 0), (padding, padding)))
    expected = np.stack([convolve(padded, each[None, None], "valid")[..., ::stride] for each in filters], 1)
    assert_close(torch.view_as_complex(bank(x)), torch.from_numpy(expected))


def test_a_wavelet_has_its_frequency_and_its_width():
    bank = nn.WaveletFilterBank(100, [5], widths=[0.8], n_taps=201)
    with torch.no_grad():
        bank.octave_changes.copy_(torch.tensor([[1.0, -1.0]]))
    taps = torch.view_as_complex(bank.filters)[0]
    assert torch.fft.fft(taps, 1000).abs().argmax() == 100  # 10 Hz
    assert_close(taps[[80, 120]].abs(), taps[[100, 100]].abs() / 2)  # 0.4 s apart


def test_the_cospectrum_of_white_noise_is_its_power_per_octave():
    matrices = nn.Cospectrum()(nn.WaveletFilterBank(100, [10, 30]).double()(noise(40, 1, 2000)))
    density = 2 / 100
    assert_close(
        matrices.mean(0).flatten().float(), density * math.log(2) * torch.tensor([10, 30]), rtol=0.05, atol=0
    )


def test_the_wavelets_and_their_cospectrum_are_spd_learns(peer):
    from spd_learn.functional import real_covariance

    ours = nn.WaveletFilterBank(64, [4, 16], widths=[0.5, 0.25], n_taps=33, stride=3, padding=5).double()
    theirs = peer.WaveletConv(33 / 64, [2.0, 4.0], 64, [-1.0, -2.0], 5, 3, dtype=torch.complex128).double()
    theirs.tt = torch.arange(-16, 17, dtype=torch.float64) / 64
    x = noise(2, 3, 150)
    assert_close(torch.view_as_complex(ours(x)), theirs(x).conj().resolve_conj())
    assert_close(nn.Cospectrum()(ours(x)), real_covariance(theirs(x)))


def test_shrinkage_is_spd_learns_in_each_band(peer):
    ours, X = nn.Shrinkage(0.2, n_bands=2), random_spd(4, (3, 2))
    with torch.no_grad():
        ours.logit[1] = 1.0
    for band, logit in enumerate([math.log(0.2 / 0.8), 1.0]):
        assert_close(ours(X)[:, band], peer.Shrinkage(4, logit)(X[:, band]))


@pytest.mark.parametrize(("order", "lag"), [(1, 1), (2, 1), (4, 3), (3, 10), (3, 11), (3, 29)])
def test_the_delay_covariance_is_that_of_the_copies(order, lag):
    x = noise(3, 60).cumsum(-1) + 1000
    length = 60 - (order - 1) * lag
    copies = np.vstack([x[:, copy * lag :][:, :length].numpy() for copy in range(order)])
    assert_close(nn.DelayCovariance(order, lag)(x), torch.from_numpy(np.cov(copies)))


@pytest.mark.parametrize("place", [0, 2, 50, 99])
def test_the_delay_covariance_of_a_spike_or_a_step_is_semidefinite_in_single_precision(place):
    x = 1e-9 * noise(2, 3, 100).float()
    x[0, :, place] += 1e-3
    x[1, :, place:] += 1e-3
    values = torch.linalg.eigvalsh(nn.DelayCovariance(5, 4)(x).double())
    assert (values[:, 0] > -1e-5 * values[:, -1]).all()


def test_a_floor_in_the_logarithm_is_a_reeig_before_it():
    singular = covariance(noise(5, 4, 3), "empirical")
    assert_close(nn.LogEig(floor=0.01)(singular), nn.LogEig()(nn.ReEig(0.01)(singular)))


def test_weight_decay_cannot_flip_a_bimap_that_is_used_through_its_projection():
    layer = nn.BiMap(3, 2).double()
    filters = layer.projection.detach()
    for _ in range(40):
        assert_close(layer.projection, filters)
        with torch.no_grad():
            layer.weight -= 0.1 * filters


@pytest.mark.parametrize(
    ("layer", "shape", "words"),
    [
        (nn.WaveletFilterBank(100, [10]), (3, 100), "at least 101 samples"),
        (nn.Cospectrum(), (3, 4, 100), "use Covariance"),
        (nn.DelayCovariance(3, 5), (3, 11), "at least 12 samples"),
        (nn.Shrinkage(n_bands=2), (4, 1, 3, 3), r"\(\.\.\., 2, 3, 3\)"),
        (nn.EuclideanBatchNorm(3, dim=-2), (4, 1, 3), "3 features"),
    ],
)
def test_a_wrong_shape_is_refused(layer, shape, words):
    with pytest.raises(InputError, match=words):
        layer(torch.ones(shape))


def test_shrinkage_refuses_a_list_as_the_other_layers_do():
    with pytest.raises(InputError, match="must be a tensor"):
        nn.Shrinkage()([[1.0, 0.0], [0.0, 1.0]])
