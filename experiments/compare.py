"""Compare the models on every corpus, and write the table into docs/comparison.md.

DATA holds the four archives in trials/, eegmmidb, chbmit_excerpts and sleepers; that page describes them.
Each cell and seed is a run in OUT. Finished runs are kept: empty OUT when the code changes.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spdnet.datasets.simulate._evoked import simulate_oddball
from spdnet.evaluation import cross_validate
from spdnet.metrics._intervals import holm, margin, p_value
from spdnet.metrics._scores import chance, roc_auc, score, score_title
from spdnet.report._run import read_run

PAGE = Path(__file__).resolve().parents[1] / "docs" / "comparison.md"
OURS, PLAIN = "spdtransnet", "spdtransnet-plain"
ABLATED, LINEAR = "spdtransnet without attention", "spdtransnet linear start"
VARIANTS = {
    ABLATED: {"attention": "none"},
    # The Transformer's output layer starts at zero, and so a frozen one adds nothing to the linear start.
    LINEAR: {"learning_rates": {"classifier": 0.0}, "max_passes": 1},
}
GAINS = {
    ABLATED: "Gain from attention",
    LINEAR: "Gain from the whole Transformer",
    PLAIN: f"Gain over `{PLAIN}`",
}
SEEDS, LEVEL = (0, 1, 2), 0.05
RIEMANNIAN = ("tangent", "fgmdm", "mdm")
CLASSICAL = (*RIEMANNIAN, "csp", "fbcsp")
SPD_NETWORKS = ("spdnet", "tsmnet", "eegspdnet", "phasespdnet", "matt", "tensorcspnet", "green")
OTHER_NETWORKS = ("causal-transformer", "eegnet", "shallowconvnet", "cnn-transformer")
TRIALS = (*CLASSICAL, "xdawn", *SPD_NETWORKS, *OTHER_NETWORKS)
FOR_EVOKED_RESPONSES = (*CLASSICAL, "xdawn", "spdnet", "tsmnet", "matt", *OTHER_NETWORKS)
ROWS = (*TRIALS, "eegnet-ssvep", "conformer", "conv-lstm", "logistic", "simplecnn")

# These presets keep the slow potentials, which are only noise beside a flicker.
_FLICKER = {"features.band": [4, 30], "training.max_passes": 30}
SSVEP_SETTINGS = dict.fromkeys(["eegnet", "shallowconvnet"], _FLICKER)
SSVEP_SETTINGS["cnn-transformer"] = _FLICKER | {"training.average": 0.0}
# Its authors search the order and the lag for each corpus.
SSVEP_SETTINGS["phasespdnet"] = {"features.resample": 128, "model.order": 12, "model.lag": 0.016}

# The presets are for seconds of EEG below 45 Hz. These let each baseline read all of a quarter second of EMG.
_TWO_BANDS = {"features.bands": [[1, 45], [45, 99]]}
_WHOLE_SIGNAL = {"features.resample": None, "features.band": None}
_SHORT_FILTERS = _WHOLE_SIGNAL | {"model.kernel": 0.025}
EMG_SETTINGS = {
    **dict.fromkeys([*RIEMANNIAN, "fbcsp", "spdnet", "tensorcspnet"], _TWO_BANDS),
    **dict.fromkeys(["tsmnet", "eegspdnet", "matt", "eegnet", "shallowconvnet"], _SHORT_FILTERS),
    "csp": {"features.bands": [None]},
    "phasespdnet": _WHOLE_SIGNAL | {"model.order": 3, "model.lag": 0.005},
    "green": _WHOLE_SIGNAL
    | {"model.wavelets": 4, "model.highest": 80, "model.octaves": 2, "model.cycles": 2}
    | {"model.kernel": 0.05, "model.stride": 0.005},
    "cnn-transformer": _WHOLE_SIGNAL,
    "causal-transformer": {"features.window": 0.065},  # It needs a sequence of windows.
}


@dataclass(frozen=True)
class Corpus:
    path: str | None
    """Within DATA; a simulated corpus has none."""
    baselines: tuple[str, ...]
    options: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    model_settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Further settings, by the name of the model."""
    simpler_forms: tuple[str, ...] = (LINEAR, PLAIN)
    """Of spdtransnet. Each is tested by itself, and not among the baselines."""

    @property
    def models(self):
        return OURS, ABLATED, *self.simpler_forms, *self.baselines


CORPORA = {
    "ssvep": Corpus(
        "trials/ssvep.npz",
        (*TRIALS, "eegnet-ssvep"),
        {"task": "epochs", "folds": 4},
        {"task.unit": "uV"},
        SSVEP_SETTINGS,
    ),
    "arithmetic": Corpus(
        "trials/arithmetic.npz", TRIALS, {"task": "epochs", "folds": 4}, {"task.unit": "uV"}
    ),
    "rhythms": Corpus(
        "eegmmidb", TRIALS, {"task": "motor", "folds": 6, "band": (8, 30)}, {"span": [0.5, 3.5]}
    ),
    "broadband": Corpus("eegmmidb", TRIALS, {"task": "motor", "folds": 6}),
    "seizure": Corpus(
        "chbmit_excerpts",
        (*RIEMANNIAN, "spdnet", "conformer", "conv-lstm"),
        {"task": "seizure", "folds": 5},
    ),
    "quality": Corpus(
        "eegmmidb",
        ("csp", "logistic", "causal-transformer", "eegnet", "shallowconvnet", "simplecnn"),
        {"task": "quality", "folds": 5},
    ),
    "sleep": Corpus(
        "sleepers/manifest.csv",
        (*RIEMANNIAN, "spdnet", "causal-transformer"),
        {"task": "sleep", "folds": 6},
        {"task.sfreq": 100},
        simpler_forms=(PLAIN,),  # Its preset has no linear start.
    ),
    "emg": Corpus(
        "trials/emg.npz",
        (*CLASSICAL, *SPD_NETWORKS, *OTHER_NETWORKS),
        {"task": "epochs", "folds": 3},
        {"task.unit": "uV"},
        EMG_SETTINGS,
    ),
    "fmri": Corpus(
        "trials/fmri.npz",
        (*RIEMANNIAN, "csp", "spdnet", "causal-transformer"),
        {"task": "epochs", "folds": 3},
        # Its windows of a second would hold no samples.
        model_settings={PLAIN: {"features.window": 176.0}},
    ),
    "oddball": Corpus(None, FOR_EVOKED_RESPONSES, {"task": "epochs", "folds": 3}),
}
# Title: the corpus, the score, and a subject that is not counted.
COLUMNS = {
    "SSVEP": ("ssvep", "balanced_accuracy", None),
    "Arithmetic": ("arithmetic", "balanced_accuracy", None),
    "Motor, 8-30 Hz": ("rhythms", "balanced_accuracy", None),
    "Motor, broadband": ("broadband", "balanced_accuracy", None),
    "Seizure": ("seizure", "f1_seizure", None),
    "Quality": ("quality", "balanced_accuracy", None),
    "Sleep": ("sleep", "macro_f1", None),
    "Sleep, five excerpts": ("sleep", "accuracy", "sc4001"),
    "EMG": ("emg", "balanced_accuracy", None),
    "fMRI": ("fmri", "roc_auc", None),
    "P300, simulated": ("oddball", "roc_auc", None),
}


def folder_of(out, corpus, model, seed):
    return out / corpus / model.replace(" ", "-") / str(seed)


def run(data, out, name, model, seed):
    corpus, folder = CORPORA[name], folder_of(out, name, model, seed)
    if not (folder / "metrics.json").exists():
        cross_validate(
            data / corpus.path if corpus.path else out / "oddball.npz",
            models=model.split()[0],
            out=folder,
            seed=seed,
            settings=corpus.settings | corpus.model_settings.get(model, {}) | VARIANTS.get(model, {}),
            verbose=False,
            **corpus.options,
        )
        print(name, model, seed, flush=True)


def scores(folder, metric, uncounted):
    """Pooled, then without each subject in turn; and of always naming the commonest class."""
    found = read_run(folder)
    (model,) = found.models
    subjects = np.array(found.subjects)[found.subject_numbers(model)]
    own, subjects = found.predictions[model].where(subjects != uncounted), subjects[subjects != uncounted]

    def of(part):
        return score(part.labels, part.predicted, found.classes) | roc_auc(part.labels, part.probabilities)

    parts = [own, *(own.where(subjects != subject) for subject in np.unique(subjects))]
    return np.array([of(part)[metric] for part in parts]), chance(own.labels, found.classes)[metric]


def column(out, name, metric, uncounted):
    """The cells of one column, by the title of their row."""
    corpus = CORPORA[name]
    values = {
        model: np.array([scores(folder_of(out, name, model, seed), metric, uncounted)[0] for seed in SEEDS])
        for model in corpus.models
    }
    cells = {row_title(model): f"{each[:, 0].mean():.3f}" for model, each in values.items()}
    cells["Score"] = score_title(metric)
    cells["Chance"] = f"{scores(folder_of(out, name, OURS, 0), metric, uncounted)[1]:.3f}"

    leads = {model: (values[OURS] - values[model]).mean(axis=0) for model in corpus.models[1:]}
    p_values = {model: p_value(lead[0], lead[1:]) for model, lead in leads.items()}
    tested = (ABLATED, *corpus.baselines)
    for model, corrected in zip(tested, holm(np.array([p_values[model] for model in tested])), strict=True):
        if corrected < LEVEL:
            cells[row_title(model)] += " ▼" if leads[model][0] > 0 else " ▲"
    for model in ABLATED, *corpus.simpler_forms:
        gain, half_width = leads[model][0], margin(leads[model][1:], 1 - LEVEL)
        cells[GAINS[model]] = f"{gain:+z.3f} ± {half_width:.3f} (p {p_values[model]:.2g})"
    return cells


def row_title(model):
    variants = {ABLATED: f"`{OURS}` without attention", LINEAR: "Its linear start alone"}
    return variants.get(model, f"`{model}`")


def columns_of(table):
    """The cells of a Markdown table, by the title of their column and then of their row."""
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines()]
    return {title: {line[0]: line[place] for line in lines[2:]} for place, title in enumerate(lines[0])}


def table_of(columns):
    models = map(row_title, (OURS, ABLATED, LINEAR, PLAIN, *ROWS))
    rows = [["Model", *COLUMNS], ["---", *["--:"] * len(COLUMNS)]]
    for title in "Score", *models, "Chance", *GAINS.values():
        rows.append([title, *(columns.get(name, {}).get(title, "") for name in COLUMNS)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def update_page(out, names):
    """Write the columns of the corpora with these ``names``, and keep the others."""
    before, rest = PAGE.read_text(encoding="utf-8").split("<!-- table -->")
    old_table, after = rest.split("<!-- end -->")
    measured = {title: column(out, *each) for title, each in COLUMNS.items() if each[0] in names}
    table = table_of(columns_of(old_table) | measured)
    PAGE.write_text(f"{before}<!-- table -->\n\n{table}\n\n<!-- end -->{after}", encoding="utf-8")
    print(table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time, each on one thread")
    parser.add_argument(
        "--only", nargs="+", choices=CORPORA, default=list(CORPORA), help="measure just these"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if not (options.out / "oddball.npz").exists():
        np.savez(options.out / "oddball.npz", **simulate_oddball())
    os.environ["OMP_NUM_THREADS"] = "1"  # Scores depend a little on the number of threads.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        runs = [
            pool.submit(run, options.data, options.out, name, model, seed)
            for name in options.only
            for model in CORPORA[name].models
            for seed in SEEDS
        ]
        for each in runs:
            each.result()
    update_page(options.out, options.only)


if __name__ == "__main__":
    main()
