"""The estimators as users of pyRiemann and scikit-learn expect them."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from pyriemann import classification, tangentspace
from pyriemann.estimation import Covariances
from pyriemann.geometry.mean import mean_riemann
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline

from spdnet import InputError
from spdnet.models import (
    CSP,
    FBCSP,
    MDM,
    CommonSubspace,
    FgMDM,
    FilterBankCovariances,
    Recentre,
    TangentClassifier,
    TangentSpace,
)

CLASSIFIERS = [MDM(), FgMDM(), TangentClassifier(), CSP(2), CSP(2, "logistic"), FBCSP(2)]
every_classifier = pytest.mark.parametrize("estimator", CLASSIFIERS, ids=repr)
every_metric = pytest.mark.parametrize("metric", ["riemann", "logeuclid", "logchol", "wasserstein", "euclid"])
RANDOM = np.random.default_rng(0)
y, groups = np.arange(120) % 2, np.arange(120) // 20
signals = RANDOM.normal(size=(120, 4, 60)) * np.exp(RANDOM.normal(size=(6, 4, 1)))[groups]
signals[y == 1, 0] *= 1.4
X, FOLDS = signals @ signals.swapaxes(1, 2) / 60, GroupKFold(3)


def by_hand(estimator, score=None):
    """The scores of a loop that gives the groups to every call."""
    scores = []
    for train, test in FOLDS.split(X, y, groups):
        fitted = clone(estimator).fit(X[train], y[train], groups[train])
        probabilities = fitted.predict_proba(X[test], groups[test])[:, 1]
        scores.append(
            score(y[test], probabilities) if score else fitted.score(X[test], y[test], groups=groups[test])
        )
    return scores


@every_metric
def test_distances_and_tangent_vectors_are_pyriemanns(metric):
    own, labels, weights = X[:20], y[:20], RANDOM.uniform(1, 2, 20)
    theirs = classification.MDM(metric=metric).fit(own, labels, sample_weight=weights)
    ours = MDM(metric=metric).fit(own, labels, sample_weight=weights)
    assert_allclose(ours.transform(own), theirs.transform(own), rtol=1e-4)
    assert (ours.predict(1.0 * own) == theirs.predict(own)).all()
    space = TangentSpace(metric).fit(own, sample_weight=weights)
    expected = tangentspace.TangentSpace(metric=metric).fit(own, sample_weight=weights).transform(own)
    assert_allclose(space.transform(own), expected, atol=1e-4)
    assert_allclose(space.inverse_transform(space.transform(own)), own, atol=1e-8)


def test_a_metric_for_each_use():
    metric = {"mean": "logeuclid", "distance": "riemann", "map": "riemann"}
    expected = classification.FgMDM(metric=metric).fit(X, y).transform(X)
    assert_allclose(FgMDM(metric=metric).fit_transform(X, y), expected, rtol=1e-4)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "wasserstein", "euclid"])
@pytest.mark.parametrize("kind", [MDM, TangentClassifier])
def test_square_volts_give_the_same_labels(kind, metric):
    labels = [kind(metric=metric).fit(unit * X[:20], y[:20]).predict(unit * X[:20]) for unit in (1, 1e-12)]
    assert (labels[0] == labels[1]).all()


@every_classifier
@pytest.mark.parametrize("recentre", [False, True])
@pytest.mark.parametrize("count", [8, 40])
def test_a_weight_is_a_number_of_repeats(estimator, recentre, count):
    estimator, weights = clone(estimator).set_params(recentre=recentre), np.resize([2, 1, 0, 3, 1], count)
    repeated = clone(estimator).fit(X[:count].repeat(weights, axis=0), y[:count].repeat(weights))
    weighted = estimator.fit(X[:count], y[:count], sample_weight=weights)
    assert_allclose(weighted.predict_proba(X[:40]), repeated.predict_proba(X[:40]), atol=1e-4)


@every_classifier
def test_one_trial_of_each_class_is_enough(estimator):
    assert clone(estimator).fit(X[:2], ["a", "b"]).predict(X[:2]).tolist() == ["a", "b"]


@every_classifier
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"X": X + 0j}, "Complex data not supported"),
        ({"X": X.astype(str).astype(object) + "x"}, "numbers"),
        ({"y": np.linspace(20.5, 80, 120)}, "continuous"),
        ({"y": np.where(y, 1, np.nan)}, "NaN"),
        ({"y": np.eye(2)[y]}, "one per example"),
        ({"X": np.tril(X)}, "symmetric"),
        ({"y": None}, "one per example"),
        ({"sample_weight": -np.ones(120)}, "sample_weight"),
        ({"sample_weight": y}, "class 0"),
        ({"groups": np.ones(120)}, "sample_weight="),
    ],
)
def test_refusals(estimator, changes, words):
    estimator = clone(estimator)
    with pytest.raises(InputError, match=words):
        estimator.fit(**{"X": X, "y": y} | changes)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_other_refusals():
    for step in TangentSpace(), Recentre(), CommonSubspace(), FilterBankCovariances(100):
        with pytest.raises(InputError, match="Complex"):
            step.fit_transform(X + 0j)
    with pytest.raises(InputError, match="metric="):
        MDM("riemann").fit(X, y)
    with pytest.raises(InputError, match='"logeuclid"'):
        MDM(metric="logeuclidean").fit(X, y)


def test_recentring_is_whitening_by_each_groups_mean():
    found = Recentre().fit_transform(X, groups=groups.astype(str))
    assert_allclose(mean_riemann(found[groups == 3]), np.eye(4), atol=1e-6)
    assert_allclose(MDM().fit_transform(found, y), MDM(recentre=True).fit_transform(X, y, groups))


def test_an_average_reference_needs_the_common_subspace():
    referenced = signals - signals.mean(axis=1, keepdims=True)
    singular = referenced @ referenced.swapaxes(1, 2)
    with pytest.raises(InputError, match="CommonSubspace"):
        MDM().fit(singular, y)
    expected = MDM().fit_transform(singular[:, 1:, 1:], y)
    assert_allclose(make_pipeline(CommonSubspace(), MDM()).fit_transform(singular, y), expected, rtol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("estimator", [MDM(recentre=True), CSP(recentre=True)], ids=repr)
def test_the_groups_of_a_cross_validation_reach_the_estimator(estimator, routing):
    given = {"params": {"groups": groups}} if routing else {"groups": groups}
    expected = by_hand(estimator)
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_allclose(cross_val_score(estimator, X, y, cv=FOLDS, **given), expected)
        assert_allclose(
            cross_val_score(estimator, X, y, cv=FOLDS, scoring="roc_auc", **given),
            by_hand(estimator, roc_auc_score),
        )
        assert np.mean(cross_val_predict(estimator, X, y, cv=FOLDS, **given) == y) == pytest.approx(
            np.mean(expected)
        )
    assert (
        cross_val_score(estimator, X, y, cv=list(FOLDS.split(X, y, groups))).mean() < np.mean(expected) - 0.05
    )


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("kind", [MDM, FgMDM, TangentClassifier, CSP])
def test_a_grid_search_with_groups(kind, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(kind(), {"recentre": [False, True]}, cv=FOLDS, error_score="raise").fit(
            X, y, groups=groups
        )
    assert search.best_params_ == {"recentre": True}
    assert search.best_score_ == pytest.approx(np.mean(by_hand(kind(recentre=True))))
    best, expected = pickle.loads(pickle.dumps(search.best_estimator_)), kind(recentre=True).fit(X, y, groups)
    assert_allclose(best.predict_proba(2 * X[:20]), expected.predict_proba(X[:20]), atol=1e-6)
    with pytest.warns(UserWarning, match="as one subject's"):
        best.predict(2 * X)
    best.fit(2 * X[:20], y[:20])


def test_groups_reach_other_processes():
    scores = cross_val_score(MDM(recentre=True), X, y, groups=groups, cv=FOLDS, n_jobs=2, pre_dispatch=1)
    assert_allclose(scores, by_hand(MDM(recentre=True)))


def test_in_a_pipeline_groups_are_routed_or_refused():
    last = TangentSpace(), LogisticRegression(class_weight="balanced", max_iter=5000)
    expected = by_hand(TangentClassifier(recentre=True))
    assert_allclose(
        cross_val_score(make_pipeline(Recentre(), *last), X, y, groups=groups, cv=FOLDS), expected
    )
    bank = FilterBankCovariances(60, [None], "empirical", unit_trace=False)
    own = make_pipeline(bank, CommonSubspace(), Recentre(), *last)
    found = cross_val_score(own, signals, y, groups=groups, cv=FOLDS, scoring="balanced_accuracy")
    assert_allclose(found, expected, atol=0.03)
    pipeline = make_pipeline(Covariances(), Recentre(), *last)
    with pytest.raises(InputError, match="enable_metadata_routing"):
        cross_val_score(pipeline, signals, y, groups=groups, cv=FOLDS, error_score="raise")
    with sklearn.config_context(enable_metadata_routing=True):
        assert_allclose(
            cross_val_score(pipeline, signals, y, params={"groups": groups}, cv=FOLDS), expected, atol=0.03
        )
