"""What the files at the top of a BIDS tree say about who is who."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdnet._errors import InputError
from spdnet.datasets._subjects import same_person, without_session
from spdnet.io._bids import BLANKS, plain_label, subject_folder
from spdnet.io.text._tables import Row, fold_name, read_json, read_table

SUBJECT_COLUMN = "participant_id"

_PERSON = "(?:person|patient|subject|subj|participant|individual)"
# Such as pid, patient_id or BDSPPatientID, but not matched_subject_id.
_IDENTIFIER_COLUMN = re.compile(
    rf"pid|mrn|guid|nsrrid|(?:sub|pat|orig|original)id|(?!match|pair|twin)[a-z]*{_PERSON}(?:u?id|identifier)"
)
# These may as well hold a category, such as yes and no.
_PERSON_COLUMN = re.compile(rf"(?:orig|original|unique|real)?{_PERSON}(?:code|number|num|no|nr|name|hash)?")
_DESCRIPTION = re.compile(
    rf"\b{_PERSON}(?:'s)? (?:id|identifier)\b"
    rf"|\b(?:identifies|identifying|(?:id|identifier) (?:of|for)) (?:the |each |a )?{_PERSON}\b"
    r"(?!'| who| that| group| cohort| famil| pair)"
)
SEX_COLUMNS, GROUP_COLUMNS = ("sex", "gender"), ("group", "diagnosis", "site")
_SHARE_OF_SLIPS = 0.25  # So many of the people may have contradicting rows by mistake.
_NO_VALUE = (*BLANKS, "-", "?", "none", "unknown")


def participant_key(subject: str) -> str:
    """Equal for ``sub-01``, ``01`` and ``1``."""
    return same_person(re.sub(r"^sub-", "", subject.strip(), flags=re.IGNORECASE))


def find_root(data: Path, recording: Path) -> Path:
    """The folder that holds, or would hold, the ``participants.tsv`` of a recording under ``data``."""
    candidates = [data if data.is_dir() else data.parent]
    if folder := subject_folder(recording):
        candidates.insert(0, folder.parent)
    candidates += [each.parent for each in recording.absolute().parents if each.name == "derivatives"]
    return next((each for each in candidates if (each / "participants.tsv").is_file()), candidates[0])


def corpus_title(root: Path) -> str:
    return str(_optional_json(root / "dataset_description.json").get("Name", ""))


def _optional_json(path: Path) -> dict[str, Any]:
    with suppress(InputError):
        content = read_json(path)
        if isinstance(content, dict):
            return content
    return {}


def named_column(root: Path, column: str, subjects: Sequence[str]) -> dict[str, str]:
    """The value of each subject who has one in the column that ``task.person_column`` names."""
    table = root / "participants.tsv"
    if not table.is_file():
        raise InputError(
            f"task.person_column reads a column of {table}, which does not exist. Add it, or name the "
            "subjects in task.same_person."
        )
    rows = read_table(table, (SUBJECT_COLUMN,), None)
    columns = list(rows[0].cells) if rows else []
    if fold_name(column) not in columns:
        raise InputError(
            f'{table} has no column "{column}". Set task.person_column to one of: '
            f"{', '.join(columns) or SUBJECT_COLUMN}."
        )
    values = _values(rows, fold_name(column), subjects)
    if not values:
        raise InputError(
            f'The column "{column}" of {table} has no value for any subject of the data, such as '
            f"{subjects[0]}. Fill it in, or leave out task.person_column."
        )
    return values


def likely_columns(root: Path, subjects: Sequence[str]) -> dict[str, dict[str, str]]:
    """The subjects' values in each column that seems to name the person, by its name or its description."""
    table = root / "participants.tsv"
    if not table.is_file():
        return {}
    rows = read_table(table, (SUBJECT_COLUMN,), None)
    descriptions = {
        fold_name(column): fold_name(str(entry.get("Description", "")))
        for column, entry in _optional_json(root / "participants.json").items()
        if isinstance(entry, dict)
    }
    found = {}
    for column in rows[0].cells if rows else ():
        letters = re.sub(r"[\W_]", "", column)
        distinct = len({fold_name(row.cells[column]) for row in rows}.difference(_NO_VALUE))
        if _IDENTIFIER_COLUMN.fullmatch(letters) or _DESCRIPTION.search(descriptions.get(column, "")):
            is_likely = distinct > 1
        else:
            is_likely = _PERSON_COLUMN.fullmatch(letters) is not None and distinct > 2
        if is_likely and column != SUBJECT_COLUMN:
            found[column] = _values(rows, column, subjects)
    return found


def contradicting_column(root: Path, groups: Sequence[Sequence[str]]) -> str | None:
    """A column, such as ``sex``, whose value differs within many of the ``groups`` of subjects."""
    rows = read_table(root / "participants.tsv", (SUBJECT_COLUMN,), None)
    subjects = [subject for group in groups for subject in group]
    for column in (*SEX_COLUMNS, *GROUP_COLUMNS):
        if column in rows[0].cells:
            values = _values(rows, column, subjects)
            mixed = [group for group in groups if len({values[each] for each in group if each in values}) > 1]
            if len(mixed) > _SHARE_OF_SLIPS * len(groups):
                return column
    return None


def _values(rows: Sequence[Row], column: str, subjects: Sequence[str]) -> dict[str, str]:
    by_participant = {
        # A spreadsheet writes 7.0 in a column that has gaps.
        participant_key(cells[SUBJECT_COLUMN]): plain_label(re.sub(r"^(\d+)[.,]0+$", r"\1", cells[column]))
        for _, cells in rows
        if fold_name(cells[column]) not in _NO_VALUE
    }
    values = {}
    for subject in subjects:
        for name in (without_session(subject), subject):
            if participant_key(name) in by_participant:
                values[subject] = by_participant[participant_key(name)]
    return values
