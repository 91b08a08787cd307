"""A model's labels for one recording, and their files."""

from dataclasses import dataclass, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from spdnet._errors import InputError
from spdnet._files import check_place, replacing, write_csv, writing
from spdnet.io.hypnograms._reading import Hypnogram
from spdnet.io.hypnograms._scorer import PREDICTION_AUTHOR
from spdnet.io.hypnograms._stages import NO_STAGE, STAGES
from spdnet.io.recordings._reading import open_recording
from spdnet.metrics._scores import decide, score

_COLUMNS = ("onset", "duration", "predicted")
_STAGE_TEXTS = {name: f"Sleep stage {name}" for name in (*STAGES, NO_STAGE)} | {"REM": "Sleep stage R"}


@dataclass(frozen=True, eq=False)
class Labelling:
    """A model's labels for one recording, with their probabilities and a summary.

    ``TrainedModel.predict`` returns one. It has a row for each example, that is, for each epoch of a night,
    trial or segment. Read its ``warnings`` before you rely on the labels, and draw it with
    ``spdnet.report.plot_labelling``. The parameters are also the attributes, and cannot be changed.

    Parameters
    ----------
    onsets
        The time of each example in seconds from the start of the recording, ``(examples,)``. Stored trials
        count as if they lay end to end.
    duration
        The length of an example, in seconds.
    classes
        The names of the classes, in the order of the probabilities.
    probabilities
        The probability of each class, ``(examples, classes)``. A row is NaN where there is no signal.
    summary
        What the task makes of the whole recording, such as sleep statistics or a list of seizures.
    notes
        Sentences on what was assumed or changed, such as that the recording was resampled.
    start
        The date and time at which the recording began, if they are known.
    threshold
        For a task that detects, the probability from which the second class is predicted. With None, the
        likeliest class is predicted.
    warnings
        Those of the notes that are reasons to distrust the labels.
    recording
        The file that was labelled.
    reference
        The stage that a given hypnogram has for each epoch. It is empty if none was given.

    Examples
    --------
    >>> from spdnet.datasets import simulate_sleep_corpus
    >>> from spdnet.evaluation import train
    >>> data = simulate_sleep_corpus("nights", subjects=2, hours=0.25)
    >>> model = train(data, task="sleep", model="mdm", out="model", verbose=False)
    >>> labelling = model.predict(data / "SC4001E0-PSG.edf")
    >>> labelling.probabilities.shape, labelling.onsets[:3].tolist()
    ((30, 5), [0.0, 30.0, 60.0])
    >>> labelling.summary["recording_minutes"]
    15.0
    >>> labelling.save("night.csv")
    """

    onsets: np.ndarray
    duration: float
    classes: tuple[str, ...]
    probabilities: np.ndarray
    summary: dict[str, Any]
    notes: tuple[str, ...]
    start: datetime | None
    threshold: float | None = None
    warnings: tuple[str, ...] = ()
    recording: Path | None = None
    reference: tuple[str, ...] = ()

    @property
    def predicted(self) -> list[str]:
        """The class of each example, or ``?`` where there is no signal."""
        indices = decide(self.probabilities, self.threshold)
        is_blank = np.isnan(self.probabilities[:, 0])
        return [
            NO_STAGE if blank else self.classes[index] for index, blank in zip(indices, is_blank, strict=True)
        ]

    def describe(self) -> list[str]:
        """Put the summary into words, as ``spdnet predict`` prints it.

        Returns
        -------
        list of str
            The name and value of each entry of ``summary``.
        """
        values = dict(self.summary)
        for name, value in values.pop("agreement", {}).items():
            values[f"agreement: {name}"] = value
        return [f"{key.replace('_', ' ') + ' ':<28}{_format_value(value)}" for key, value in values.items()]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the labels to a file.

        Parameters
        ----------
        path
            A name that ends in ``.csv`` gives a table with the columns ``onset``, ``duration``, ``predicted``
            and ``p_CLASS`` for each class. One that ends in ``.edf`` gives EDF+ annotations.

        Raises
        ------
        InputError
            If the name has another ending, or a file is there that is not an earlier prediction.
        """
        path = Path(path)
        check_output(path)
        (self._write_edf if path.suffix.lower() == ".edf" else self._write_csv)(path)

    def _write_csv(self, path: Path) -> None:
        rows = []
        for onset, name, row in zip(
            self.onsets.tolist(), self.predicted, self.probabilities.tolist(), strict=True
        ):
            cells = ["" if np.isnan(probability) else round(probability, 8) for probability in row]
            rows.append([round(onset, 6), self.duration, name, *cells])
        write_csv(path, [*_COLUMNS, *(f"p_{name}" for name in self.classes)], rows)

    def _write_edf(self, path: Path) -> None:
        import edfio

        texts = _STAGE_TEXTS if self.classes == STAGES else {}
        annotations = [
            edfio.EdfAnnotation(onset, self.duration, texts.get(name, name))
            for onset, name in zip(self.onsets.tolist(), self.predicted, strict=True)
        ]
        date = None
        if self.start is not None and 1985 <= self.start.year <= 2084:  # All that EDF can hold.
            date = self.start.date()
        edf = edfio.Edf(
            [],
            annotations=annotations,
            recording=edfio.Recording(startdate=date, equipment_code=PREDICTION_AUTHOR),
            starttime=self.start.time() if self.start else None,
        )
        with replacing(path) as temporary:
            edf.write(temporary)


def with_agreement(labelling: Labelling, hypnogram: Hypnogram, path: Path) -> Labelling:
    """With the hypnogram's stages, and the agreement in its summary. No label changes."""
    places = (labelling.onsets - hypnogram.onset) / labelling.duration
    nearest = np.floor(places + 0.5).astype(int)
    stages = hypnogram.stages
    reference = tuple(stages[place] if 0 <= place < len(stages) else NO_STAGE for place in nearest)
    pairs = [pair for pair in zip(reference, labelling.predicted, strict=True) if NO_STAGE not in pair]
    if not pairs:
        raise InputError(
            f"{path} scores no epoch that the model labels. Check that the files belong together."
        )
    theirs, ours = np.vectorize(STAGES.index)(pairs).T
    notes = [f"{path.name}: {note}" for note in hypnogram.notes]
    shift = abs(places[0] - nearest[0]) * labelling.duration
    if shift >= 0.5:
        notes.append(
            f"The epochs of {path.name} lie {shift:.0f} s off ours; each is compared with the nearest."
        )
    left_out = len(reference) - reference.count(NO_STAGE) - len(pairs)
    if left_out > 0:
        notes.append(f"Scored epochs without a usable signal, left out of the agreement: {left_out}.")
    awake = np.mean(theirs == STAGES.index("W"))
    if awake > 0.5:
        notes.append(f"Wake is {awake:.0%} of the compared epochs, and flatters the accuracy. See macro-F1.")
    summary = labelling.summary | {"agreement": {"epochs": len(pairs), **score(theirs, ours, STAGES)}}
    return replace(labelling, summary=summary, reference=reference, notes=(*labelling.notes, *notes))


def check_output(path: Path) -> None:
    """Refuse a name of another format, and any file that is not an earlier prediction."""
    if path.suffix.lower() not in (".csv", ".edf"):
        raise InputError(f"--out {path} must end in .csv, or in .edf for EDF+ annotations.")
    check_place(path)
    with writing(path):
        if not path.exists() or path.stat().st_size == 0 or is_prediction(path):
            return
    is_edf = path.suffix.lower() == ".edf"
    what = "a recording or someone's scoring" if is_edf else "not an earlier prediction"
    raise InputError(f"{path} is {what}, and would be lost. Choose another --out.")


def is_prediction(path: Path) -> bool:
    """Whether `predict` wrote it."""
    if path.suffix.lower() == ".edf":
        header = open_recording(path).header
        return not header.channels and PREDICTION_AUTHOR in header.equipment
    with path.open("rb") as file:
        return file.readline(100).startswith(",".join([*_COLUMNS, "p_"]).encode())


def _format_value(value: object) -> str:
    if isinstance(value, list):
        return "".join(f"\n  {_format_value(item)}" for item in value) or "none"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_format_value(item)}" for key, item in value.items())
    if value is None:
        return "-"
    if isinstance(value, float) and value < 100:
        return f"{value:.4g}"
    return str(value)
