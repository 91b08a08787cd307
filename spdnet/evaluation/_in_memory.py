"""MNE Raws as the data of a run."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spdnet._errors import InputError
from spdnet._files import replacing, write_csv
from spdnet.evaluation._cache import cache_folder, cache_key


def as_manifest(raws_by_subject: Mapping[str, Any]) -> Path:
    """Write annotated Raws into the cache with a manifest, so that the run can be resumed and repeated."""
    import mne

    nights = [
        (str(subject), raw)
        for subject, raws in raws_by_subject.items()
        for raw in (raws if isinstance(raws, list | tuple) else [raws])
    ]
    if not nights or not all(isinstance(raw, mne.io.BaseRaw) for _, raw in nights):
        raise InputError("data must be a path, or map each subject to an MNE Raw or a list of them.")
    folder = cache_folder() / f"raws-{cache_key([(subject, _identity(raw)) for subject, raw in nights])}"
    manifest = folder / "manifest.csv"
    if not manifest.exists():
        rows = [[f"night-{number}_raw.fif", "", subject] for number, (subject, _) in enumerate(nights)]
        for (name, _, _), (_, raw) in zip(rows, nights, strict=True):
            with replacing(folder / name) as temporary:
                raw.save(temporary, verbose="error")
        write_csv(manifest, ["recording", "hypnogram", "subject"], rows)
    return manifest


def _identity(raw: Any) -> list[Any]:
    digest, marks = hashlib.sha256(), raw.annotations
    for index in range(len(raw.ch_names)):
        digest.update(raw.get_data(picks=[index]).tobytes())
    layout = [raw.ch_names, raw.get_channel_types(), raw.info["bads"], raw.info["sfreq"], raw.first_time]
    return [digest.hexdigest(), layout, marks.onset, marks.duration, marks.description]
