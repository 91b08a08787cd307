"""Batch norm under the LogEuclidean, log-Cholesky and Bures-Wasserstein metrics."""

import copy
import pickle

import numpy as np
import pytest
import torch
from pyriemann.geometry.base import expm, invsqrtm, powm, sqrtm
from pyriemann.geometry.distance import distance_wasserstein
from pyriemann.geometry.mean import mean_wasserstein
from pyriemann.geometry.tangentspace import exp_map_wasserstein, log_map_wasserstein
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from spdnet import geometry
from spdnet.geometry import covariance, distance, geodesic, mean, transport, unvectorize
from spdnet.nn import LogEig, SPDBatchNorm
from spdnet.nn.normalisation._root_sums import divide_by_root_sums

DOUBLE = {"dtype": torch.float64}
IDENTITY = torch.eye(3, **DOUBLE)
METRICS = ["logeuclid", "logchol", "wasserstein"]
OPTIONS = {metric: {"metric": metric} for metric in METRICS} | {
    "logchol with a power": {"metric": "logchol", "power": 0.5},
    "generalised wasserstein": {"metric": "wasserstein", "power": 0.5, "learn_metric": True},
}
every_metric = pytest.mark.parametrize("metric", METRICS)
every_variant = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def subject(seed, *batch):
    torch.manual_seed(seed)
    mixing = IDENTITY + 0.3 * torch.randn(3, 3, **DOUBLE)
    return covariance(mixing @ torch.randn(*batch, 3, 12, **DOUBLE))


def layer_with_random_weights(**options):
    """Its dispersion is small enough to keep Bures-Wasserstein outputs clear of the floor."""
    torch.manual_seed(0)
    layer = SPDBatchNorm(3, **options, **DOUBLE)
    for name, parameter in layer.named_parameters():
        if name == "log_scale":
            torch.nn.init.normal_(parameter, mean=-1.5, std=0.1)
        else:
            torch.nn.init.normal_(parameter, std=0.3)
    return layer


def matrix_of(token):
    return expm(unvectorize(token.detach()).numpy())


@every_metric
@pytest.mark.parametrize("unit", [1e-28, 1e-10, 1, 1e12])
def test_outputs_have_the_learned_mean_and_dispersion_and_one_batch_suffices(metric, unit):
    x, layer = unit * subject(0, 3, 4, 2), layer_with_random_weights(metric=metric, n_bands=2)
    result = layer(x)
    bias, pooled = geometry.expm(unvectorize(layer.bias)), result.flatten(0, 1)
    assert_close(mean(pooled, metric), bias)
    assert_close(distance(pooled, bias, metric).square().mean(0).sqrt(), layer.log_scale.exp().flatten())
    assert_close(layer.running_mean / unit, mean(x.flatten(0, 1) / unit, metric))
    assert_close(layer.eval()(x), result)


@every_variant
@pytest.mark.parametrize("dispersion", [True, False])
@pytest.mark.parametrize("unit", [1e-28, 1e-10, 1e12])
def test_the_unit_changes_no_output_or_gradient_in_single_precision(options, dispersion, unit):
    results = []
    for factor in unit, 1:
        layer = layer_with_random_weights(**options, dispersion=dispersion).float()
        x = subject(0, 8).float().requires_grad_()
        outputs = layer(factor * x)
        layer(factor * 2 * x[:5])
        results.append([outputs, *torch.autograd.grad(outputs.sin().sum(), x), layer.eval()(factor * x)])
    assert_close(*results, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("metric", ["logchol", "wasserstein"])
def test_a_small_power_does_not_hide_the_variance_of_a_narrow_batch(metric):
    x, power = geometry.powm(subject(0, 9), 0.01), 0.1
    outputs = SPDBatchNorm(3, metric=metric, power=power, **DOUBLE)(x)
    distances = distance(geometry.powm(outputs, power), IDENTITY, metric) / power
    assert distances.square().mean().item() == pytest.approx(1)


def transport_by_the_paper(vectors, start, end):
    """One of the two matrices is the identity, so the eigenvectors of their sum are those of both."""
    basis = np.linalg.eigh(start + end).eigenvectors
    before, after = np.diag(basis.T @ start @ basis), np.diag(basis.T @ end @ basis)
    gains = np.sqrt((after[:, None] + after) / (before[:, None] + before))
    return basis @ (gains * (basis.T @ vectors @ basis)) @ basis.T


@pytest.mark.parametrize("dispersion", [True, False])
@pytest.mark.parametrize(("power", "learn_metric"), [(1, False), (0.5, False), (1, True), (0.5, True)])
def test_wasserstein_takes_the_steps_of_gbwbn_in_pyriemann(dispersion, power, learn_metric):
    x, identity = 1e-10 * subject(0, 9), np.eye(3)
    layer = layer_with_random_weights(
        metric="wasserstein", dispersion=dispersion, power=power, learn_metric=learn_metric
    )
    metric = matrix_of(layer.log_metric) if learn_metric else identity
    images = invsqrtm(metric) @ powm(1e10 * x.numpy(), power) @ invsqrtm(metric)
    bias = invsqrtm(metric) @ powm(matrix_of(layer.bias), power) @ invsqrtm(metric)
    centre = mean_wasserstein(images, tol=1e-13, maxiter=500)
    unit = np.trace(centre) / 3
    images, centre = images / unit, centre / unit

    vectors = transport_by_the_paper(log_map_wasserstein(images, centre), centre, identity)
    if dispersion:
        variance = np.mean([distance_wasserstein(each, centre) ** 2 for each in images]) / power**2
        vectors *= layer.log_scale.exp().item() / np.sqrt(variance)
    biased = exp_map_wasserstein(transport_by_the_paper(vectors, identity, bias), bias)
    expected = powm(sqrtm(metric) @ biased @ sqrtm(metric), 1 / power)
    np.testing.assert_allclose(layer(x).detach(), expected, atol=1e-7)


def test_the_closed_form_is_the_integrated_parallel_transport():
    start, vectors = subject(0, 1), subject(1, 4) - IDENTITY
    expected = transport(vectors, start, IDENTITY, "wasserstein")
    assert_close(2**0.5 * divide_by_root_sums(vectors, start), expected)


@pytest.mark.parametrize("n_bases", [1, 2])
@pytest.mark.parametrize("eigenvalues", [(1, 1, 1), (2, 2, 0.5), (3, 1, 0.2)])
def test_the_transport_has_exact_derivatives_at_tied_eigenvalues(n_bases, eigenvalues):
    rotations = torch.linalg.qr(subject(0, n_bases)).Q
    bases = rotations * torch.tensor(eigenvalues, **DOUBLE) @ rotations.mT
    inputs = subject(1, 2).requires_grad_(), bases.requires_grad_()

    def function(vectors, bases):
        return divide_by_root_sums(vectors + vectors.mT, bases + bases.mT)

    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs)


def test_a_quieter_matrix_never_gives_a_louder_wasserstein_output():
    layer = SPDBatchNorm(1, metric="wasserstein", **DOUBLE)
    layer(torch.linspace(0.9, 1.1, 9, **DOUBLE).view(9, 1, 1))
    outputs = layer.eval()(torch.linspace(0.1, 2, 50, **DOUBLE).view(50, 1, 1)).flatten()
    assert outputs.diff().min() > -1e-12
    assert outputs[0].item() == pytest.approx(0.01**2)


@every_variant
@pytest.mark.parametrize("subjects", [None, torch.tensor([4, 1, 4, 1, 4])])
def test_gradients_pass_through_the_batch_statistics(options, subjects):
    layer = layer_with_random_weights(**options, per_subject=subjects is not None)
    names = list(dict(layer.named_parameters()))

    def function(x, *weights):
        return torch.func.functional_call(layer, dict(zip(names, weights, strict=True)), (x + x.mT, subjects))

    for x in subject(0, 5), IDENTITY.repeat(5, 1, 1):
        assert gradcheck(function, (x.requires_grad_(), *layer.parameters()), fast_mode=True)


def test_in_training_only_the_flat_metrics_have_a_second_derivative():
    def has_second_derivative(metric):
        layer = layer_with_random_weights(metric=metric)
        return gradgradcheck(lambda x: layer(x + x.mT), subject(0, 5).requires_grad_(), fast_mode=True)

    assert has_second_derivative("logeuclid")
    assert has_second_derivative("logchol")
    with pytest.raises(NotImplementedError, match="first derivative only"):
        has_second_derivative("wasserstein")


@every_metric
def test_batches_of_one_learn_the_statistics_of_the_stream(metric):
    x = 1e-10 * subject(0, 100)
    stream, at_once = (SPDBatchNorm(3, metric=metric, momentum=0, **DOUBLE) for _ in range(2))
    outputs = torch.stack([stream(matrix) for matrix in x])
    at_once(x)
    assert distance(stream.running_mean, at_once.running_mean) < 0.05
    assert stream.running_variance.item() == pytest.approx(at_once.running_variance.item(), rel=0.05)
    assert 0.5 < distance(outputs[20:], IDENTITY, metric).mean() < 1.5


@every_metric
def test_momentum_forgets_along_a_geodesic(metric):
    first, second = subject(0, 6), 4 * subject(1, 6)
    layer = SPDBatchNorm(3, metric=metric, momentum=0.75, **DOUBLE)
    layer(first), layer(second)
    assert_close(layer.running_mean, geodesic(mean(first, metric), mean(second, metric), 0.75, metric))


@every_variant
@pytest.mark.parametrize("n_bands", [None, 2])
def test_subjects_in_one_pass_equal_subjects_one_by_one(options, n_bands):
    subjects = torch.tensor([9, 2, 9, 7, 2, 9, 4, 2, 9])  # 7 and 4 are lone.
    shape = (9,) if n_bands is None else (9, n_bands)
    together = layer_with_random_weights(**options, n_bands=n_bands, per_subject=True)
    apart = {each: layer_with_random_weights(**options, n_bands=n_bands) for each in (2, 4, 7, 9)}
    for seed, training in enumerate([True, True, False]):
        x = subject(seed, *shape).requires_grad_()
        outputs, expected = together.train(training)(x, subjects), torch.empty_like(x)
        for each, layer in apart.items():
            expected[subjects == each] = layer.train(training)(x[subjects == each])
        assert_close(outputs, expected)
        assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (outputs, expected)))
    assert_close(together.running_mean, torch.stack([layer.running_mean for layer in apart.values()]))


@every_variant
def test_bands_equal_separate_layers(options):
    banded, batches = layer_with_random_weights(**options, n_bands=2), [subject(0, 5, 2), subject(1, 5, 2)]
    outputs = [banded(x) for x in batches] + [banded.eval()(batches[0])]
    for band in range(2):
        single = SPDBatchNorm(3, **options, **DOUBLE)
        single.load_state_dict({name: each[band] for name, each in banded.named_parameters()}, strict=False)
        expected = [single(x[:, band]) for x in batches] + [single.eval()(batches[0][:, band])]
        assert_close([each[:, band] for each in outputs], expected)


@every_metric
def test_a_lone_matrix_of_a_new_subject_is_centred_on_the_mean_of_the_known_ones(metric):
    layer = SPDBatchNorm(3, metric=metric, n_bands=2, per_subject=True, **DOUBLE)
    layer(torch.stack([subject(0, 6, 2), 3 * subject(1, 6, 2)]), torch.tensor([0, 1]))
    with pytest.warns(UserWarning, match="no statistics of a subject"):
        output = layer.eval()(mean(layer.running_mean, metric), 5)
    assert_close(output, IDENTITY.expand(2, 3, 3))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:torch")
@every_metric
def test_evaluation_by_subject_compiles(metric):
    torch.compiler.reset()
    x, subjects = subject(0, 6), torch.arange(6) % 2
    layer = SPDBatchNorm(3, metric=metric, per_subject=True, **DOUBLE)
    expected = layer(x, subjects)
    assert_close(torch.compile(layer.eval(), fullgraph=True, backend="aot_eager")(x, subjects), expected)


@pytest.mark.usefixtures("backend")
@every_variant
@pytest.mark.parametrize("fault", ["average reference", "few samples", "flat trials", "artefact"])
def test_evaluation_repeats_training_on_faulty_eeg_in_single_precision(options, fault):
    torch.manual_seed(0)
    signals = 1e-5 * (torch.eye(16) + 0.3 * torch.randn(16, 16)) @ torch.randn(24, 16, 64)
    if fault == "average reference":
        signals -= signals.mean(-2, keepdim=True)
    elif fault == "few samples":
        signals = signals[..., :6]
    elif fault == "flat trials":
        signals[:3] = 0
    else:
        signals[0] *= 1000
    x, layer = covariance(signals, "empirical"), SPDBatchNorm(16, **options)
    outputs = layer(x)
    gradients = torch.autograd.grad(LogEig()(outputs).sin().sum(), list(layer.parameters()))
    assert all(each.isfinite().all() for each in gradients)
    assert_close(layer.eval()(x), outputs, rtol=1e-3, atol=1e-3)


@every_variant
def test_an_artefact_far_outside_a_narrow_training_set_does_not_overflow(options):
    torch.manual_seed(0)
    x, layer = covariance(torch.randn(20, 3, 2000)), SPDBatchNorm(3, **options)
    layer(x)
    for gain in 1e-12, 1e12:
        assert LogEig()(layer.eval()(gain * x)).abs().max() < 41


@pytest.mark.parametrize("saved", ["riemann", *METRICS])
def test_the_state_of_another_metric_is_refused(saved):
    state = SPDBatchNorm(3, metric=saved).state_dict()
    for other in {"riemann", *METRICS} - {saved}:
        with pytest.raises(RuntimeError, match=r"Missing key.*running_"):
            SPDBatchNorm(3, metric=other).load_state_dict(state)


def test_a_layer_that_was_pickled_before_there_were_metrics_is_affine_invariant():
    layer, x = layer_with_random_weights(), subject(0, 6)
    old = copy.deepcopy(layer)
    del old.metric, old.power, old.learn_metric
    assert_close(pickle.loads(pickle.dumps(old))(x), layer(x))
