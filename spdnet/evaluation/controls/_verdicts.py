"""What the result of each validity control means."""

from collections.abc import Mapping, Sequence

import numpy as np

from spdnet.datasets._records import Selection
from spdnet.evaluation._plan import Plan
from spdnet.evaluation.controls._controls import variant_of
from spdnet.evaluation.controls._eyes import EYES_ONLY
from spdnet.evaluation.controls._mains import MAINS_ONLY, mains_verdict
from spdnet.evaluation.controls._statistics import (
    Verdict,
    against_chance,
    against_model,
    chance_level,
    independent_units,
)
from spdnet.metrics._scores import Predictions
from spdnet.training._inputs import Inputs

_MOST_PER_SUBJECT = 200


def verdicts(plan: Plan, tests: Mapping[str, Sequence[Predictions]]) -> dict[str, Verdict]:
    """By arm, given each arm's test predictions by fold."""
    pooled = {label: Predictions.pool(folds) for label, folds in tests.items()}

    def verdict_on(label: str, calm: str, alarm: str) -> Verdict:
        units = independent_units(plan.dataset, pooled[label])
        return against_chance(
            pooled[label], units, chance_level(tests[label], plan.split.groups), calm, alarm
        )

    match plan.config.control:
        case None:
            return {}
        case "permute-labels" | "decouple-inputs":
            calm = (
                "so fitting and scoring leak no label. This cannot see what goes with the class in the signal"
            )
            alarm = "labels reach the model by some other way, so suspect a leak"
            return {label: verdict_on(label, calm, alarm) for label in tests}
        case "eyes-only":
            calm = "so the slow potentials near the eyes do not give the label away. Rhythms there still may"
            alarm = "the eyes give the label away, so a broadband score is no evidence of brain activity"
            result = {EYES_ONLY: verdict_on(EYES_ONLY, calm, alarm)}
            calm = "so this model finds little of the label near the eyes"
            alarm = (
                "this model finds the label near the eyes too, so its score may owe much to them or to muscle"
            )
            return result | {
                label: verdict_on(label, calm, alarm)
                for label in tests
                if variant_of(label, plan.config.models)
            }
        case "mains-only":
            return {MAINS_ONLY: mains_verdict(plan.config, plan.dataset, plan.split)}
        case "subject-id":
            calm = "so a linear probe finds little identity"
            alarm = "the features carry identity, so only subject-held-out scores can be trusted"
            first, chance = plan.split.folds[0], 1 / len(plan.dataset.subjects)
            probes = {
                label: identify_subjects(arm.inputs.for_fold(first.train, first.validation))
                for label, arm in plan.arms.items()
            }
            return {
                label: against_chance(probe, probe.labels, chance, calm, alarm)
                for label, probe in probes.items()
            }
        case _:
            pairs = {label: variant_of(label, plan.config.models) for label in tests}
            return {
                label: against_model(
                    pooled[label], pooled[model], independent_units(plan.dataset, pooled[label])
                )
                for label, model in pairs.items()
                if model
            }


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
