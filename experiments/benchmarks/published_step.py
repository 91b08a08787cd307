"""Peak memory of one optimiser step of each published sleep model, at its published batch size.

Each is a whole process on short simulated nights, with features and a validation. Give labels to run some.
"""

import sys
import tempfile
from pathlib import Path

from scale import measure

from spdnet.datasets.simulate._sleep import simulate_sleep_corpus
from spdnet.evaluation._experiment import load_experiment

EXPERIMENT = Path(__file__).parents[1] / "sleep-mass-ss3.yaml"
ONE_STEP = {"max_passes": 1, "pass_steps": 1, "validations_per_pass": 1, "pretraining": "null", "members": 1}
LIMIT_GB = 10.0


def main(labels):
    print("| Model, on 8 channels at 256 Hz | Batch | Seconds | Peak GB |\n|---|--:|--:|--:|")
    peaks = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        data = simulate_sleep_corpus(folder / "data", corpus="mass-ss3", subjects=8, hours=0.3)
        for label, recipe in load_experiment(EXPERIMENT, data, labels, None).models.items():
            settings = [f"--set=training.{key}={value}" for key, value in ONE_STEP.items()]
            if picks := getattr(recipe.features, "picks", None):
                settings.append(f"--set=picks={list(picks)}")
            command = ["train", data, "--task", "sleep", "--model", recipe.name, "--out", folder / label]
            seconds, peak = measure(*command, *settings, cache=folder / "cache")
            print(f"| `{label}` | {recipe.training.batch_size} | {seconds:.0f} | {peak:.1f} |", flush=True)
            peaks.append(peak)
    if max(peaks) >= LIMIT_GB:
        sys.exit(f"Over the limit of {LIMIT_GB:g} GB.")


if __name__ == "__main__":
    main(sys.argv[1:])
