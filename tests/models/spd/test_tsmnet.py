import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space

from spdnet.features.layers._rows import unpack
from spdnet.geometry import covariance
from spdnet.models._spec import Problem
from spdnet.models.spd._tsmnet import TSMNet, _SubjectNorm, momentum
from spdnet.training._examples import Examples, all_labels
from spdnet.training._recipe import Recipe
from spdnet.training.loop._options import FitOptions


def matrices(seed, count=12):
    generator = torch.Generator().manual_seed(seed)
    mixing = torch.eye(3) + 0.3 * torch.randn(3, 3, generator=generator)
    return covariance(mixing @ torch.randn(count, 3, 200, generator=generator)).double()


def test_reflected_padding_is_numpys():
    padded, plain = (TSMNet(3, 2, 50, 100, padding=padding, side=4) for padding in ("reflect", "none"))
    plain.load_state_dict(padded.state_dict())
    signal = torch.randn(5, 3, 50)
    longer = torch.from_numpy(np.pad(signal, ((0, 0), (0, 0), (4, 5)), mode="reflect"))
    assert_allclose(padded._matrices(signal).detach(), plain._matrices(longer).detach(), atol=1e-6)


def test_the_momentum_falls_as_published():
    found = [momentum(done, 0.2) for done in (0, 0.4, 0.8, 1)]
    assert found == pytest.approx([1, 1.2 - 0.2**0.5, 0.2, 0.2])


def test_evaluation_centres_a_subject_on_their_own_mean_and_variance():
    own = matrices(0)
    expected = tangent_space(own.numpy(), mean_riemann(own.numpy()))
    expected /= np.sqrt(np.square(expected).sum(axis=1).mean())
    assert_allclose(_SubjectNorm(3, 0.2).double().eval()(own, 0).detach(), expected, atol=1e-3)


def test_training_moves_only_the_subjects_own_mean_along_the_geodesic():
    norm, (first, other, second) = _SubjectNorm(3, 0.2).double(), map(matrices, range(3))
    for run, subject in ((first, 0), (other, 1), (second, 0)):
        norm(run, subject, 0.2)
    centres = [mean_riemann(each.numpy()) for each in (first, other, second)]
    means = norm.statistics.row_format.split(unpack(norm.statistics.by_subject).values)["geometric/mean"]
    assert_allclose(means[0], geodesic_riemann(centres[0], centres[2], 0.2), atol=1e-6)
    assert_allclose(means[1], centres[1], atol=1e-6)


def subjects(first, count):
    """Each has their own gains, which dwarf the class's effect, and their trials sorted by class."""
    part = []
    for subject in range(first, first + count):
        random, labels = np.random.default_rng(subject), np.arange(40) // 20
        signal = random.normal(size=(40, 3, 64)) * random.lognormal(0, 0.7, (3, 1))
        signal[labels == 1, 0] *= 1.6
        part += [
            Examples(
                signal.astype("f"), np.flatnonzero(labels == label), labels[labels == label], str(subject)
            )
            for label in (0, 1)
        ]
    return part


def test_a_new_subject_is_centred_on_all_their_records_whatever_their_order():
    recipe = Recipe.resolve(
        "tsmnet", "trials", {"model": {"spatial_filters": 6, "side": 4}, "training": {"learning_rate": 0.03}}
    )
    learner = recipe.learner(Problem((3, 64), ("a", "b"), 64.0, subjects=9))
    learner.fit(subjects(0, 5), subjects(5, 1), FitOptions())
    test = subjects(6, 3)
    mixed = test[::2] + test[1::2]
    assert np.mean(learner.predict_proba(mixed).argmax(axis=1) == all_labels(mixed)) > 0.85
    assert_allclose(learner.predict_proba(mixed)[:20], learner.predict_proba(test[:2])[:20], atol=1e-4)
