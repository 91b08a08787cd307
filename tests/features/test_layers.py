"""The differentiable features against the runner's, which have other filters and statistics."""

import io

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.optim.swa_utils import AveragedModel, update_bn
from torch.testing import assert_close

from spdnet import InputError, with_groups
from spdnet.features import CovarianceTokens, covariance_tokens
from spdnet.features._base import Signal
from spdnet.features.kinds._covariances import CovarianceFeatures
from spdnet.features.kinds._signal_covariances import SignalCovarianceFeatures
from spdnet.features.kinds._spectrograms import SpectrogramFeatures
from spdnet.features.layers._baselines import BandCovariances, SignalCovariances, Spectrograms
from spdnet.models.spd._token_presets import PUBLISHED_TOKENS

SETTINGS = {
    "default": {},
    "published": PUBLISHED_TOKENS,
    "trials": {"kind": "trial-tokens", "padding": 2.0},
    "naive": {"order": "naive", "statistic": "mean", "steps": 3, "window": 0.33},
    "inverse": {"order": "inverse", "statistic": "range", "estimator": "empirical"},
    "plain": {"whitening": "none", "statistic": "none"},
    "not augmented": {"statistic": "none"},
}
every_kind = pytest.mark.parametrize("kind", SETTINGS)
SFREQ, GROUPS = 250.0, np.arange(20) % 2 * 5


def trials(channels=4, count=20, times=750, seed=0):
    random = np.random.default_rng(seed)
    mixing = np.eye(channels) + 0.3 * random.normal(size=(2, channels, channels))
    sources = random.normal(size=(count, channels, times)) + 0.05 * random.normal(
        size=(count, channels, times)
    ).cumsum(-1)
    return 1e-5 * (mixing[np.arange(count) % 2] @ sources + 3)


def layer_for(x, kind, dtype=torch.float64):
    return CovarianceTokens(*x.shape[1:], SFREQ, **SETTINGS[kind]).to(dtype)


@every_kind
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-4), (torch.float32, 5e-3)])
@pytest.mark.parametrize("training", [True, False])
def test_a_new_layer_gives_the_functions_tokens(kind, dtype, tolerance, training):
    x = trials()
    for examples, groups in (x, None), (x, GROUPS), (x[:1], None):
        found = layer_for(x, kind, dtype).train(training)(torch.tensor(examples, dtype=dtype), groups)
        assert_allclose(
            found, covariance_tokens(examples, SFREQ, groups=groups, **SETTINGS[kind]), atol=tolerance
        )
    assert_allclose(found[0], covariance_tokens(x[0], SFREQ, **SETTINGS[kind]), atol=tolerance)


@pytest.mark.parametrize("kind", ["default", "published", "trials"])
@pytest.mark.parametrize(
    "fault", ["average reference", "dead channel", "flat trial", "loud channel", "30 channels"]
)
@pytest.mark.filterwarnings("ignore:The covariances are nearly singular")
def test_and_so_on_faulty_signals_with_a_finite_gradient(kind, fault):
    x = trials(30 if fault == "30 channels" else 4, 6)
    x -= x.mean(axis=1, keepdims=True) * (fault == "average reference")
    x[:, 1] *= {"dead channel": 0, "loud channel": 1000}.get(fault, 1)
    x[2] = 1e-5 if fault == "flat trial" else x[2]
    assert_allclose(
        layer_for(x, kind)(torch.tensor(x)), covariance_tokens(x, SFREQ, **SETTINGS[kind]), atol=2e-3
    )
    single = torch.tensor(x, dtype=torch.float32, requires_grad=True)
    layer_for(x, kind, torch.float32)(single).sin().sum().backward()
    assert single.grad.isfinite().all()


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_the_layer_keeps_the_covariances_between_groups_as_the_function_does(groups):
    x, settings = trials(26), {"kind": "trial-tokens", "bands": [None, (8, 13)], "between_groups": True}
    x[:, 1] = 0
    signals = torch.tensor(x, requires_grad=True)
    found = CovarianceTokens(*x.shape[1:], SFREQ, **settings).double()(signals, groups)
    assert found.shape[1] > 4
    assert_allclose(found.detach(), covariance_tokens(x, SFREQ, groups=groups, **settings), atol=2e-3)
    found[:, 4:].sin().sum().backward()
    assert signals.grad.isfinite().all()


@pytest.mark.parametrize("kind", ["default", "trials"])
@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.filterwarnings("ignore:A new subject")
def test_the_gradient_is_exact(kind, trained):
    x = 1e5 * torch.tensor(trials(2, 4, 250))
    layer = layer_for(x, kind)
    if trained:
        layer.adapt(x.flip(-1), GROUPS[:4])
    assert torch.autograd.gradcheck(lambda x: layer.eval()(x, GROUPS[:4]), x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("kind", ["default", "trials"])
def test_small_mixed_batches_arrive_at_each_subjects_statistics(kind):
    x = torch.tensor(trials())
    layer, expected = layer_for(x, kind), layer_for(x, kind)(x, GROUPS)
    for _ in range(6):
        for rows in torch.randperm(20, generator=torch.Generator().manual_seed(0)).split(4):
            layer(x[rows], GROUPS[rows])
    assert (layer.eval()(x, GROUPS) - expected).norm() < 0.1 * expected.norm()
    layer.adapt(x[::2], 0)
    assert_close(layer(x[:1], 0), expected[:1])


def test_few_examples_of_a_new_subject_give_a_warning_and_one_is_not_erased():
    x = torch.tensor(trials())
    layer = layer_for(x, "default")
    layer(x)
    layer.eval()(x, 9)
    with pytest.warns(UserWarning, match="fewer than 8"):
        assert_close(layer(x[:1], 9), layer(x[:1]))


def test_a_new_subject_in_several_batches_gives_a_warning():
    x = torch.tensor(trials())
    layer = layer_for(x, "default")
    layer(x)
    layer.eval()(x[:10], 9), layer(x[:10], 9)
    with pytest.warns(UserWarning, match="each batch of their examples apart"):
        layer(x[10:], 9)


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_trained_statistics_survive_probes_averaging_and_update_bn(groups):
    x = torch.tensor(trials())
    layer = layer_for(x, "trials")
    averaged = AveragedModel(layer, use_buffers=True).eval()
    for _ in range(9):
        layer(x, groups)
        averaged.update_parameters(layer)
    first = None if groups is None else 0
    expected, pooled = layer.eval()(x[:1], first), layer(x[:1])
    for gradients in False, True:
        with torch.set_grad_enabled(gradients):
            layer.train()(torch.randn(1, 4, 750), first)
    assert_close(layer.eval()(x[:1], first), expected)
    averaged.module.adapt(30 * x, 9)
    assert_close(averaged(x[:1]), pooled)
    update_bn([x], averaged)
    assert_close(averaged(x[:1], first), expected)


def test_single_precision_says_when_it_cannot_give_the_functions_tokens():
    x = trials()
    x[:, 1] = x[:, 0] + 1e-4 * x[:, 1]
    with pytest.warns(UserWarning, match=r"double\(\)"):
        layer_for(x, "published", torch.float32)(torch.tensor(x, dtype=torch.float32))
    assert_allclose(
        layer_for(x, "published")(torch.tensor(x)), covariance_tokens(x, SFREQ, **PUBLISHED_TOKENS), atol=2e-3
    )


@pytest.mark.parametrize("probe", [torch.randn, torch.zeros])
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_a_shape_probe_leaves_no_trace(probe, gradients, groups):
    x = torch.tensor(trials())
    probed, plain = (layer_for(x, "trials") for _ in range(2))
    with torch.set_grad_enabled(gradients):
        probed(probe(2, *x.shape[1:]), None if groups is None else 0)
    assert_close(probed(x, groups), plain(x, groups))
    assert_close(probed.eval()(x[:3]), plain.eval()(x[:3]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
@pytest.mark.parametrize("kind", ["default", "trials"])
def test_a_trained_layer_exports_with_a_dynamic_batch(kind):
    x = torch.tensor(trials(), dtype=torch.float32)
    layer = CovarianceTokens(4, 750, SFREQ, **SETTINGS[kind] | {"bands": [None, (8, 13)]})
    layer(x)
    exported = torch.export.export(layer.eval(), (x[:3],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(exported, file := io.BytesIO())
    file.seek(0)
    assert_close(torch.export.load(file).module()(x), layer(x))


def test_the_other_fronts_give_the_runners_features():
    (x,) = trials(count=1)
    signal, tensor = Signal(x, SFREQ, np.zeros(1), 3.0), torch.tensor(x[None])
    assert_allclose(
        SignalCovariances(4, 750, SFREQ).double()(tensor),
        SignalCovarianceFeatures().extract([signal])[0],
        atol=1e-4,
    )
    z = (tensor - tensor.mean(-1, keepdim=True)) / tensor.std(-1, correction=0, keepdim=True)
    images = Spectrograms(4, 750, SFREQ, merged_bins=2)._images(z)
    assert_allclose(images, SpectrogramFeatures(merged_bins=2).extract([signal])[0], atol=1e-4)
    apart = Signal(np.hstack(list(trials())), SFREQ, 3.0 * np.arange(20), 3.0, piece=750)
    found = BandCovariances(4, 750, SFREQ).double()(torch.tensor(trials()))
    assert_allclose(found, CovarianceFeatures().extract([apart])[0], atol=1e-4)


def test_raws_and_epochs_give_the_tokens_of_their_good_eeg():
    x, info = trials(5), mne.create_info(list("abcde"), SFREQ, ["eeg", "stim", "eeg", "eeg", "eog"])
    info["bads"] = ["c"]
    with mne.use_log_level("error"):
        raw, epochs = mne.io.RawArray(x[0], info), mne.EpochsArray(x, info)
    assert_allclose(covariance_tokens(raw), covariance_tokens(x[0, [0, 3]], SFREQ))
    assert_allclose(covariance_tokens(epochs), covariance_tokens(torch.tensor(x[:, [0, 3]]), SFREQ))
    with pytest.raises(InputError, match="250 Hz"):
        covariance_tokens(raw, 100)


def test_no_trial_reaches_into_the_next_or_into_another_group():
    x, names = trials(), np.array(["b", "a"])[GROUPS // 5]
    tokens = covariance_tokens(x, SFREQ, groups=names)
    assert_allclose(covariance_tokens(x[::-2], SFREQ)[::-1], tokens[1::2], atol=1e-4)


def test_the_subjects_that_come_with_the_trials_are_used():
    x = trials()
    expected = covariance_tokens(x, SFREQ, groups=GROUPS)
    assert np.abs(expected - covariance_tokens(x, SFREQ)).max() > 0.1
    epochs = mne.EpochsArray(x, mne.create_info(4, SFREQ, "eeg"), verbose="error")
    for signal in x, epochs:
        assert_allclose(covariance_tokens(with_groups(signal, GROUPS), SFREQ), expected)
    assert_allclose(covariance_tokens(with_groups(x, GROUPS)[3], SFREQ), covariance_tokens(x[3], SFREQ))


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: covariance_tokens(trials()), "sfreq"),
        (lambda: covariance_tokens(trials(), SFREQ, groups=[1, 2]), "groups"),
        (lambda: covariance_tokens(trials(), SFREQ, padding=-1), "padding"),
        (lambda: CovarianceTokens(4, 100, SFREQ), "fill a window"),
        (lambda: CovarianceTokens(4, 750, SFREQ, whitening="euclid"), "covariance_tokens"),
        (lambda: CovarianceTokens(4, 750, SFREQ)(torch.ones(2, 750, 4)), "n_chans=4"),
        (lambda: CovarianceTokens(4, 750, SFREQ)(torch.ones(2, 4, 750) * torch.nan), r"x\[0\] contains NaN"),
        (lambda: CovarianceTokens(4, 750, SFREQ)(torch.ones(2, 4, 750), ["a", "b"]), "whole number"),
    ],
)
def test_refusals(call, word):
    with pytest.raises(InputError, match=word):
        call()


@pytest.mark.parametrize("keep_flat", [False, True])
def test_flat_windows_count_towards_the_mean_as_in_the_function(keep_flat):
    signals = np.random.default_rng(0).normal(size=(12, 3, 400))
    signals[:3, :, :100] = 0
    settings = {"keep_flat": keep_flat, "bands": [(8, 13)], "window": 1.0}
    layer = CovarianceTokens(3, 400, 100, **settings).double()
    assert_allclose(layer(torch.from_numpy(signals)), covariance_tokens(signals, 100, **settings), atol=1e-5)
