"""How well a linear probe tells the subjects apart from a model's features."""

import numpy as np

from spdnet._errors import InputError
from spdnet.datasets._predictions import Predictions
from spdnet.evaluation._inputs import Inputs
from spdnet.evaluation._splits import Selection

_MOST_PER_SUBJECT = 200


def check_identifiable(subjects: list[str]) -> None:
    if len(subjects) < 2:
        raise InputError("--control subject-id needs at least two subjects. Add some.")


def identify_subjects(inputs: Inputs) -> Predictions:
    """Fit on the first half of each subject's examples, and predict the second. Labels are subjects."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    dataset = inputs.dataset
    vectors, owners, later = [], [], []
    for number, subject in enumerate(dataset.subjects):
        own = {index: record for index, record in enumerate(dataset.records) if record.subject == subject}
        step = -(-sum(len(record.labels) for record in own.values()) // _MOST_PER_SUBJECT)
        part = [Selection(index, np.arange(0, len(record.labels), step)) for index, record in own.items()]
        examples = np.concatenate([each.read() for each in inputs.examples(part, labelled=False)])
        vectors.append(_summaries(examples, inputs.features.time_axis))
        owners.append(np.full(len(examples), number))
        later.append(np.arange(len(examples)) >= len(examples) / 2)
    features, labels, test = map(np.concatenate, (vectors, owners, later))
    probe = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced", max_iter=5000))
    probabilities = probe.fit(features[~test], labels[~test]).predict_proba(features[test])
    return Predictions(
        labels[test], np.zeros(test.sum()), labels[test], probabilities.argmax(axis=1), probabilities
    )


def _summaries(examples: np.ndarray, time_axis: int | None) -> np.ndarray:
    if time_axis is not None:
        axis = time_axis + 1
        examples = np.stack(
            [examples.mean(axis), examples.std(axis), np.abs(np.diff(examples, axis=axis)).sum(axis)], 1
        )
    return examples.reshape(len(examples), -1).astype(np.float64)
