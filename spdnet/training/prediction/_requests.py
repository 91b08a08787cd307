"""What `predict` is asked to label: files, folders and manifests, with their channels and hypnograms."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from spdnet._errors import InputError
from spdnet._files import files_under
from spdnet._notes import listed
from spdnet._settings import Settings
from spdnet.datasets._records import Dataset
from spdnet.datasets.corpora._bids import bids_recordings, is_described, recordings_under
from spdnet.datasets.corpora._manifest import MANIFEST_SUFFIXES, read_manifest
from spdnet.datasets.corpora._registry import find_corpus
from spdnet.datasets.tasks._continuous import is_continuous
from spdnet.io._bids import entities, plain_label, sidecar, wanted_labels
from spdnet.io._channels import named_pairs, namesakes, split_names, stand_ins
from spdnet.io.hypnograms._stages import stages_among
from spdnet.io.recordings._epochs import find_epochs, holds_epochs
from spdnet.io.recordings._reading import RECORDING_SUFFIXES, holds_signals, open_recording
from spdnet.training.prediction._labelling import is_prediction
from spdnet.training.prediction._lights import Lights

Channels = str | Sequence[str] | Mapping[str, str]
_NO_SCORING = (".eeg", ".vmrk", ".fdt", "-summary.json", ".png", ".svg", ".pdf")
_SIGNAL_ENDING = re.compile(r"[-_ ](psg|eeg|raw)$")


@dataclass(frozen=True, eq=False)
class Request:
    source: Any
    """A path, or an MNE object."""
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    """Its channels for those of the model."""
    hypnogram: Path | None = None
    coding: str | None = None
    lights: Lights = field(default_factory=Lights)


def holds_several(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, list | tuple)
    return Path(source).is_dir() or Path(source).suffix.lower() in MANIFEST_SUFFIXES


def requests_for(
    sources: Sequence[Any],
    like: Dataset,
    stored_trials: bool,
    choice: Settings,
    channels: Channels | None,
    hypnograms: Sequence[Any],
    coding: str | None,
    lights: Lights,
) -> list[Request]:
    if lights != Lights() and not like.is_sleep:
        raise InputError(
            "--lights-off and --lights-on are for sleep, and this model has another task. Leave them out."
        )
    if hypnograms and not like.is_sleep:
        raise InputError("--hypnogram is for sleep, and this model has another task. Leave it out.")
    requests = [each for source in sources for each in _requests_in(source, like, stored_trials, choice)]
    if channels is not None:
        given = split_names(channels) if isinstance(channels, str) else channels
        shared = stand_ins(given, like.channels, "--channels")
        requests = [replace(each, stand_ins={**shared, **each.stand_ins}) for each in requests]
    if hypnograms:
        paths = _hypnograms(requests, hypnograms)
        requests = [replace(each, hypnogram=path) for each, path in zip(requests, paths, strict=True)]
    if coding is not None and not any(each.hypnogram for each in requests):
        raise InputError("--coding says what a hypnogram's codes mean. Give --hypnogram, or leave it out.")
    return [replace(each, coding=each.coding or coding, lights=lights) for each in requests]


def _requests_in(source: Any, like: Dataset, stored_trials: bool, choice: Settings) -> list[Request]:
    if isinstance(source, list | tuple) or not holds_several(source):
        return [Request(source)]
    path = Path(source)
    if path.is_dir():
        cuts = getattr(choice, "cuts", False) and not all(map(holds_epochs, recordings_under(path)))
        holds_trials = stored_trials and not (cuts or is_continuous(path))
        files = find_epochs(path) if holds_trials else _recordings(path, choice)
        return [Request(file) for file in files]
    if not like.is_sleep:
        raise InputError(f"{path} is a table, and only sleep has manifests. Give the recordings themselves.")
    requests = []
    for night in read_manifest(path).sources:
        # The manifest may name more channels than this model takes.
        pairs = [
            pair for pair in named_pairs(night.channels, night.place) if namesakes(pair[0], like.channels)
        ]
        own = stand_ins(dict(pairs) or night.channels, like.channels, night.place)
        unscored = night.scoring == night.path and not _holds_stages(night.path)
        requests.append(Request(night.path, own, None if unscored else night.scoring, night.coding))
    return requests


def _holds_stages(path: Path) -> bool:
    """A damaged file is refused when its turn comes."""
    with suppress(InputError):
        return bool(stages_among(open_recording(path).annotations()))
    return False


def _recordings(folder: Path, choice: Settings) -> list[Path]:
    """In a BIDS tree, those of the kind that the model was trained on."""
    found = bids_recordings(folder)
    if not (is_described(found) and found):
        found = sorted(filter(holds_signals, recordings_under(folder)))
    for key, setting in (("task", "bids_task"), ("acq", "acquisition")):
        wanted = wanted_labels(key, getattr(choice, setting, None) or ())
        matching = [each for each in found if plain_label(entities(each.name).get(key)) in wanted]
        if matching:
            found = matching
    if not found:
        raise InputError(
            f"{folder} holds no recording. Give a folder with {', '.join(RECORDING_SUFFIXES)} files."
        )
    return found


def _hypnograms(requests: Sequence[Request], given: Sequence[Any]) -> list[Path]:
    if not all(isinstance(each, str | os.PathLike) for each in given):
        raise InputError("A hypnogram is read from a path. Give its file.")
    paths = [Path(each) for each in given]
    if len(paths) == 1 and paths[0].is_dir():
        if not all(isinstance(each.source, str | os.PathLike) for each in requests):
            raise InputError(
                f"An MNE object has no name to look for in {paths[0]}. Give the hypnogram's file."
            )
        return _hypnograms_in(paths[0], [Path(each.source) for each in requests])
    if len(paths) != len(requests):
        raise InputError(
            f"There are {len(requests)} recordings and {len(paths)} hypnograms. Give --hypnogram once for "
            "each, in their order, or give the folder that holds them."
        )
    return paths


def _hypnograms_in(folder: Path, recordings: Sequence[Path]) -> list[Path]:
    """Each recording's hypnogram: its BIDS sidecar, else the publisher's pairing, else a similar name."""
    published = {}
    with suppress(InputError):
        published = {
            each.path.name: each.scoring or each.path for each in find_corpus(folder, "sleep").sources
        }
    files = list(files_under(folder))
    hypnograms: list[Path] = []
    for recording in recordings:
        table = sidecar(recording, "events.tsv")
        if table and table.resolve().is_relative_to(folder.resolve()):
            found = [table]
        elif recording.name in published:
            found = [published[recording.name]]
        else:
            found = _scorings_named_like(recording, files)

        if not found:
            cause = "is not there"
        elif len(found) > 1:
            cause = f"could be {listed(each.name for each in found)}"
        elif found[0] in hypnograms:
            cause = f"would be {found[0].name}, as another's is"
        else:
            hypnograms.append(found[0])
            continue
        raise InputError(
            f"In {folder}, the hypnogram of {recording.name} {cause}. Give --hypnogram once for each "
            "recording, or list them in a manifest."
        )
    return hypnograms


def _scorings_named_like(recording: Path, files: Sequence[Path]) -> list[Path]:
    """The files whose names begin as the recording's does. Those in its own folder are preferred."""
    stem = _SIGNAL_ENDING.sub("", recording.stem.casefold())
    beginning = re.compile(re.escape(stem) + r"[-_. ]")
    found = [file for file in files if beginning.match(file.name.casefold()) and _may_be_scoring(file)]
    beside = [file for file in found if file.parent.samefile(recording.parent)]
    return beside or found


def _may_be_scoring(file: Path) -> bool:
    return not (holds_signals(file) or file.name.lower().endswith(_NO_SCORING) or is_prediction(file))
