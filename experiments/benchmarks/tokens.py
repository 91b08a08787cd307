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


def timed(function, *arguments):
    start = perf_counter()
    result = function(*arguments)
    return perf_counter() - start, result


def main():
    signal = simulate(hours=1)
    ours = min(timed(covariance_tokens, signal, SFREQ)[0] for _ in range(5))
    composition(signal[:, : 30 * SFREQ])
    theirs, expected = timed(composition, signal)
    difference = np.abs(covariance_tokens(signal, SFREQ) - expected).max()
    print(f"One simulated hour, {CHANNELS} channels at {SFREQ} Hz; largest difference {difference:.1e}")
    print(
        f"covariance_tokens {ours:.3f} s, SciPy + pyRiemann {theirs:.1f} s: {theirs / ours:.0f}x", flush=True
    )
    subprocess.run([sys.executable, __file__, "night"], check=True)


def night():
    seconds, _ = timed(covariance_tokens, simulate(hours=8), SFREQ)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"Eight hours: {seconds:.1f} s, peak of the whole process {peak / 1e9:.2f} GB, signal included")


if __name__ == "__main__":
    night() if sys.argv[1:] == ["night"] else main()
