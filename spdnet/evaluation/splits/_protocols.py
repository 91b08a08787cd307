"""Protocols beyond held-out subjects: with some labelled trials of the tested one, or across corpora."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from spdnet._errors import InputError
from spdnet._notes import Caution, Note, listed, note_text
from spdnet._settings import checked
from spdnet.datasets._records import UNSCORED, Dataset, RunPairs, Selection
from spdnet.evaluation._config import Config
from spdnet.evaluation.splits._compat import released_run_pairs
from spdnet.evaluation.splits._folds import Fold, Split, SplitSettings, make_split, validated_in_blocks
from spdnet.io._bids import plain_label

_WITHIN_FOLDS = 5
_FINE_TUNING_FOLDS = 4
_FINE_TUNING_VALIDATION = 0.2
_CAVEAT = "NOT subject-held-out: each model has seen other labelled trials of the subjects it is scored on."


def protocol_split(dataset: Dataset, settings: SplitSettings, seed: int) -> Split:
    """The split that ``settings.protocol`` names. Only ``subjects`` holds out subjects."""
    if settings.protocol == "subjects":
        return make_split(dataset, settings, seed)
    if dataset.labels_belong_to_subjects():
        raise InputError(
            f"The labels belong to subjects, and split.protocol={settings.protocol} trains on other trials "
            "of each tested subject. A model would only have to recognise the person. "
            "Set split.protocol=subjects."
        )
    random = np.random.default_rng([seed, 1])
    if settings.protocol == "sessions":
        return _by_sessions(dataset, settings.validation, random)
    if dataset.sequential:
        raise InputError(
            f"split.protocol={settings.protocol} is for trials, and these examples are consecutive."
        )
    if settings.protocol == "within":
        return _within(dataset, settings, random)
    if settings.protocol == "runs":
        return _by_runs(dataset, settings, random)
    base = make_split(dataset, settings, seed)
    return (
        _with_calibration(dataset, base, settings.shots)
        if settings.protocol == "calibrated"
        else _with_fine_tuning(dataset, base, random)
    )


def _trials(dataset: Dataset, subject: str, runs: Collection[int] | None = None) -> np.ndarray:
    """``(trials, 3)``: record, row and label, in the order of recording."""
    found = [
        (index, row, label)
        for index, record in enumerate(dataset.records)
        if record.subject == subject and (runs is None or record.run in runs)
        for row, label in enumerate(record.labels)
        if label != UNSCORED
    ]
    return np.array(found, dtype=int).reshape(-1, 3)


def _selections(trials: np.ndarray) -> list[Selection]:
    return [Selection(int(index), trials[trials[:, 0] == index, 1]) for index in np.unique(trials[:, 0])]


def _subjects(dataset: Dataset, part: Sequence[Selection]) -> list[str]:
    return sorted({dataset.records[index].subject for index, _ in part})


def _ranks(trials: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Places in a shuffle that keeps each class together, so that every Nth trial is a stratified sample."""
    return np.lexsort((random.random(len(trials)), trials[:, 2])).argsort()


def _with_validation(trials: np.ndarray, test: np.ndarray, share: float, random: np.random.Generator) -> Fold:
    count = max(round(share * len(trials)), 1)
    held = np.isin(_ranks(trials, random), ((np.arange(count) + 0.5) * len(trials) / count).astype(int))
    return Fold(_selections(trials[~held]), _selections(trials[held]), _selections(test))


def _folds_within(
    dataset: Dataset, subject: str, count: int, share: float, random: np.random.Generator
) -> list[Fold]:
    trials = _trials(dataset, subject)
    if len(trials) < 2 * count:
        raise InputError(f"Subject {subject} has {len(trials)} trials, too few for {count} folds. Add runs.")
    folds = _ranks(trials, random) % count
    return [
        _with_validation(trials[folds != fold], trials[folds == fold], share, random) for fold in range(count)
    ]


def _with_calibration(dataset: Dataset, base: Split, shots: int) -> Split:
    folds = []
    for fold in base.folds:
        train, test = list(fold.train), []
        for subject in _subjects(dataset, fold.test):
            trials = _trials(dataset, subject)
            earlier = np.array(
                [np.sum(trials[:index, 2] == label) for index, label in enumerate(trials[:, 2])]
            )
            if (earlier < shots).all():
                raise InputError(
                    f"split.shots={shots} leaves no trial of subject {subject} to score. Lower it."
                )
            train += _selections(trials[earlier < shots])
            test += _selections(trials[earlier >= shots])
        folds.append(Fold(train, fold.validation, test))
    description = (
        f"{len(folds)} subject folds, calibrated on each test subject's first {shots} trials per class"
    )
    return Split(folds, False, description, (*base.notes, _CAVEAT), basis=base)


def _with_fine_tuning(dataset: Dataset, base: Split, random: np.random.Generator) -> Split:
    adaptations = [
        [
            inner
            for subject in _subjects(dataset, fold.test)
            for inner in _folds_within(dataset, subject, _FINE_TUNING_FOLDS, _FINE_TUNING_VALIDATION, random)
        ]
        for fold in base.folds
    ]
    description = (
        f"{len(base.folds)} subject folds, then fine-tuned in {_FINE_TUNING_FOLDS} folds per subject"
    )
    notes = (*base.notes, _CAVEAT)
    return replace(
        base,
        subject_held_out=False,
        description=description,
        notes=notes,
        basis=base,
        adaptations=adaptations,
    )


def _within(dataset: Dataset, settings: SplitSettings, random: np.random.Generator) -> Split:
    count = settings.folds if isinstance(settings.folds, int) else _WITHIN_FOLDS
    folds = [
        fold
        for subject in dataset.subjects
        for fold in _folds_within(dataset, subject, count, settings.validation, random)
    ]
    return Split(folds, False, f"{count} stratified folds within each subject", (_CAVEAT,))


def _run_pairs(dataset: Dataset, settings: SplitSettings) -> RunPairs:
    """The user's pairs, or else those of the corpus."""
    if settings.run_pairs is not None:
        return settings.run_pairs
    pairs = dataset.run_pairs or released_run_pairs(dataset)
    if not pairs:
        raise InputError(
            "split.protocol=runs needs to know which runs to train on and which to test on, and these data "
            'have no customary choice. Give it, as in --set "split.run_pairs=[[[1], [2, 3]]]".'
        )
    return pairs


def _by_runs(dataset: Dataset, settings: SplitSettings, random: np.random.Generator) -> Split:
    folds, groups, notes = [], [], [_CAVEAT]
    for train_runs, test_runs in _run_pairs(dataset, settings):
        name = " to ".join(", ".join(map(str, runs)) for runs in (train_runs, test_runs))
        lacking = []
        for subject in dataset.subjects:
            if not {*train_runs, *test_runs} <= {
                record.run for record in dataset.records if record.subject == subject
            }:
                lacking.append(subject)
                continue
            train, test = _trials(dataset, subject, train_runs), _trials(dataset, subject, test_runs)
            folds.append(_with_validation(train, test, settings.validation, random))
            groups.append(name)
        if lacking:
            notes.append(f"Runs {name} are scored without the {len(lacking)} subjects who lack one of them.")
    if not folds:
        raise InputError("No subject has the runs of any pair in split.run_pairs. Name them all in --runs.")
    description = "from some runs of a subject to their other runs"
    return Split(folds, False, description, tuple(notes), tests_repeat=True, groups=tuple(groups))


def _by_sessions(dataset: Dataset, share: float, random: np.random.Generator) -> Split:
    """Trials have a model for each subject. A night is too little for that, so nights are pooled."""
    sessions: dict[str, dict[str, list[int]]] = {subject: {} for subject in dataset.subjects}
    for index, record in enumerate(dataset.records):
        if record.session is None:
            raise InputError(
                f"split.protocol=sessions needs the session of {record.path}. Put it in the path, "
                "as in ses-2."
            )
        sessions[record.subject].setdefault(plain_label(record.session), []).append(index)
    tested = {subject: own for subject, own in sessions.items() if len(own) > 1}
    if not tested:
        raise InputError("No subject has two sessions. Add some, or set split.protocol=subjects.")
    notes = ["NOT subject-held-out: each model has seen other sessions of the subjects it is scored on."]
    if alone := [subject for subject in sessions if subject not in tested]:
        notes.append(f"Not scored, having one session only: {listed(alone)}.")
    folds = []
    if dataset.sequential:
        for place in range(max(map(len, tested.values()))):
            held = [
                index
                for own in tested.values()
                for each in [*own.values()][place : place + 1]
                for index in each
            ]
            rest = set(range(len(dataset.records))).difference(held)
            test = [Selection(index, np.arange(len(dataset.records[index].labels))) for index in held]
            folds.append(Fold(*validated_in_blocks(dataset, rest, share, random), test))
        return Split(
            folds, False, f"{len(folds)} folds, each holding out a session of every subject", tuple(notes)
        )
    for subject, own in tested.items():
        trials = _trials(dataset, subject)
        for held in own.values():
            is_held = np.isin(trials[:, 0], held)
            folds.append(_with_validation(trials[~is_held], trials[is_held], share, random))
    description = "from a subject's other sessions to each held-out one"
    return Split(folds, False, description, tuple(notes))


def transfer_source(config: Config, target: Dataset) -> Dataset:
    """The corpus to transfer from, with the channels and rate of the ``target``."""
    assert config.transfer is not None
    changes = {"corpus": config.transfer.corpus, "channels": target.channels, "sfreq": target.sfreq}
    values = config.task_settings.for_other_subjects().model_dump() | changes
    settings = checked(config.task.settings, values, "transfer.")
    return config.task.load(config.transfer.data or config.data, settings)


def _about_the_source(note: Note) -> Note:
    if isinstance(note, Caution):
        return note.about("Source corpus")
    return note_text(note, held_out=False, about="Source corpus")


def with_transfer(config: Config, source: Dataset, target: Dataset) -> tuple[Dataset, Split]:
    """One dataset of both corpora, and its folds."""
    transfer = config.transfer
    assert transfer is not None
    if source.classes != target.classes:
        raise InputError(f"The two corpora have other classes: {source.classes} and {target.classes}.")
    dataset = replace(
        target,
        records=target.records + source.records,
        notes=(*target.notes, *map(_about_the_source, source.notes)),
        simulated=target.simulated or source.simulated,
    )

    def after_target(part: list[Selection]) -> list[Selection]:
        return [Selection(len(target.records) + index, rows) for index, rows in part]

    own = make_split(
        source, SplitSettings(folds=transfer.folds, validation=config.split.validation), config.seed
    )
    everything = [
        Selection(index, np.arange(len(record.labels))) for index, record in enumerate(target.records)
    ]
    folds = [Fold(after_target(fold.train), after_target(fold.validation), everything) for fold in own.folds]
    if transfer.kind == "direct":
        description = f"{len(folds)} models of the source corpus, each tested on all of the target corpus"
        return dataset, Split(folds, True, description, own.notes, tests_repeat=True)
    split = make_split(target, config.split, config.seed)
    start = own.numbered(transfer.fold, "transfer.fold")
    pretraining = Fold(after_target(start.train), after_target(start.validation), everything)
    description = f"{split.description}, fine-tuned from fold {transfer.fold} of the source corpus"
    notes = (*split.notes, *own.notes)
    return dataset, replace(split, description=description, notes=notes, pretraining=pretraining)
