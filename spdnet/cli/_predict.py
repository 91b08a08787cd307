"""The files that ``predict`` writes, and what it prints."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from typer import echo, secho

from spdnet._errors import InputError
from spdnet._files import check_place, replacing, write_json
from spdnet._notes import listed, wrap_for_terminal
from spdnet.datasets._subjects import relative_paths
from spdnet.io.recordings._epochs import holds_epochs
from spdnet.training import Labelling, load_model
from spdnet.training.prediction._labelling import check_output
from spdnet.training.prediction._lights import Lights
from spdnet.training.prediction._requests import holds_several

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def predict_files(
    model: Path,
    given: Sequence[Path],
    out: Path,
    plot: Path | None,
    same_subject: bool,
    channels: str | None,
    hypnograms: Sequence[Path],
    coding: str | None,
    events: str | None,
    lights_off: str | None,
    lights_on: str | None,
) -> None:
    if plot is not None:
        check_place(plot)
        if plot.suffix.lower() not in _PICTURE_SUFFIXES:
            raise InputError(f"--plot {plot} must end in one of {', '.join(_PICTURE_SUFFIXES)}.")
    trained = load_model(model)
    predictor, requests = (
        trained._predictor.cutting_at(events),
        trained._requests(given, channels, hypnograms, coding, events, Lights.given(lights_off, lights_on)),
    )
    several = len(given) > 1 or holds_several(given[0])
    outputs = dict(zip(requests, _outputs([each.source for each in requests], out, several), strict=True))
    for output in outputs.values():
        check_output(output)
    done, causes = {}, []
    # One at a time where that gives the same, so that a bad file costs no other its result.
    for batch in [[each] for each in requests] if predictor.labels_alone else [requests]:
        try:
            labellings = predictor.label(batch, same_subject)
        except InputError as error:
            if len(batch) == len(requests):
                raise
            causes.append(f"  {error}")
            continue
        for request, labelling in zip(batch, labellings, strict=True):
            output, done[request.source] = outputs[request], labelling
            heading = f"\n{request.source}" if several else ""
            _write_and_print(labelling, output, heading=heading)
            if plot is not None:
                own = plot if output == out else plot.with_stem(f"{plot.stem}-{output.stem}")
                _write_plot(own, labelling, request.source, next(iter(predictor.montage(request).values())))
    if len(requests) > 1:
        _print_overview(done)
    if causes:
        raise InputError(
            "\n".join([f"{len(causes)} of {len(requests)} recordings were not labelled:", *causes])
        )


def _write_and_print(labelling: Labelling, output: Path, heading: str) -> None:
    labelling.save(output)
    summary = output.with_name(f"{output.stem}-summary.json")
    write_json(
        summary, {"format": 1, "warnings": labelling.warnings, **labelling.summary, "notes": labelling.notes}
    )
    plain = [note for note in labelling.notes if note not in labelling.warnings]
    for line in (*filter(None, [heading]), *plain, *labelling.describe()):
        echo(wrap_for_terminal(line, sys.stdout))
    for warning in labelling.warnings:
        secho(wrap_for_terminal(warning, sys.stdout), fg="red", bold=True)
    echo(wrap_for_terminal(f"Wrote {output} and {summary}", sys.stdout))


def _print_overview(labellings: Mapping[Path, Labelling]) -> None:
    echo(f"\nRecordings labelled: {len(labellings)}.")
    if agreements := [each.summary["agreement"] for each in labellings.values() if each.reference]:
        accuracy, kappa = (median(each[name] for each in agreements) for name in ("accuracy", "kappa"))
        echo(f"Median agreement with the hypnograms: accuracy {accuracy:.3f}, kappa {kappa:.3f}.")
    if doubtful := [path.name for path, each in labellings.items() if each.warnings]:
        secho(wrap_for_terminal(f"With warnings: {listed(doubtful, 20)}.", sys.stdout), fg="red", bold=True)


def _outputs(recordings: Sequence[Path], out: Path, several: bool) -> list[Path]:
    if len(recordings) == 1 and not out.is_dir() and (out.suffix or not several):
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
        if holds_epochs(recording)
        else plot_labelling(labelling, recording, channel)
    )
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)
    echo(f"Drew {path}")
