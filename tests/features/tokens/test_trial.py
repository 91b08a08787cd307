from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from spdnet.datasets._trials import laid_out, trial_onsets
from spdnet.features._base import Signal
from spdnet.features.kinds._signal import SignalFeatures
from spdnet.features.tokens._layout import TokenLayout, line_centres
from spdnet.geometry import unvectorize
from spdnet.io._channels import mirror_order
from spdnet.training._recipe import Recipe

SFREQ = 128.0
FEW = ("C3", "Cz", "C4", "P3", "P4")
MANY = tuple(f"{row}{place}" for row in ("F", "FC", "C", "CP", "P") for place in (*"123456", "z"))


def noise(channels, trials=24, seconds=2.0):
    random = np.random.default_rng(0)
    mixing = np.eye(channels) + 0.3 * random.normal(size=(channels, channels))
    return 1e-5 * mixing @ random.normal(size=(trials, channels, round(seconds * SFREQ)))


def signal_of(trials, names=()):
    onsets = trial_onsets(len(trials), trials.shape[-1], SFREQ)[0]
    return Signal(laid_out(trials, SFREQ), SFREQ, onsets, trials.shape[-1] / SFREQ, channels=names)


def features_for(trials):
    return Recipe.resolve("spdtransnet", "trials", {}, stored_trials=True).features.within_trial(
        trials.shape[-1] / SFREQ
    )


def tokens(trials, names=()):
    return features_for(trials).extract([signal_of(trials, names)])[0]


def matrices(trials):
    return unvectorize(torch.from_numpy(tokens(trials))).numpy()


def test_no_unit_gain_or_offset_of_a_channel_matters():
    trials = noise(5)
    assert_allclose(tokens(trials * [[1e6], [3], [1], [50], [0.1]] + 1e-3), tokens(trials), atol=2e-3)


@pytest.mark.parametrize("names", [FEW, MANY], ids=["one group", "two groups"])
def test_a_mirror_image_is_what_swapped_channels_give(names):
    trials, order = noise(len(names), trials=8), np.array(mirror_order(names))
    image = features_for(trials).with_channels(tokens(trials, names), order)
    assert_allclose(image, tokens(trials[:, order], names), atol=5e-3)
    assert np.abs(image - tokens(trials, names)).max() > 1


def test_channels_beyond_the_largest_matrix_are_split_there_too(monkeypatch):
    monkeypatch.setattr("spdnet.features.tokens._layout._MOST_CHANNELS_IN_TRIAL", 20)
    trials, order = noise(len(MANY), trials=8), np.array(mirror_order(MANY))
    features, found = features_for(trials), tokens(trials, MANY)
    assert_allclose(features.with_channels(found, order), tokens(trials[:, order], MANY), atol=5e-3)
    views = TokenLayout(found.shape[1:], features.bands, order.tolist(), True).views()
    assert [view.places.shape for view in views["covariances"]] == [(8, 1, 18 * 19 // 2)] * 2


@pytest.mark.parametrize("hertz", [8.57, 12.0, 17.3, 27.0])
def test_a_line_stands_out_at_its_frequency_and_in_its_channel(hertz):
    trials = 1e-5 * np.random.default_rng(0).normal(size=(40, 3, 512))
    trials[::2, 1] += 1e-5 * np.sin(2 * np.pi * hertz * np.arange(512) / SFREQ)
    lines = matrices(trials)[:, 1:, 0, :3, 3:]
    gain = lines[::2].mean(axis=0) - lines[1::2].mean(axis=0)
    band, channel, column = np.unravel_index(gain.argmax(), gain.shape)
    centres = line_centres(features_for(trials).bands[1 + band], 8)
    assert channel == 1
    assert abs(centres[column] - hertz) < centres[1] - centres[0]


def test_the_waveform_of_one_channel_is_its_deviation_from_the_mean_response():
    trials = noise(1, trials=60, seconds=1.0)
    steps = trials[:, 0].reshape(60, 32, 4).mean(axis=-1)
    found = matrices(trials)[:, 0, :, 0, 1:].reshape(60, 32)
    assert np.corrcoef(found.ravel(), (steps - steps.mean(axis=0)).ravel())[0, 1] > 0.999


def test_drift_between_trials_does_not_drown_the_waveform():
    trials = noise(3, seconds=1.0)
    drifting = trials + 1e-3 * np.random.default_rng(1).normal(size=(24, 3, 1))
    clean, found = (matrices(each)[:, 0, :, :3, 3:] for each in (trials, drifting))
    assert np.corrcoef(clean.ravel(), found.ravel())[0, 1] > 0.5


def spoilt(how, channels=5):
    trials = noise(channels)
    match how:
        case "average reference":
            trials -= trials.mean(axis=1, keepdims=True)
        case "dead channel":
            trials[:, 2] = 0
        case "flat trials":
            trials[:3] = 0
        case "loud trial":
            trials[0] *= 1e4
        case "all flat":
            trials[:] = 0
    return trials


@pytest.mark.parametrize(
    "how", ["average reference", "dead channel", "flat trials", "loud trial", "all flat"]
)
@pytest.mark.parametrize("channels", [5, 26])
def test_spoilt_trials_give_moderate_tokens(how, channels):
    assert np.abs(tokens(spoilt(how, channels))).max() < 40


@pytest.mark.parametrize("how", ["flat trials", "loud trial"])
def test_a_few_spoilt_trials_leave_the_rhythms_of_the_others(how):
    clean, found = (matrices(each)[3:, 1:, :, :5, :5] for each in (noise(5), spoilt(how)))
    assert np.corrcoef(clean.ravel(), found.ravel())[0, 1] > 0.7


@pytest.mark.parametrize(
    ("channels", "seconds", "shape"), [(1, 0.5, (9, 2, 45)), (1, 30, (9, 10, 45)), (128, 0.5, (134, 2, 465))]
)
def test_the_size_is_bounded_in_time_and_linear_in_the_channels(channels, seconds, shape):
    found = tokens(noise(channels, trials=4, seconds=seconds))
    assert found.shape[1:] == shape
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("names", "further"),
    [(FEW, []), (MANY, ["covariances", "correlations"])],
    ids=["one group", "two groups"],
)
def test_weights_of_a_view_can_be_moved_to_the_tokens(names, further):
    trials, random = noise(len(names), trials=4), np.random.default_rng(0)
    found = tokens(trials, names)
    views = TokenLayout(found.shape[1:], features_for(trials).bands, mirror_order(names), True).views()
    assert list(views) == ["rhythms", "power", "lines", "waveform", *further]
    for view in (each for groups in views.values() for each in groups):
        weights, moved = random.normal(size=(np.prod(view.shape), 2)), np.zeros((found[0].size, 2))
        moved[view.places] += view.transposed(weights)
        assert_allclose(found.reshape(4, -1) @ moved, view.of(found) @ weights, atol=1e-3)


def test_aligned_signals_are_white_and_keep_each_trials_amplitude():
    trials = noise(4, trials=60)
    trials[::2] *= 2
    signal, features = signal_of(trials), SignalFeatures(z_score="offset", align=True)
    (aligned,) = features.extract([signal])
    assert_allclose(np.corrcoef(np.hstack(aligned)), np.eye(4), atol=0.05)
    assert aligned[::2].std() / aligned[1::2].std() == pytest.approx(2, abs=0.05)
    assert_allclose(features.extract([replace(signal, data=1e6 * signal.data)])[0], aligned, atol=1e-4)
