import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt
from sklearn.base import clone
from sklearn.covariance import oas
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from spdnet import InputError
from spdnet.evaluation import train
from spdnet.models import CSP, FBCSP, MDM, FgMDM, FilterBankCovariances
from spdnet.training import load_model

SFREQ, BANDS = 100, [(8, 12), (20, 24)]


def trials(classes=2, channels=6, count=90):
    """Mixed sources in volts, of which each class strengthens one at 10 Hz."""
    random = np.random.default_rng(0)
    labels = np.arange(count) % classes
    sources = random.standard_normal((count, channels, 200))
    rhythm = np.sin(2 * np.pi * 10 * np.arange(200) / SFREQ)
    sources[np.arange(count), labels % channels] += (1 + labels[:, None] / 4) * rhythm
    signals = 1e-5 * (np.eye(channels) + 0.3 * random.standard_normal((channels, channels))) @ sources
    return signals - signals.mean(axis=-1, keepdims=True), np.array(list("abcd"))[labels]


@pytest.mark.parametrize(("classes", "order"), [(2, "alternate"), (3, "mutual_info"), (4, "mutual_info")])
def test_filters_and_features_are_mnes(classes, order):
    signals, labels = trials(classes)
    matrices = signals @ signals.swapaxes(1, 2) / signals.shape[-1]
    ours = CSP().fit(matrices, labels)
    with mne.use_log_level("error"):
        theirs = mne.decoding.CSP(cov_est="epoch", norm_trace=True, component_order=order)
        features = theirs.fit_transform(signals, labels)
    filters = theirs.filters_[:4]
    signs = np.sign((ours.filters_[0] * filters).sum(axis=1, keepdims=True))
    tolerance = 1e-8 if classes == 2 else 5e-3  # The joint diagonalisation is iterative.
    assert_allclose(signs * ours.filters_[0], filters, atol=tolerance * np.abs(filters).max())
    assert_allclose(ours.transform(matrices), features, atol=tolerance)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("ours", "linear"),
    [
        (CSP(2), LinearDiscriminantAnalysis(solver="lsqr")),
        (CSP(2, "logistic"), LogisticRegression()),
        (FBCSP(2), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")),
    ],
)
def test_probabilities_are_those_of_the_linear_model(ours, linear, classes):
    signals, labels = trials(classes)
    matrices = FilterBankCovariances(SFREQ, [(14, 18), (20, 24)]).transform(signals)
    features = ours.fit(matrices, labels).transform(matrices)
    expected = make_pipeline(StandardScaler(), linear).fit(features, labels).predict_proba(features)
    assert_allclose(ours.predict_proba(matrices), expected, atol=1e-8)


def test_the_filter_bank_gives_oas_covariances_of_unit_trace():
    signals, _ = trials(count=2)
    sections = butter(4, BANDS[1], "bandpass", fs=SFREQ, output="sos")
    expected = oas(sosfiltfilt(sections, signals[1], padtype="even", padlen=SFREQ).T)[0]
    found = FilterBankCovariances(SFREQ, BANDS).transform(signals)[1, 1]
    assert_allclose(found, expected / np.trace(expected), atol=1e-10)


@pytest.mark.parametrize("estimator", [CSP, FBCSP, MDM, FgMDM])
def test_raw_trials_go_through_a_grid_search(estimator):
    pipeline = clone(make_pipeline(FilterBankCovariances(SFREQ), estimator()))
    search = GridSearchCV(pipeline, {"filterbankcovariances__bands": [BANDS[1:], BANDS]}, cv=3)
    assert search.fit(*trials()).best_score_ > 0.9
    assert search.best_params_ == {"filterbankcovariances__bands": BANDS}


@pytest.mark.parametrize("classes", [2, 3])
def test_one_channel_gives_one_component(classes):
    signals, labels = trials(classes, channels=1)
    matrices = FilterBankCovariances(SFREQ, BANDS).transform(signals)
    assert FBCSP().fit(matrices, labels).transform(matrices).shape == (len(labels), len(BANDS))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([CSP()], "FilterBankCovariances first"),
        ([FilterBankCovariances(SFREQ), CSP(0)], "n_components"),
        ([FilterBankCovariances(SFREQ), CSP(classifier="svm")], 'no classifier "svm"'),
        ([FilterBankCovariances(40), CSP()], "sfreq / 2 = 20"),
        ([FilterBankCovariances(SFREQ, (8, 30)), CSP()], "list of"),
    ],
)
def test_wrong_arguments_are_refused(steps, message):
    with pytest.raises(InputError, match=message):
        make_pipeline(*steps).fit(*trials(count=10))


@pytest.mark.parametrize("value", [np.nan, 1e-5])
def test_a_bad_trial_is_named(value):
    signals, _ = trials(count=10)
    signals[7] = value
    with pytest.raises(InputError, match="Trial 7"):
        FilterBankCovariances(SFREQ).transform(signals)


@pytest.mark.parametrize("name", ["csp", "fbcsp"])
def test_a_saved_model_predicts_the_same(name, motor_corpus, tmp_path):
    model = train(motor_corpus, task="motor", model=name, out=tmp_path / name, verbose=False)
    recording = next(motor_corpus.rglob("*.edf"))
    expected = model.predict(recording).probabilities
    assert np.ptp(expected[:, 0]) > 0.2
    assert_allclose(load_model(tmp_path / name).predict(recording).probabilities, expected)
