"""With shared weights, each published network gives the logits of spd_learn's.

Ours are called without their fronts, which spd_learn lacks. Every other difference that a docstring names is
undone by hand where the weights are shared.
"""

import math

import pytest
import torch
from torch.testing import assert_close

from spdnet import InputError, models
from spdnet.geometry import random_spd, unvectorize, vectorize

CHANNELS, CLASSES, TIMES, SFREQ = 5, 3, 120, 64
SIZES = {"n_chans": CHANNELS, "n_outputs": CLASSES}
every_mode = pytest.mark.parametrize("training", [True, False], ids=["train", "eval"])


@pytest.fixture
def peer():
    torch.manual_seed(0)
    return pytest.importorskip("spd_learn.models")


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def build(name, shape=(CHANNELS, TIMES), **settings):
    kind = getattr(models, name)
    return kind._on_features(shape, CLASSES, kind._settings(**settings), SFREQ).double()


def signals(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def for_divisor_n(x, n_samples):
    """The signal whose covariance with the divisor N is that of ``x`` with the divisor N - 1."""
    return x * math.sqrt(n_samples / (n_samples - 1))


def share_batch_norm(ours, theirs, earlier_bias=0.0):
    """With random weights and statistics. Only spd_learn's layer before it may have a bias."""
    for values in ours.weight, ours.bias, ours.running_mean, ours.running_variance:
        values.uniform_(0.5, 1.5)
    theirs.weight.copy_(ours.weight)
    theirs.bias.copy_(ours.bias)
    theirs.running_mean.copy_(ours.running_mean + earlier_bias)
    theirs.running_var.copy_(ours.running_variance)


def test_eegspdnet(peer):
    theirs = peer.EEGSPDNet(**SIZES, n_filters=6, filter_time_length=16).double()
    ours = build("EEGSPDNet", filters=6, kernel=0.25)
    ours.temporal.weight.copy_(theirs.conv.weight)
    for number, bimap in enumerate([ours.first_bimap, *ours.blocks[1::2]]):
        bimap.weight.copy_(theirs.spdnet.get_submodule(f"bimap{number}").weight[0])
    ours.classifier.load_state_dict(theirs.linear.state_dict())
    x = signals(4, CHANNELS, TIMES)
    assert_close(ours(x), theirs(for_divisor_n(x, TIMES - 15)), rtol=0, atol=1e-5)


def test_phase_spdnet(peer):
    theirs = peer.PhaseSPDNet(**SIZES, subspacedim=10, order=4, lag=2).double()
    ours = build("PhaseSPDNet", order=4, lag=2 / SFREQ)
    ours.bimap.weight.copy_(theirs.spdnet.bimap.weight[0])
    ours.classifier.load_state_dict(theirs.spdnet.classifier.state_dict())
    x = signals(4, CHANNELS, TIMES + 2)
    assert_close(ours(x[..., :TIMES]), theirs(for_divisor_n(x, TIMES - 6)), rtol=0, atol=1e-5)


@every_mode
def test_matt(peer, training):
    theirs, ours = peer.MAtt(**SIZES, n_patches=3).double(), build("MAtt", kernel=12 / SFREQ)
    spatial, spatial_norm, temporal, temporal_norm = ours.to_matrices.filters
    spatial.weight.copy_(theirs.spatial_filter.weight[:, 0])
    temporal.weight.copy_(theirs.temporal_feature_extractor.weight[:, :, 0])
    share_batch_norm(spatial_norm, theirs.spatial_batch_norm, theirs.spatial_filter.bias)
    share_batch_norm(temporal_norm, theirs.temporal_batch_norm, theirs.temporal_feature_extractor.bias)
    attention = theirs.manifold_attention
    ours.bimap.weight.copy_(
        torch.cat([attention.k_trans.weight, attention.q_trans.weight, attention.v_trans.weight])
    )
    ours.classifier.load_state_dict(theirs.linear.state_dict())
    log_of_trace = math.log(20) * vectorize(torch.eye(18, dtype=torch.float64)).repeat(3)
    ours.classifier.bias += ours.classifier.weight @ log_of_trace
    x = signals(4, CHANNELS, TIMES)
    assert_close(ours.train(training)(x), theirs.train(training)(x), rtol=0, atol=1e-4)


@every_mode
@pytest.mark.parametrize("has_perceptron", [False, True])
def test_tensor_cspnet(peer, training, has_perceptron):
    theirs = peer.TensorCSPNet(**SIZES, n_patches=2, n_freqs=3, dims=(5, 7, 7, 4), use_mlp=has_perceptron)
    ours = build("TensorCSPNet", (3, 2, 5, 5), side=4, hidden_layers=2 if has_perceptron else 0)
    widening, _, narrowing, _, norm, _ = theirs.double().bimap_block
    for bimap in widening, narrowing:
        bimap.weight.copy_(torch.linalg.qr(bimap.weight).Q)
    ours.blocks[0].weight.copy_(widening.weight[:, :CHANNELS].mT)
    ours.blocks[2].weight.copy_(narrowing.weight)
    norm.n_iter, norm.running_mean = 20, random_spd(4, 1).double()
    ours.blocks[3].running_mean.copy_(norm.running_mean[0])
    kernel = unvectorize(ours.temporal.weight.view(16, 6, -1))
    theirs.temporal_block.weight.copy_(kernel.reshape(theirs.temporal_block.weight.shape))
    theirs.temporal_block.bias.copy_(ours.temporal.bias)
    for their, our in zip(
        theirs.final_layers.parameters(),
        [*ours.hidden.parameters(), *ours.classifier.parameters()],
        strict=True,
    ):
        their.copy_(our)

    # Both give new directions the same eigenvalue if the mean eigenvalue is 1.
    windows = signals(4, 3, 2, CHANNELS, 30)
    windows -= windows.mean(dim=-1, keepdim=True)
    windows /= windows.square().mean(dim=(-2, -1), keepdim=True).sqrt()
    expected = theirs.train(training)(torch.cat(windows.unbind(2), dim=-1))
    assert_close(ours.train(training)(windows @ windows.mT / 30), expected, rtol=0, atol=1e-5)


@every_mode
@pytest.mark.parametrize("sides", [(), (4, 3)])
def test_green(peer, training, sides):
    theirs = peer.Green(
        **SIZES,
        sfreq=SFREQ,
        n_freqs_init=4,
        kernel_width_s=33 / SFREQ,
        conv_stride=3,
        oct_min=1,
        oct_max=4,
        dropout=0,
        hidden_dim=(6,),
        bi_out=sides,
        dtype=torch.float64,
    ).double()
    theirs.conv_layers[0].tt = torch.arange(-16, 17, dtype=torch.float64) / SFREQ
    wavelets = {"wavelets": 4, "highest": 16, "octaves": 3, "kernel": 0.5, "stride": 3 / SFREQ}
    ours = build(
        "Green", **wavelets, initial_shrinkage=1 / (1 + math.exp(3)), sides=sides, hidden=(6,), dropout=0
    )
    for our, their in zip(ours.bimaps, theirs.spd_layers[1:], strict=True):
        our.weight.copy_(their.weight)
    first_norm, hidden, _, second_norm, last = theirs.head
    share_batch_norm(ours.head[0], first_norm)
    share_batch_norm(ours.head[4], second_norm)
    first_norm.eps = second_norm.eps = 1e-6  # Ours is relative to the variances, which are about 0.1.
    ours.head[2].load_state_dict(hidden.state_dict())
    ours.classifier.load_state_dict(last.state_dict())
    x = signals(16, CHANNELS, TIMES)
    assert_close(ours.train(training)(x), theirs.train(training)(x), rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", ["EEGSPDNet", "PhaseSPDNet", "MAtt", "Green"])
def test_the_defaults_fit_a_slow_signal_such_as_fmri(name):
    network = getattr(models, name)(**SIZES, n_times=60, sfreq=0.5)
    assert network(torch.randn(4, CHANNELS, 60)).isfinite().all()


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("PhaseSPDNet", {"lag": 0.5}, "Lower the order or the lag"),
        ("MAtt", {"windows": 61}, "fewer windows"),
        ("TensorCSPNet", {"features": {"windows": 1, "overlap": 0.2}}, "no effect with windows=1"),
    ],
)
def test_settings_that_do_not_fit_are_refused_when_the_network_is_built(name, settings, words):
    with pytest.raises(InputError, match=words):
        getattr(models, name)(**SIZES, n_times=TIMES, sfreq=100, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("Green", {"wavelets": 1, "octaves": 2}, "octaves has no effect with wavelets=1"),
        ("PhaseSPDNet", {"order": 1, "lag": 0.05}, "lag has no effect with order=1"),
    ],
)
def test_a_setting_without_effect_is_refused(name, settings, words):
    with pytest.raises(InputError, match=words):
        getattr(models, name)(4, 2, n_times=200, sfreq=100, **settings)
