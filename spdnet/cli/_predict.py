"""The files that ``predict`` writes, and what it prints."""

import sys
from collections.abc import Sequence
from pathlib import Path

from typer import echo

from spdnet._errors import InputError
from spdnet._files import check_place, replacing, write_json
from spdnet._notes import wrapped
from spdnet.datasets._subjects import relative_paths
from spdnet.io.recordings._epochs import holds_trials
from spdnet.training import Labelling, load_model
from spdnet.training._labelling import check_output

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def predict_files(
    model: Path, recordings: Sequence[Path], out: Path, plot: Path | None, same_subject: bool
) -> None:
    outputs = _outputs(recordings, out)
    for output in outputs:
        check_output(output)
    if plot is not None:
        check_place(plot)
        if plot.suffix.lower() not in _PICTURE_SUFFIXES:
            raise InputError(f"--plot {plot} must end in one of {', '.join(_PICTURE_SUFFIXES)}.")
    trained = load_model(model)
    labellings = trained.predict(list(recordings), same_subject=same_subject)
    for recording, labelling, output in zip(recordings, labellings, outputs, strict=True):
        labelling.save(output)
        summary = output.with_name(f"{output.stem}-summary.json")
        write_json(
            summary,
            {"format": 1, **labelling.summary, "notes": labelling.notes, "warnings": labelling.warnings},
        )
        plain = [note for note in labelling.notes if note not in labelling.warnings]
        heading = [f"\n{recording}"] * (len(recordings) > 1)
        for line in (
            *heading,
            *plain,
            *labelling.describe(),
            *labelling.warnings,
            f"Wrote {output} and {summary}",
        ):
            echo(wrapped(line, sys.stdout))
        if plot is not None:
            own = plot if output == out else plot.with_stem(f"{plot.stem}-{output.stem}")
            _write_plot(own, labelling, recording, trained.channels[0])


def _outputs(recordings: Sequence[Path], out: Path) -> list[Path]:
    if len(recordings) == 1 and not out.is_dir():
        return [out]
    if out.suffix.lower() in (".csv", ".edf") and not out.is_dir():
        raise InputError(
            f"--out {out} is one file, and there are {len(recordings)} recordings. Give a folder."
        )
    outputs = [out / "-".join(path.with_suffix(".csv").parts) for path in relative_paths(recordings)[1]]
    for output, recording in zip(outputs, recordings, strict=True):
        if outputs.count(output) > 1:
            raise InputError(
                f"{recording} and another recording would both be written to {output}. Give each once."
            )
    return outputs


def _write_plot(path: Path, labelling: Labelling, recording: Path, channel: str) -> None:
    from spdnet.report import plot_labelling

    figure = (
        plot_labelling(labelling)
        if holds_trials(recording)
        else plot_labelling(labelling, recording, channel)
    )
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)
    echo(f"Drew {path}")
