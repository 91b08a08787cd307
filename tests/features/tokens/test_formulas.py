"""Each recipe of tokens against its formula in docs/method.md, written with NumPy, SciPy and pyRiemann."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.geometry.base import expm, invsqrtm, logm, sqrtm
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from scipy.linalg import block_diag
from scipy.signal import butter, detrend, periodogram, sosfilt
from scipy.signal.windows import tukey
from scipy.stats import gmean, zscore

from spdnet.features._base import Signal
from spdnet.features.tokens import _sleep_variations
from spdnet.features.tokens._augmented import AugmentedTokens
from spdnet.features.tokens._online import OnlineTokens
from spdnet.features.tokens._sleep import SleepTokens
from spdnet.features.tokens._trial import TrialTokens
from spdnet.io import read_recording

SFREQ, BETA = 128, 1.01


def trials_signal(trials=12, seconds=2, channels=3):
    """Mixed channels whose loudness and offset differ from trial to trial, with one blink."""
    random = np.random.default_rng(0)
    sources = random.standard_normal((trials, channels, seconds * SFREQ))
    sources = sources * np.exp(0.7 * random.standard_normal((trials, channels, 1))) + 0.1 * sources.cumsum(-1)
    sources[3, 0] += 20 * np.hanning(seconds * SFREQ)
    mixing = np.eye(channels) + 0.3 * random.standard_normal((channels, channels))
    data = 1e-5 * mixing @ np.hstack(list(sources)) + 1e-4
    return Signal(data, SFREQ, seconds * np.arange(trials, dtype=float), seconds)


def windows_of(data, band, sfreq, examples, seconds):
    """(examples, windows, channels, samples)"""
    if band is not None:
        data = sosfilt(butter(4, band, "bandpass", fs=sfreq, output="sos"), data)
    return data.reshape(len(data), examples, -1, round(seconds * sfreq)).transpose(1, 2, 0, 3)


def scatter(samples):
    centred = samples - samples.mean(axis=-1, keepdims=True)
    return centred @ centred.mT / samples.shape[-1]


def diagonal(matrices):
    return matrices.diagonal(axis1=-2, axis2=-1)


def size(matrices):
    return diagonal(matrices).mean(axis=-1)[..., None, None]


def oas(matrices, samples):
    n, squares = matrices.shape[-1], (matrices**2).mean(axis=(-2, -1), keepdims=True)
    share = (squares + size(matrices) ** 2) / ((samples + 1) * (squares - size(matrices) ** 2 / n))
    share = np.minimum(share, 1)
    return (1 - share) * matrices + share * size(matrices) * np.eye(n)


def riemannian_mean(matrices):
    return mean_riemann(matrices.reshape(-1, *matrices.shape[-2:]), maxiter=500)


def whiten(matrices, reference):
    return invsqrtm(reference) @ matrices @ invsqrtm(reference)


def blocks(top_left, columns, bottom_right):
    leading = top_left.shape[:-2]
    columns = np.broadcast_to(columns, (*leading, *columns.shape[-2:]))
    bottom_right = np.broadcast_to(bottom_right, (*leading, *bottom_right.shape[-2:]))
    return np.block([[top_left, columns], [columns.mT, bottom_right]])


def augment(matrices, columns):
    return blocks(matrices + columns @ columns.mT, columns, np.eye(columns.shape[-1]))


def tokens_of(bands):
    """From a list of (examples, windows, m, m) to (examples, bands, windows, d)."""
    rows, columns = np.triu_indices(bands[0].shape[-1])
    return np.stack(bands, axis=1)[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


@pytest.mark.parametrize("order", ["mixed", "naive", "inverse"])
def test_augmented_tokens(order):
    signal, alpha, expected = trials_signal(), 30.0, []
    for band in None, (0.5, 4), (4, 8), (8, 12), (12, 22), (22, 30), (30, 45):
        windows = windows_of(zscore(signal.data, axis=1), band, SFREQ, 12, 1)
        X = oas(scatter(windows), SFREQ)
        A = alpha * periodogram(windows, SFREQ)[1].mean(axis=-1, keepdims=True)
        if order == "mixed":
            matrices = BETA * whiten(augment(X, A), augment(riemannian_mean(X), A.mean(axis=(0, 1))))
        elif order == "naive":
            matrices = BETA * whiten(augment(X, A), riemannian_mean(augment(X, A)))
        else:
            matrices = augment(BETA * whiten(X, riemannian_mean(X)), A)
        expected.append(logm(matrices))
    (found,) = AugmentedTokens(order=order, alpha=alpha, relative_floor=0).extract([signal])
    assert_allclose(found, tokens_of(expected), atol=1e-4)


def normalised_mean(matrices):
    n = matrices.shape[-1]
    matrices = matrices.reshape(-1, n, n)
    return ((matrices / size(matrices)).mean(axis=0) + 0.001 * np.eye(n)) * gmean(size(matrices).ravel())


def waveform(trials):
    """(trials, windows, channels, steps)"""
    steps = trials.reshape(12, 3, 64, -1).mean(axis=-1)
    deviations = steps - steps.mean(axis=0)
    offsets = deviations.mean(axis=-1, keepdims=True)
    whitener = invsqrtm(normalised_mean(scatter(deviations)))
    parts = [whitener @ offsets, whitener @ (deviations - offsets)]
    squares = [(part**2).mean(axis=(1, 2), keepdims=True) for part in parts]
    assert all(each.min() < 2 < each.max() for each in squares)
    total = sum(part * np.sqrt(np.minimum(1, 2 / each)) for part, each in zip(parts, squares, strict=True))
    return total.reshape(12, 3, 8, 8).transpose(0, 2, 1, 3)


def lines(trials, band, G):
    """(trials, 1, channels, lines)"""
    length = trials.shape[-1]
    tapered = invsqrtm(G) @ detrend(trials) * tukey(length + 2, 0.2)[1:-1]
    spectrum = np.abs(np.fft.rfft(tapered, 2 * length)) ** 2
    hertz, spacing = np.fft.rfftfreq(2 * length, 1 / SFREQ), (band[1] - band[0]) / 8
    centres = band[0] + spacing * (np.arange(8) + 0.5)
    p = spectrum @ np.maximum(0, 1 - np.abs(hertz[:, None] - centres) / spacing)
    A = 2 * np.log(1 + p / gmean(p.mean(axis=1), axis=0))
    return (A - A.mean(axis=0))[:, None]


def test_trial_tokens():
    signal, alpha, n, expected = trials_signal(), 0.5, 3, []
    z = zscore(signal.data, axis=1)
    trials = windows_of(z, None, SFREQ, 12, 2)[:, 0]
    for band in None, (1, 4), (3, 8), (6, 10), (8, 13), (10, 15), (13, 22), (20, 32), (30, 45):
        X = scatter(windows_of(z, band, SFREQ, 12, 0.25)) * 32 / 31
        G = normalised_mean(X)
        W = whiten(X, G)
        B = SFREQ / 2 if band is None else band[1] - band[0]
        share = 0.15 * n / (0.15 * n + max(2 * B * 0.25, 1))
        S = (1 - share) * W + share * size(W) * np.eye(n)
        L = logm(BETA * S) - logm(S).mean(axis=(0, 1))
        A = waveform(trials) if band is None else lines(trials, band, G)
        expected.append(blocks(L, alpha * A, np.zeros((8, 8))))
    (found,) = TrialTokens().extract([signal])
    assert_allclose(found, tokens_of(expected), atol=1e-3)


def test_the_matrices_between_groups_of_channels():
    n, bands = 26, (None, (8, 13), (13, 22))
    signal, logarithms = trials_signal(channels=n), []
    for band in bands:
        trials = windows_of(zscore(signal.data, axis=1), band, SFREQ, 12, 2)
        if band is None:
            S = (np.array([[np.corrcoef(trial)] for (trial,) in trials]) + np.eye(n)) / 2
        else:
            W = whiten(scatter(trials), normalised_mean(scatter(trials)))
            share = 0.15 * n / (0.15 * n + 2 * (band[1] - band[0]) * 2)
            S = (1 - share) * W + share * size(W) * np.eye(n)
        logarithms.append(logm(S) - logm(S).mean(axis=0))
    expected = tokens_of(logarithms).reshape(12, -1)

    (found,) = TrialTokens(bands=bands, between_groups=True).extract([signal])
    (groups_alone,) = TrialTokens(bands=bands).extract([signal])
    assert_allclose(found[:, :6], groups_alone)
    further = found[:, 6:].reshape(12, -1)
    assert_allclose(further[:, : expected.shape[1]], expected, atol=1e-3)
    assert not further[:, expected.shape[1] :].any()


@pytest.mark.parametrize("history", ["past", "none"])
def test_online_tokens(history):
    signal, alpha, expected = trials_signal(), 0.4, []
    data = signal.data - signal.data[:, :1]  # The filters start at rest.
    for band in None, (8, 13), (13, 30):
        windows = windows_of(data, band, SFREQ, 12, 0.25)
        X = oas(scatter(windows), 32)
        V = windows.mean(axis=-1).mT
        V = V - V.mean(axis=-1, keepdims=True)
        matrices, G = [], np.eye(3)
        for k in range(1, 13):
            if history == "past":
                own = riemannian_mean(X[k - 1])
                G = own if k == 1 else geodesic_riemann(G, own, 1 / k)
                A = invsqrtm(oas(scatter(V[:k]).mean(axis=0), 8 * k)) @ (
                    V[k - 1] - V[: k - 1].sum(axis=0) / k
                )
            else:
                G = size(X[k - 1]).mean() * np.eye(3)
                A = invsqrtm(oas(scatter(V[k - 1]), 8)) @ V[k - 1]
            A = A.T[..., None] if band is None else np.zeros((8, 3, 1))
            matrices.append(augment(BETA * whiten(X[k - 1], G), alpha * A))
        expected.append(logm(np.array(matrices)))
    (found,) = OnlineTokens(history=history).extract([signal])
    assert_allclose(found, tokens_of(expected), atol=1e-3)


EDGES = np.array([0.5, 1.2, 2.2, 4, 8, 11.5, 15.5, 22, 30, 45])
EPOCHS = 240  # Two hours, from which on the third column of powers is filled.


@pytest.fixture(scope="module")
def night(sleep_corpus):
    """Our rows of tokens, and the covariances (epochs, bands, windows, 3, 3) by the formula."""
    names = ("Fpz-Cz", "Pz-Oz", "EOG horizontal")
    files = [sleep_corpus / f"SC40{subject}1E0-PSG.edf" for subject in (0, 1)]
    data = np.hstack([read_recording(file, channels=names).get_data() for file in files])
    features = SleepTokens(alpha=0.7)
    (stored,) = features.extract([Signal(data, 100.0, 30.0 * np.arange(EPOCHS), 30.0, channels=names)])
    bands = pairwise(EDGES)
    S = np.stack([scatter(windows_of(zscore(data, axis=1), band, 100, EPOCHS, 2)) for band in bands], axis=1)
    scales, C = scales_and_correlations(S)
    # Correlations also get a ridge of 1e-4, which keeps them definite in single precision.
    return features.reader(stored, 100.0, None), scales * (0.9999 * oas(C, 200) + 0.0001 * np.eye(3))


def scales_and_correlations(matrices):
    deviations = np.sqrt(diagonal(matrices))
    scales = deviations[..., :, None] * deviations[..., None, :]
    return scales, matrices / scales


def whitened_logarithms(X, G):
    scales, C = scales_and_correlations(G)
    return logm(whiten(X / scales[:, None], C[:, None])).clip(-8, 8)


def sleep_tokens(X, G, whitened_by):
    alpha, p = 0.7, np.log(diagonal(X))
    sigma = diagonal(whitened_logarithms(X, G)).mean(axis=2).std(axis=0)
    t = np.clip((sigma.mean() - 0.2) / (0.6 - 0.2), 0, 1)
    assert t > 0.2

    low, high = EDGES[:-1, None, None], EDGES[1:, None, None]
    flattened = p - (np.log(high - low) - 1.8 * np.log(np.sqrt(low * high)))
    first = flattened - flattened[:, EDGES[1:] <= 22].mean(axis=(1, 2), keepdims=True)
    second = p - p.mean(axis=2, keepdims=True)
    q = p.mean(axis=2)
    q = np.maximum(q, np.sort(q, axis=0)[EPOCHS // 50])
    third = t * (p + 0.2 * np.log(np.exp(-q / 0.2).mean(axis=0))[:, None])
    A = np.stack([first, second, third], axis=-1)

    corners = np.array([block_diag(each.mean(), 0, 0) for each in sigma])[:, None]
    R = 2 * (scales_and_correlations(X)[1] - np.eye(3)) + corners
    L = t * whitened_logarithms(X, whitened_by) + np.log(BETA) * np.eye(3)
    return tokens_of(list(blocks(L, alpha * A, R).swapaxes(0, 1)))


def band_means(X):
    return np.array([riemannian_mean(band) for band in X.swapaxes(0, 1)])


def test_sleep_tokens(night):
    rows, X = night
    G = band_means(X)
    assert_allclose(rows[:], sleep_tokens(X, G, G), atol=5e-3)


def test_sleep_tokens_whose_mean_moves_towards_the_epochs_around_them(night, monkeypatch):
    rows, X = night
    monkeypatch.setattr(_sleep_variations, "_OWN_REFERENCE", 0.0)
    monkeypatch.setattr(_sleep_variations, "_NEARBY", 1.0)
    monkeypatch.setattr(_sleep_variations, "_STRETCH_EPOCHS", (20, 20))
    # The only stretch of 20 epochs that holds the first epoch starts with it.
    _, drawn = rows.draw(np.array([0]), np.random.default_rng(0))
    (found,) = rows.varied([(rows.stored[:], rows._variations.unvaried._replace(step=drawn.step))])

    G = band_means(X)
    root = np.sqrt(diagonal(G))[..., None] * sqrtm(scales_and_correlations(G)[1])
    moved = root @ expm(whitened_logarithms(X, G)[:20].mean(axis=(0, 2))) @ root.mT
    assert_allclose(found, sleep_tokens(X, G, moved), atol=5e-3)
    before, after = (whitened_logarithms(X[:20], each).mean(axis=(0, 2)) for each in (G, moved))
    assert np.linalg.norm(after) < 0.2 * np.linalg.norm(before)
