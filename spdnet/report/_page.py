"""report.html, and its tables as Markdown and LaTeX."""

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from spdnet._files import write_text
from spdnet.io.hypnograms._stages import STAGES
from spdnet.metrics._caveats import NOT_HELD_OUT, frequency_remarks, model_remarks
from spdnet.report import _score_tables as scores
from spdnet.report._drawing import COLOURS, NARROW
from spdnet.report._run import Run, log_files, read_run
from spdnet.report._score_figures import plot_confusion, plot_learning_curves, plot_reliability, scores_figure
from spdnet.report._score_tables import jackknife
from spdnet.report._tables import Table, fitting, folds
from spdnet.report._timelines import telling_records, timeline_figure

_MOST_TIMELINES = 4
_LONGEST_CAVEATS = 2000  # Characters. LaTeX stops with an error at a caption of about 3,000.


class Picture(NamedTuple):
    source: str
    description: str
    wide: bool


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: tuple[Table, ...] = ()
    pictures: tuple[Picture, ...] = ()


def write_report(run_folder: str | PathLike[str]) -> Path:
    """Write the report of a finished run, as ``spdnet report`` does.

    ``report.html`` is one page that works offline. It shows the scores with their confidence intervals,
    paired tests between the models, and figures of the results. Its tables are written beside it, as
    ``tables.md`` and ``tables.tex``. The commands do this at the end of a run, but ``cross_validate`` and
    ``run_experiment`` do not.

    Parameters
    ----------
    run_folder
        The folder of a finished run. Only its files are read, so the data need not be at hand.

    Returns
    -------
    pathlib.Path
        The path of ``report.html``, in that folder.

    Examples
    --------
    >>> from spdnet.datasets import simulate_motor_corpus
    >>> from spdnet.evaluation import cross_validate
    >>> from spdnet.report import write_report
    >>> data = simulate_motor_corpus("motor", subjects=3, trials=4)
    >>> _ = cross_validate(data, task="motor", models="mdm", out="run", verbose=False)
    >>> write_report("run").as_posix()
    'run/report.html'
    """
    run = read_run(run_folder)
    sections = [section for section in _sections(run) if section.tables or section.pictures]
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("_page.html").read_text("utf-8"))
    page = template.render(
        run=run,
        metrics=run.metrics,
        banners=dict(_banners(run)),
        remarks=[*model_remarks(run.metrics), *frequency_remarks(run.metrics)],
        sections=sections,
    )
    markdown, latex = [], ["% Needs \\usepackage{booktabs}.\n"]
    for table in (table for section in sections for table in section.tables):
        caveats = [each for each in _caveats(run) if table.has_scores and each not in table.caption]
        ending = " ".join([f"Measured on {run.origin}.", *caveats])
        markdown.append(table.markdown(ending))
        latex.append(table.latex(ending))
    write_text(run.folder / "tables.md", "\n".join(markdown))
    write_text(run.folder / "tables.tex", "\n".join(latex))
    write_text(run.folder / "report.html", page)
    return run.folder / "report.html"


def _banners(run: Run) -> Iterator[tuple[str, str]]:
    metrics = run.metrics
    if metrics["smoke"]:
        yield "Smoke test", "The models are shrunk and barely trained. The scores mean nothing."
    if metrics["simulated"]:
        yield "Simulated data", "The scores show that the pipeline runs, not how it does on real EEG."
    if metrics["control"]:
        yield (
            f"Control run: {metrics['control']}",
            "It tests whether scores can be trusted. Read the verdicts.",
        )
    if not metrics["subject_held_out"]:
        yield "Not subject-held-out", NOT_HELD_OUT


def _caveats(run: Run) -> Iterator[str]:
    """What changes the meaning of the scores, as far as a caption can hold it."""
    metrics = run.metrics
    flagged = [
        f"Control {metrics['control']}, {label}: {each['verdict']}"
        for label, each in metrics["verdicts"].items()
        if each["flagged"]
    ]
    length = 0
    for caveat in (*metrics["warnings"], *model_remarks(metrics), *flagged, *frequency_remarks(metrics)):
        length += len(caveat)
        if length > _LONGEST_CAVEATS:
            yield "More warnings stand at the top of the run's report.html."
            return
        yield caveat


def _picture(figure: Figure, description: str) -> Picture:
    content = io.BytesIO()
    figure.savefig(content, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    source = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
    return Picture(source, description, figure.get_figwidth() > NARROW)


def _sections(run: Run) -> Iterator[Section]:
    spread, drawn = jackknife(run), run.models[: len(COLOURS)]
    only = f" Only the first {len(drawn)} models are drawn." if drawn != run.models else ""
    yield Section(
        "Results",
        tables=(
            scores.comparison(run, spread),
            *scores.paired_tests(run, spread),
            *scores.further_scores(run),
            *scores.choices(run),
            *scores.published_tables(run),
        ),
        pictures=(_picture(scores_figure(run, spread), "The leading score of each model and subject"),),
    )
    if len(run.subjects) > 1:
        yield Section("Subjects", tables=(scores.per_subject(run),))
    yield Section(
        "Classes",
        f"The confusion matrices give each row's shares, and counts.{only}",
        (scores.per_class(run),),
        tuple(_picture(plot_confusion(run, model), f"Confusion matrix of {model}") for model in drawn),
    )
    if run.metrics["sequential"]:
        yield _timelines(run, only)
    yield Section(
        "Calibration",
        f"A model whose probabilities can be taken at face value follows the dashed line.{only}",
        (scores.calibration_errors(run),),
        tuple(
            _picture(plot_reliability(run, level), f"Reliability diagram by {level}") for level in run.levels
        ),
    )
    yield Section(
        "Learning curves",
        f"A line for each fold and member of an ensemble. Classical models have none.{only}",
        pictures=tuple(
            _picture(plot_learning_curves(run, model), f"Learning curves of {model}")
            for model in drawn
            if log_files(run.folder, model)
        ),
    )
    yield Section("Cost", tables=(scores.costs(run),))
    yield Section("Splits", f"The split: {run.metrics['split']}.", (fitting(run), folds(run)))


def _timelines(run: Run, only: str) -> Section:
    records, detects = telling_records(run, _MOST_TIMELINES), run.metrics["detection"]
    text = "Each stretch is labelled by the fold that held it out. Gaps are not scored."
    if len(records) < len(run.records):
        text += (
            f" These are {len(records)} of {len(run.records)} records, evenly spaced from the worst to the "
        )
        text += f"best for {run.models[0]}"
        text += ": those with events first, then the worst one without, if there is any." if detects else "."
    return Section(
        "Hypnograms" if tuple(run.classes) == STAGES else "Timelines",
        text + only,
        pictures=tuple(
            _picture(
                timeline_figure(run, record), f"Reference and predicted labels of {run.records[record][1]}"
            )
            for record in records
        ),
    )
