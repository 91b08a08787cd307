"""How Classifier bears a new person's other mix of classes, with each reference. Prints Markdown.

DATA is a NumPy archive of trials. People are dealt to three folds. Each test person is predicted with all
their trials, with a fifth of the trials of all classes but one, and with that class alone. That class
alternates from person to person.
"""

import argparse
from collections import defaultdict

import numpy as np

from spdnet import Classifier

FOLDS = 3
KEPT_SHARES = {"Even": 1.0, "Five to one": 0.2, "One class": 0.0}


def thinned(labels, common, share, random):
    """The places of all the trials of the ``common`` class, and of a ``share`` of each other class."""
    kept = []
    for label in np.unique(labels):
        places = random.permutation(np.flatnonzero(labels == label))
        kept.append(places if label == common else places[: round(share * len(places))])
    return np.sort(np.concatenate(kept))


def accuracies(data, model, reference, seed):
    X, y, subjects = data["X"].astype(np.float32), data["y"], data["subject"]
    random, classes = np.random.default_rng(seed), np.unique(y)
    people, correct = random.permutation(np.unique(subjects)), defaultdict(list)
    for fold in range(FOLDS):
        tested = people[fold::FOLDS]
        train = ~np.isin(subjects, tested)
        settings = {"features.reference": reference}
        classifier = Classifier(model, float(data["sfreq"]), settings=settings, random_state=seed)
        classifier.fit(X[train], y[train], groups=subjects[train])
        for number, person in enumerate(tested):
            own = np.flatnonzero(subjects == person)
            for name, share in KEPT_SHARES.items():
                rows = own[thinned(y[own], classes[number % len(classes)], share, random)]
                correct[name].extend(classifier.predict(X[rows], groups=subjects[rows]) == y[rows])
    return [np.mean(correct[name]) for name in KEPT_SHARES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--model", default="spdtransnet")
    parser.add_argument("--references", nargs="+", default=["own", "estimated"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    data = dict(np.load(options.data))
    print(f"| `features.reference` | {' | '.join(KEPT_SHARES)} |\n|---|{'--:|' * len(KEPT_SHARES)}")
    for reference in options.references:
        means = np.mean([accuracies(data, options.model, reference, seed) for seed in options.seeds], axis=0)
        print(f"| `{reference}` | {' | '.join(f'{each:.3f}' for each in means)} |", flush=True)


if __name__ == "__main__":
    main()
