"""Whole processes on simulated nights: scoring one, and training on a corpus the size of MASS SS3."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import edfio
import numpy as np

from spdnet.datasets.simulate._sleep import simulate_sleep_corpus

CHANNELS = [f"EEG {name}" for name in ("F3", "F4", "C3", "C4", "T3", "T4", "O1", "O2")]
NIGHTS = (6, 62)
ONE_PASS = ["--set", "max_passes=1", "--set", "members=1"]


def measure(*arguments, cache):
    """Seconds and peak gigabytes of one spdnet command."""
    start = perf_counter()
    command = [sys.executable, "-m", "spdnet", *map(str, arguments)]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"SPDNET_CACHE": str(cache)}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(command)}")
    return perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def write_corpus(folder, night, count):
    """Nights that differ, cheaply: copies of one, each with noise of its own, lest they be refused as one."""
    folder.mkdir()
    hypnogram = night.with_name("SC4001EC-Hypnogram.edf")
    for number in range(count):
        edf, rng = edfio.read_edf(night, lazy_load_data=False), np.random.default_rng(number)
        for signal in edf.signals:
            size = int(signal.digital[:100_000].std() / 2) + 1
            noise = rng.integers(-size, size + 1, len(signal.digital), dtype=np.int32)
            signal.digital[:] = np.clip(signal.digital + noise, signal.digital_min, signal.digital_max)
        edf.write(folder / f"SC4{number:02}1E0-PSG.edf")
        shutil.copy(hypnogram, folder / f"SC4{number:02}1EC-Hypnogram.edf")
    return folder


def main(folder):
    night = (
        simulate_sleep_corpus(folder / "night", subjects=1, hours=8, channels=CHANNELS, sfreq=256)
        / "SC4001E0-PSG.edf"
    )
    train = ["--task", "sleep", "--model", "spdtransnet"]
    print("| Command, on 8-hour nights of 8 channels at 256 Hz | Seconds | Peak GB |\n|---|--:|--:|")
    measure("train", night.parent, *train, "--out", folder / "model", *ONE_PASS[:2], cache=folder / "warm-up")
    seconds, peak = measure(
        "predict", folder / "model", night, "--out", folder / "night.csv", cache=folder / "unused"
    )
    print(f"| `predict`, default model | {seconds:.1f} | {peak:.2f} |", flush=True)
    for count in NIGHTS:
        corpus = write_corpus(folder / f"corpus-{count}", night, count)
        seconds, peak = measure(
            "train", corpus, *train, "--out", corpus / "model", *ONE_PASS, cache=corpus / "cache"
        )
        print(
            f"| `train` on {count} nights: features and one pass | {seconds:.0f} | {peak:.2f} |", flush=True
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
