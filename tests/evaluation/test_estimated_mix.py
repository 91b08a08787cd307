"""features.reference=estimated, on simulated people whose classes lie far apart."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import Classifier, InputError
from spdnet.evaluation import cross_validate, run_experiment, train
from spdnet.metrics._class_mix import Clusters
from spdnet.metrics._mix_estimate import MixEstimator
from spdnet.training import load_model

SFREQ, ESTIMATED = 64, {"features.reference": "estimated"}
QUIET = {"task": "epochs", "verbose": False}


def people(counts, seed=0):
    """Trials of people with these counts of each class. A class has its own loud channel."""
    random, X, y, subject = np.random.default_rng(seed), [], [], []
    for person, own in enumerate(counts):
        labels = random.permutation(np.repeat(np.arange(len(own)), own))
        gains = np.exp(random.normal(0, 0.1, (4, 1)) + random.normal()) * (1 + np.eye(4)[labels][..., None])
        X.append(1e-5 * gains * random.normal(size=(len(labels), 4, SFREQ)))
        y += labels.tolist()
        subject += [person] * len(labels)
    return {"X": np.concatenate(X), "y": np.array(y), "subject": np.array(subject)}


def fitted(model, counts, settings):
    known = people([counts] * 8)
    return Classifier(model, SFREQ, settings=settings).fit(known["X"], known["y"], groups=known["subject"])


@pytest.mark.parametrize(
    ("model", "usual", "counts"),
    [
        ("tangent", (12, 12), [(20, 0), (10, 10), (3, 17)]),
        ("spdtransnet", (12, 12), [(20, 0), (10, 10), (3, 17)]),
        ("mdm", (18, 6), [(18, 6), (0, 20)]),
        ("tangent", (8, 8, 8), [(0, 0, 20), (8, 8, 8)]),
    ],
)
def test_the_mix_is_found_and_the_labels_are_right(model, usual, counts):
    new, brief = people(counts, seed=1), {"max_passes": 1} if model == "spdtransnet" else {}
    classifier = fitted(model, usual, ESTIMATED | brief)
    mixes = classifier.estimate_mix(new["X"], groups=new["subject"])
    assert_allclose(mixes, counts / np.sum(counts, axis=1, keepdims=True), atol=0.12)
    assert classifier.score(new["X"], new["y"], groups=new["subject"]) > 0.9
    assert_allclose(classifier.estimate_mix(1e6 * new["X"], groups=new["subject"]), mixes, atol=0.01)


def test_without_it_one_class_is_erased_and_no_mix_is_offered():
    new, classifier = people([(20, 0)], seed=1), fitted("tangent", (12, 12), {})
    assert classifier.score(new["X"], new["y"], groups=new["subject"]) < 0.75
    with pytest.raises(InputError, match="estimated"):
        classifier.estimate_mix(new["X"], groups=new["subject"])


def test_a_saved_model_corrects_and_reports_the_mix(tmp_path):
    np.savez(tmp_path / "known.npz", **people([(12, 12)] * 8), sfreq=SFREQ)
    np.savez(tmp_path / "new.npz", X=people([(0, 20)], seed=1)["X"], sfreq=SFREQ)
    train(tmp_path / "known.npz", model="tangent", out=tmp_path / "model", settings=ESTIMATED, **QUIET)
    labelling = load_model(tmp_path / "model").predict(tmp_path / "new.npz")
    assert np.mean(labelling.probabilities.argmax(axis=1) == 1) > 0.9
    assert any("estimated mix of classes is" in note for note in labelling.notes)
    assert not labelling.warnings


def test_a_run_reports_each_test_subjects_mix(tmp_path):
    np.savez(tmp_path / "x.npz", **people([(12, 12)] * 9 + [(24, 0)]), sfreq=SFREQ)
    arguments = {"models": "tangent", "folds": 3, "out": tmp_path / "run", "settings": ESTIMATED}
    metrics = cross_validate(tmp_path / "x.npz", **arguments, **QUIET)
    found = metrics["models"]["tangent"]
    shares = {name: mix["0"] for fold in found["estimated_mixes"] for name, mix in fold.items()}
    assert shares.pop("9") > 0.85
    assert_allclose(list(shares.values()), [0.5] * 9, atol=0.15)
    assert any("unusual estimated mix of classes in 9 (" in remark for remark in found["remarks"])
    assert any("held-out ones too, has its mix" in note for note in metrics["notes"])


def test_it_is_refused_where_subjects_are_not_centred_whole():
    with pytest.raises(InputError, match="centred by subject"):
        fitted("tangent", (6, 6), ESTIMATED | {"features.scope": "record"})


def test_without_evidence_the_probabilities_stay_and_an_unseen_class_gets_none():
    probabilities = np.random.default_rng(0).dirichlet([1, 1], 10) @ [[1, 0, 0], [0, 0, 1]]
    corrected, mix = MixEstimator(np.array([30, 0, 10]), None, None).correct(probabilities, np.zeros((10, 1)))
    assert_allclose(corrected, probabilities)
    assert_allclose(mix, [0.75, 0, 0.25])


def test_the_clusters_likelihood_is_a_mixture_of_gaussians():
    from scipy.stats import multivariate_normal

    random, mix = np.random.default_rng(0), np.array([0.5, 0.2, 0.3])
    points, centres = random.normal(size=(6, 2)), random.normal(size=(3, 2))
    found = Clusters.of_arrays(np.eye(3, 2), centres)._log_likelihood_grid(points, mix)
    densities = [multivariate_normal(1.8 * each, 0.6**2).pdf(points) for each in centres - mix @ centres]
    assert found[-1, 0] == pytest.approx(np.log(2 * np.pi * mix @ densities).sum())


def saved(path, counts, seed=0):
    """Each seed gives other people, with other numbers."""
    trials = people(counts, seed)
    np.savez(path, X=trials["X"], y=trials["y"], subject=trials["subject"] + 100 * seed, sfreq=SFREQ)
    return path


def test_swapped_inputs_take_their_uncentred_features_with_them(tmp_path):
    arguments = {"models": "mdm", "folds": 2, "out": tmp_path / "run", "settings": ESTIMATED}
    data = saved(tmp_path / "x.npz", [(12, 12)] * 8)
    metrics = cross_validate(data, control="decouple-inputs", **arguments, **QUIET)
    assert [len(fold) for fold in metrics["models"]["mdm"]["estimated_mixes"]] == [4, 4]


def test_too_few_subjects_give_a_warning_and_no_mix(tmp_path):
    data = saved(tmp_path / "x.npz", [(6, 6)] * 3 + [(12, 0)])
    metrics = cross_validate(data, models="mdm", folds=2, out=tmp_path / "run", settings=ESTIMATED, **QUIET)
    assert any("needs 4 training subjects" in each and "fold 0, 1" in each for each in metrics["warnings"])
    assert metrics["models"]["mdm"]["estimated_mixes"] == [{}, {}]
    assert not any("mix" in remark for remark in metrics["models"]["mdm"]["remarks"])

    model = train(data, model="mdm", out=tmp_path / "model", settings=ESTIMATED, **QUIET)
    assert "cannot be estimated" in model.predict(saved(tmp_path / "new.npz", [(12, 0)])).warnings[0]

    known, classifier = people([(6, 6)] * 3), Classifier("mdm", SFREQ, settings=ESTIMATED)
    with pytest.warns(UserWarning, match="needs 4 training subjects"):
        classifier.fit(known["X"], known["y"], known["subject"])
    with pytest.raises(InputError, match="at least 4 subjects"):
        classifier.estimate_mix(known["X"], known["subject"])


def test_a_transfer_from_a_run_reports_the_mixes_of_its_own_subjects(tmp_path):
    source = saved(tmp_path / "source.npz", [(12, 12)] * 10)
    settings = ESTIMATED | {"split.keep_models": True, "task.sfreq": SFREQ}
    arguments = {"models": "mdm", "folds": 2, "channels": "ch0,ch1,ch2,ch3", "settings": settings}
    cross_validate(source, out=tmp_path / "run", **arguments, **QUIET)
    experiment = {
        "data": str(saved(tmp_path / "target.npz", [(12, 12), (24, 0)], seed=1)),
        "task": {"name": "epochs"},
        "models": {"mdm": {"features": {"reference": "estimated"}}},
        "transfer": {"kind": "direct", "data": str(source), "folds": 2, "run": str(tmp_path / "run")},
    }
    (tmp_path / "transfer.yaml").write_text(json.dumps(experiment))
    metrics = run_experiment(tmp_path / "transfer.yaml", out=tmp_path / "transfer", verbose=False)
    for fold in metrics["models"]["mdm"]["estimated_mixes"]:
        assert_allclose([mix["0"] for mix in fold.values()], [0.5, 1.0], atol=0.15)


@pytest.mark.parametrize(
    ("model", "settings", "advice"),
    [
        ("mdm", {}, "features.reference=estimated, or features.reference=training"),
        ("mdm", {"features.scope": "record"}, "features.reference=training"),
        ("mdm", ESTIMATED, "features.reference=training"),
        ("tsmnet", {}, "features.reference=estimated"),
    ],
)
def test_only_a_reference_that_the_model_accepts_is_advised(tmp_path, capsys, model, settings, advice):
    data = saved(tmp_path / "x.npz", [(6, 6)] * 11 + [(12, 0)])
    arguments = {"models": model, "folds": 2, "out": tmp_path / "run", "settings": settings}
    cross_validate(data, task="epochs", dry_run=True, **arguments)
    assert f"Compare with --set {advice}." in capsys.readouterr().out
