"""A BIDS tree, or any folder of ``sub-NN/eeg/`` recordings: which to take, and whose they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, NonNegativeInt

from spdnet._errors import InputError
from spdnet._files import files_under
from spdnet._notes import listed
from spdnet._settings import Settings
from spdnet.datasets._subjects import without_session
from spdnet.datasets.corpora._corpus import Corpus, Source, index_by_name
from spdnet.datasets.corpora._versions import processed_recordings, without_later_parts
from spdnet.io._bids import entities, plain_label, subject_folder, wanted_labels
from spdnet.io.recordings._reading import RECORDING_SUFFIXES, holds_signals
from spdnet.io.text._tables import fold_name

BIDS = "bids"
NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")
"""Folders that are passed over."""

_NO_RECORDING = re.compile(
    r"(.*[-_])?(epo|eve|ave|ica|cov|trans|fwd|inv|annot|proj|src|bem|sol)\.fif", re.IGNORECASE
)
_MAY_HOLD_EEG = re.compile(r"eeg|sub-.+|ses-.+", re.IGNORECASE)
_RUN = re.compile(r"(?:(?<![a-z])run[-_ ]?|(?<=\d)r)(\d{1,6})(?!\d)", re.IGNORECASE)
_SESSION = re.compile(
    r"(?<![a-z])(?:ses-([a-z\d]+)|(?:ses|sess|session|day|visit|night)[-_ ]?(\d+))", re.IGNORECASE
)


def as_names(value: Any) -> Any:
    """One name or several, as a list or with commas. Numbers are names too."""
    value = value.split(",") if isinstance(value, str) else [value] if isinstance(value, int) else value
    return [str(name).strip() for name in value] if isinstance(value, list | tuple) else value


Names = Annotated[tuple[str, ...] | None, BeforeValidator(as_names)]


class Choice(Settings):
    """Which recordings of a BIDS tree are used."""

    bids_task: Names = Field(default=None, min_length=1, repr=False)
    """Takes only the recordings with one of these labels after ``task-`` in their names, as in ``imagery``.
    It is needed where a BIDS tree has several."""
    acquisition: Names = Field(default=None, min_length=1, repr=False)
    """Takes only the recordings with one of these labels after ``acq-`` in their names, as in ``psg``. It is
    needed where a BIDS tree has the same recording in several acquisitions."""
    sessions: Names = Field(default=None, min_length=1, repr=False)
    """Takes only the recordings with one of these labels after ``ses-`` in their paths, as in ``1,2``."""
    runs: Annotated[tuple[NonNegativeInt, ...] | None, BeforeValidator(as_names)] = Field(
        default=None, min_length=1, repr=False
    )
    """Takes only the recordings with one of these numbers after ``run-`` in their names (``--runs``)."""

    def refuse_choice(self, data: Path) -> None:
        for name in Choice.model_fields:
            if getattr(self, name) is not None:
                raise InputError(f"task.{name} chooses within a BIDS tree, and {data} is none. Leave it out.")


def session_of(path: Path) -> str | None:
    """The session that a folder or the file's name calls one."""
    if label := next(
        filter(None, (entities(f"{part}.").get("ses") for part in (path.stem, *path.parts[:-1]))), None
    ):
        return label
    found = _SESSION.findall(_without_entities(path))
    return "".join(found[-1]) if found else None


def _run_of(path: Path) -> int | None:
    found = _RUN.findall(_without_entities(path))
    return int(found[-1]) if found else None


def _without_entities(path: Path) -> str:
    """Their labels may hold anything, as ``task-day1`` does."""
    return re.sub(r"(?i)(?<![a-z])(sub|task|acq|desc|proc)-[a-z\d]+", "", path.with_suffix("").as_posix())


def recordings_under(folder: Path) -> list[Path]:
    """The files that may be continuous recordings, by their names, with run 10 after run 9."""
    files = [
        path
        for path in files_under(folder, skipping=NOT_RAW)
        if path.suffix.lower() in RECORDING_SUFFIXES and not _NO_RECORDING.fullmatch(path.name)
    ]

    def order(path: Path) -> list[str]:
        return [re.sub(r"\d+", lambda digits: digits[0].zfill(12), part.casefold()) for part in path.parts]

    return sorted(without_later_parts(files), key=order)


def bids_recordings(data: Path) -> list[Path]:
    """Those under ``data`` that lie in a subject's folder, and are EEG by their own folder or name."""
    if not data.is_dir():
        return []
    found = [path for path in recordings_under(Path(data).resolve()) if subject_folder(path)]
    if not any(path.stem.lower().endswith("_eeg") or path.parent.name.lower() == "eeg" for path in found):
        return []
    return [
        path
        for path in found
        if path.stem.lower().endswith("_eeg")
        or (_MAY_HOLD_EEG.fullmatch(path.parent.name) and holds_signals(path))
    ]


def is_described(recordings: Sequence[Path]) -> bool:
    """Whether the tree calls itself BIDS."""
    return bool(recordings) and (root_of(recordings[0]) / "dataset_description.json").is_file()


def root_of(recording: Path) -> Path:
    return (subject_folder(recording) or recording).parent


def read_bids(data: Path, recordings: Sequence[Path], choice: Choice) -> Corpus:
    if len(roots := sorted(set(map(root_of, recordings)))) > 1:
        raise InputError(
            f"{data} holds several BIDS trees, {listed(map(str, roots), 3)}, whose subjects may be numbered "
            "alike. Give one of them, or number the subjects throughout, in one tree."
        )
    sources: list[Source] = []
    spellings: dict[str, str] = {}
    # Folders such as sub-01_pre and sub-01_post may hold files of the same name.
    stems = Counter(stem for stem, _ in {(path.stem, subject_folder(path)) for path in recordings})
    for path in recordings:
        inner = path.relative_to(roots[0])
        subject = spellings.setdefault(fold_name(inner.parts[0]), inner.parts[0])
        in_name = entities(path.name).get("sub")
        if in_name and _subject_label(f"sub-{in_name}") != _subject_label(subject):
            raise InputError(f"{path} names another subject than its folder. Move or rename it.")
        name = path.stem if in_name and stems[path.stem] == 1 else inner.with_suffix("").as_posix()
        session = session_of(inner)
        name = name if session == session_of(Path(name)) else inner.with_suffix("").as_posix()
        sources.append(Source(name, subject, path, run=_run_of(inner), session=session))
    present = {subject.casefold() for subject in spellings.values()}
    folders = [
        each for each in roots[0].iterdir() if each.is_relative_to(Path(data).resolve()) and each.is_dir()
    ]
    empty = sorted(
        each.name
        for each in folders
        if each.name.lower().startswith("sub-") and each.name.casefold() not in present
    )
    others = sorted(set(recordings_under(Path(data).resolve())) - set(recordings))
    sources, notes = choose_sources(data, sources, choice)
    if empty:
        notes += (f"Left out, with no EEG recording in a format that is read: {listed(empty)}.",)
    if others:
        notes += (f"Passed over, as no subject's EEG: {listed(each.name for each in others)}.",)
    _refuse_namesakes(sources)
    return Corpus(tuple(sources), notes)


def _subject_label(subject: str) -> str:
    return plain_label(without_session(subject)[4:].partition("_")[0])


def by_path(paths: Sequence[Path], inner: Sequence[Path], subjects: Sequence[str]) -> list[Source]:
    """Recordings outside BIDS, each named by its ``inner`` path."""
    sources = [
        Source(own.with_suffix("").as_posix(), subject, path, run=_run_of(own), session=session_of(own))
        for path, own, subject in zip(paths, inner, subjects, strict=True)
    ]
    _refuse_namesakes(sources)
    return sources


def _refuse_namesakes(sources: Iterable[Source]) -> None:
    names = {source.path: source.name for source in sources}
    index_by_name(names, names.__getitem__)


def choose_sources(
    data: Path, sources: Sequence[Source], choice: Choice
) -> tuple[list[Source], tuple[str, ...]]:
    kept, notes = list(sources), []
    for setting, key in (("bids_task", "task"), ("acquisition", "acq"), ("sessions", "ses"), ("runs", "run")):
        labels = [_label(source, key) for source in kept]
        present = {plain_label(label): label for label in labels if label is not None}
        held, given = listed(present.values(), 20) or "none", getattr(choice, setting)
        if given is None:
            if (key == "task" and len(present) > 1) or (key == "acq" and _recorded_twice(kept)):
                raise InputError(
                    f"{data} has recordings of several kinds, {key}-: {held}. Choose one or more, as in "
                    f"--set task.{setting}={next(iter(present.values()))}."
                )
            continue
        wanted = wanted_labels(key, given)
        if absent := sorted(wanted - present.keys()):
            raise InputError(
                f"{data} has no recording of {key}-{absent[0]}. Set task.{setting} to any of: {held}."
            )
        before = {source.subject for source in kept}
        kept = [
            each
            for each, label in zip(kept, labels, strict=True)
            if label is not None and plain_label(label) in wanted
        ]
        if lost := sorted(before - {source.subject for source in kept}):
            notes.append(f"Left out, with no recording of the chosen {key}-: {listed(lost)}.")
    processed = processed_recordings([source.path for source in kept])
    if processed:
        names = listed(source.name for source in kept if source.path in processed)
        notes.append(f"Passed over, as versions of other recordings: {names}.")
    return [source for source in kept if source.path not in processed], tuple(notes)


def _label(source: Source, key: str) -> str | None:
    if key == "run":
        return None if source.run is None else str(source.run)
    return source.session if key == "ses" else entities(source.path.name).get(key)


def _recorded_twice(sources: Iterable[Source]) -> bool:
    acquisitions = defaultdict(set)
    for source in sources:
        acquisitions[source.subject, source.session, _label(source, "task"), source.run].add(
            _label(source, "acq")
        )
    return any(len(each) > 1 for each in acquisitions.values())
