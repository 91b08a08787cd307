"""Fetching the open corpora through MNE."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from spdnet._errors import InputError, unknown_name
from spdnet.datasets._signals import SignalSettings
from spdnet.datasets.corpora._eegmmidb import check_runs
from spdnet.datasets.corpora._manifest import MANIFEST
from spdnet.datasets.corpora._registry import LAYOUTS
from spdnet.datasets.tasks._motor import MotorSettings
from spdnet.datasets.tasks._quality import QualitySettings

_CASSETTE_SUBJECTS = [subject for subject in range(83) if subject not in (39, 68, 69, 78, 79)]
_MOTOR_SUBJECTS = list(range(1, 110))


def download(corpus: str | None, folder: str | Path, settings: SignalSettings) -> Path:
    """Fetch the files that ``settings`` need and ``folder`` lacks, and return the folder."""
    if corpus is None or corpus == MANIFEST:
        raise InputError(
            "There is no published corpus to download, as none is named. "
            f"Name one with --set task.corpus={' or '.join(_FETCHERS)}."
        )
    if corpus not in LAYOUTS:
        raise unknown_name("corpus", corpus, LAYOUTS)
    layout, folder = LAYOUTS[corpus], Path(folder)
    if corpus not in _FETCHERS:
        raise InputError(f"spdnet cannot download {layout.title}. {layout.obtain}, and put it in {folder}.")
    if isinstance(settings, MotorSettings | QualitySettings) != ("motor" in layout.tasks):
        raise InputError(
            f"{layout.title} has no labels for this task. Use --task {' or '.join(layout.tasks)}."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _FETCHERS[corpus](folder.absolute(), settings)
    except InputError:
        raise
    except (OSError, ValueError) as error:  # A wrong checksum is a ValueError.
        raise InputError(
            f"{layout.title} could not be downloaded into {folder}: {str(error).rstrip('.')}. Check the "
            f"connection and the disk, and repeat the command, which keeps whole files. {layout.obtain} "
            "if that fails."
        ) from error
    return folder


def _fetch_sleep_edf(folder: Path, settings: SignalSettings) -> None:
    from mne.datasets.sleep_physionet import age

    # Three subjects have one night only.
    age.fetch_data(_CASSETTE_SUBJECTS, recording=[1, 2], path=folder, on_missing="ignore")


def _fetch_eegmmidb(folder: Path, settings: MotorSettings | QualitySettings) -> None:
    from mne.datasets import eegbci

    if isinstance(settings, MotorSettings):
        check_runs(settings.runs)
    eegbci.load_data(_MOTOR_SUBJECTS, list(settings.runs), path=folder, update_path=False)


_FETCHERS: dict[str, Callable[[Path, Any], None]] = {
    "sleep-edf": _fetch_sleep_edf,
    "eegmmidb": _fetch_eegmmidb,
}
