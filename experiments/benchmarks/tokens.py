"""Time ``covariance_tokens`` against SciPy + pyRiemann, and measure its memory on a whole night."""

import resource
import subprocess
import sys
from time import perf_counter

import numpy as np

from spdnet.features import covariance_tokens

CHANNELS, SFREQ = 8, 256
BANDS = [None, (0.5, 4), (4, 8), (8, 12), (12, 22), (22, 30), (30, 45)]
ALPHA, BETA = 2.4904, 1.01


def simulate(hours):
    random = np.random.default_rng(0)
    mixing = np.eye(CHANNELS) + 0.3 * random.standard_normal((CHANNELS, CHANNELS))
    signal = random.standard_normal((CHANNELS, int(hours * 3600), SFREQ))
    for epoch in np.split(signal, signal.shape[1] // 30, axis=1):
        epoch[:] = np.tensordot(1e-5 * mixing * random.lognormal(0, 0.4, CHANNELS), epoch, axes=1)
    return signal.reshape(CHANNELS, -1)


def augment(matrices, columns):
    columns = np.concatenate([ALPHA * columns, np.ones_like(columns[..., :1])], axis=-1)
    padding = [(0, 0)] * (matrices.ndim - 2) + [(0, 1), (0, 1)]
    return np.pad(matrices, padding) + columns[..., :, None] * columns[..., None, :]


def composition(signal):
    from pyriemann.geometry.base import invsqrtm, logm
    from pyriemann.geometry.covariance import covariances
    from pyriemann.geometry.mean import mean_riemann
    from pyriemann.geometry.tangentspace import upper
    from scipy.signal import butter, sosfilt
    from scipy.stats import zscore

    signal, tokens = zscore(signal, axis=1), []
    for band in BANDS:
        filtered = sosfilt(butter(4, band, "bandpass", fs=SFREQ, output="sos"), signal) if band else signal
        windows = filtered.reshape(CHANNELS, -1, SFREQ).swapaxes(0, 1)
        matrices = covariances(windows, estimator="oas")
        power = windows.var(axis=-1) / (SFREQ // 2 + 1)
        whitener = invsqrtm(augment(mean_riemann(matrices, tol=1e-6), power.mean(axis=0)))
        tokens.append(upper(logm(BETA * whitener @ augment(matrices, power) @ whitener)))
    return np.stack(tokens)


def spectral(matrices, function):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT


def vectorised(signal):
    from scipy.signal import butter, sosfilt

    signal, tokens = (signal - signal.mean(axis=1, keepdims=True)) / signal.std(axis=1, keepdims=True), []
    rows, columns = np.triu_indices(CHANNELS + 1)
    for band in BANDS:
        filtered = sosfilt(butter(4, band, "bandpass", fs=SFREQ, output="sos"), signal) if band else signal
        windows = filtered.reshape(CHANNELS, -1, SFREQ).swapaxes(0, 1)
        windows = windows - windows.mean(axis=-1, keepdims=True)
        scatter = windows @ windows.mT / SFREQ
        power = np.einsum("wii->wi", scatter)
        square, level = (scatter**2).mean(axis=(1, 2), keepdims=True), power.mean(axis=1)[:, None, None]
        share = ((square + level**2) / ((SFREQ + 1) * (square - level**2 / CHANNELS))).clip(max=1)
        matrices = (1 - share) * scatter + share * level * np.eye(CHANNELS)
        centre, step = matrices.mean(axis=0), np.inf
        while np.linalg.norm(step) > 1e-6:
            root = spectral(centre, np.sqrt)
            step = spectral(np.linalg.inv(root) @ matrices @ np.linalg.inv(root), np.log).mean(axis=0)
            centre = root @ spectral(step, np.exp) @ root
        power = power / (SFREQ // 2 + 1)
        whitener = spectral(augment(centre, power.mean(axis=0)), lambda values: values**-0.5)
        logarithms = spectral(BETA * whitener @ augment(matrices, power) @ whitener, np.log)
        tokens.append(logarithms[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2)))
    return np.stack(tokens)


def timed(function, *arguments):
    start = perf_counter()
    result = function(*arguments)
    return perf_counter() - start, result


def main():
    signal = simulate(hours=1)
    ours = min(timed(covariance_tokens, signal, SFREQ)[0] for _ in range(5))
    tokens = covariance_tokens(signal, SFREQ)
    print(f"One hour of {CHANNELS} channels at {SFREQ} Hz: covariance_tokens takes {ours:.3f} s")
    for name, peer in (("SciPy + pyRiemann", composition), ("Vectorised NumPy", vectorised)):
        peer(signal[:, : 30 * SFREQ])
        theirs, expected = timed(peer, signal)
        difference = np.abs(tokens - expected).max()
        print(f"{name}: {theirs:.1f} s, or {theirs / ours:.1f}x; tokens within {difference:.0e}", flush=True)
    subprocess.run([sys.executable, __file__, "night"], check=True)


def night():
    seconds, _ = timed(covariance_tokens, simulate(hours=8), SFREQ)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"Eight hours: {seconds:.1f} s, peak of the whole process {peak / 1e9:.2f} GB, signal included")


if __name__ == "__main__":
    night() if sys.argv[1:] == ["night"] else main()
