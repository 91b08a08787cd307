from functools import partial

import pytest
import torch
from pyriemann.geometry.distance import distance as pyriemann_distance
from pyriemann.geometry.geodesic import geodesic as pyriemann_geodesic
from pyriemann.geometry.mean import mean_logeuclid, mean_riemann
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from spdnet import InputError
from spdnet.geometry import covariance, distance, geodesic, logm, mean, whiten
from spdnet.geometry._metrics import METRICS

pytestmark = pytest.mark.usefixtures("backend")
every_metric = pytest.mark.parametrize("metric", METRICS)


@every_metric
def test_parity_with_pyriemann(metric, spd):
    matrices, weights = spd(300), torch.rand(300, dtype=torch.float64)
    a, b = matrices[:2]
    assert distance(a, b, metric) == pytest.approx(pyriemann_distance(a.numpy(), b.numpy(), metric))
    assert_close(geodesic(a, b, 0.3, metric).numpy(), pyriemann_geodesic(a.numpy(), b.numpy(), 0.3, metric))
    oracle = {"riemann": mean_riemann, "logeuclid": mean_logeuclid}[metric]
    expected = oracle(matrices.numpy(), sample_weight=weights.numpy().copy())
    assert_close(mean(matrices, metric, weights=weights).numpy(), expected)


@every_metric
def test_metric_axioms(metric, spd):
    a, b, c = spd(3, 20)
    d = partial(distance, metric=metric)
    assert_close(d(a, b), d(b, a))
    assert_close(d(a.inverse(), b.inverse()), d(a, b))
    assert (d(a, c) <= d(a, b) + d(b, c)).all()
    t = torch.linspace(-0.5, 1.5, 20, dtype=torch.float64)
    assert_close(d(a, geodesic(a, b, t, metric)), t.abs() * d(a, b))
    assert_close(mean(torch.stack([a, b]), metric, weights=[3, 1]), geodesic(a, b, 0.25, metric))


def test_congruence_invariance(spd):
    matrices, mixing = spd(6), torch.randn(4, 4, dtype=torch.float64)
    mixed = mixing @ matrices @ mixing.T
    assert_close(distance(mixed[0], mixed), distance(matrices[0], matrices))
    assert_close(mean(mixed), mixing @ mean(matrices) @ mixing.T)


@every_metric
def test_gradients(metric, spd):
    a, b = (matrices.requires_grad_() for matrices in spd(2, 2, n=3))
    weights = torch.rand(2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(partial(distance, metric=metric), (a, b))
    assert gradgradcheck(partial(distance, metric=metric), (a, b))
    assert gradcheck(partial(geodesic, metric=metric), (a, b, weights))
    sets = spd(2, 3, n=3).requires_grad_()
    assert gradcheck(lambda x, w: mean(x, metric, weights=w), (sets, weights), fast_mode=True)


@every_metric
def test_gradients_where_matrices_coincide(metric, spd):
    a = spd(n=3, condition=2).requires_grad_()
    b = a.detach().clone().requires_grad_()
    assert distance(a, b, metric) == 0
    assert gradcheck(partial(distance, metric=metric), (a, b))
    assert gradcheck(lambda x, y: distance(x, y, metric) ** 2, (a, b))
    assert gradcheck(partial(geodesic, t=0.3, metric=metric), (a, b))
    assert gradcheck(partial(mean, metric=metric), torch.eye(2).repeat(3, 1, 1).double().requires_grad_())


def test_second_derivative_of_the_iterated_mean_is_refused(spd):
    matrices = spd(3).requires_grad_()
    (gradient,) = torch.autograd.grad(mean(matrices).sum(), matrices, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        gradient.sum().backward()


@every_metric
@pytest.mark.parametrize("scale", [1e-24, 1e-10, 1e12])
def test_single_precision_at_any_scale(metric, scale, spd, relative_error):
    def results(matrices, unit):
        matrices = matrices.requires_grad_()
        a, b = matrices[:2]
        outputs = distance(a, b, metric), mean(matrices, metric) / unit, geodesic(a, b, 0.4, metric) / unit
        return *outputs, *(torch.autograd.grad(output.sum(), matrices)[0] * unit for output in outputs)

    matrices = spd(6)
    assert max(map(relative_error, results((matrices * scale).float(), scale), results(matrices, 1))) < 5e-5


def test_distance_across_all_scales_and_conditions(spd):
    a = spd()
    assert distance((a * 1e-24).float(), (a * 1e12).float()) == pytest.approx(2 * 36 * 2.302585, rel=1e-5)
    b = spd(condition=1e12)
    assert distance(b, b.inverse()) == pytest.approx(2 * float(logm(b).norm()), rel=1e-4)


@pytest.mark.parametrize(("count", "condition", "max_iter"), [(500, 30, 9), (3, 1e6, 40), (50, 1e10, 25)])
def test_mean_of_widely_spread_matrices_converges_quickly(count, condition, max_iter, spd):
    matrices = spd(count, n=6, condition=condition) * torch.logspace(-6, 6, count)[:, None, None]
    centre = mean(matrices, tol=1e-8, max_iter=max_iter)
    assert logm(whiten(matrices, centre)).mean(0).norm() < 1e-6


def test_unconverged_mean_warns(spd):
    sets = torch.stack([spd().expand(5, 4, 4), spd(5, condition=1e4)], 1)
    with pytest.warns(RuntimeWarning, match=r"mean\[1\] has not converged"):
        mean(sets, max_iter=2)
    with pytest.warns(RuntimeWarning, match="has not converged"):
        mean(sets.float(), tol=1e-12)


@every_metric
def test_mean_along_any_dimension(metric, spd):
    matrices, weights = spd(2, 150, 3), torch.rand(2, 150, 3, dtype=torch.float64)
    matrices[0] = spd(150, 3, condition=1e5) * 1e9
    original = matrices.clone()
    means = mean(matrices, metric, dim=1, weights=weights)
    assert torch.equal(matrices, original)
    assert_close(means[1, 2], mean(matrices[1, :, 2], metric, weights=weights[1, :, 2]), rtol=0, atol=1e-13)
    assert_close(mean(matrices, metric, dim=-4, weights=weights), means)
    assert_close(mean(matrices[1, :1, 0], metric), matrices[1, 0, 0])
    assert mean(matrices[:, :0], metric).shape == (0, 3, 4, 4)
    assert mean(torch.tensor([[[2.0]], [[8.0]]]), metric).item() == pytest.approx(4)


@every_metric
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_matrices_stay_finite(metric, dtype):
    signals = torch.randn(30, 5, 6, 40, dtype=dtype) * 1e-5
    signals[:, 0] -= signals[:, 0].mean(-2, keepdim=True)
    signals[:, 1, 2] = 0
    signals[:, 2, :, 3:] = 0
    signals[:, 3] = signals[:2, 4] = 0
    matrices = covariance(signals, "empirical").requires_grad_()
    centre = mean(matrices, metric)
    for result in centre, distance(matrices, centre, metric), logm(whiten(matrices[:, :3], centre[:3])):
        assert result.isfinite().all()
        assert torch.autograd.grad(result.sum(), matrices, retain_graph=True)[0].isfinite().all()


@every_metric
def test_refusals(metric, spd):
    good, bad = spd(2, 3, 5)
    bad[2, 1] *= -1
    for call, message in [
        (partial(distance, good, bad), r"B\[2, 1\] is not positive definite"),
        (partial(geodesic, bad * torch.nan, good, 0.5), r"A\[0, 0\] contains NaN"),
        (partial(mean, bad), r"X\[2, 1\] is not positive definite"),
        (partial(distance, good, good[:2]), "must broadcast"),
        (partial(geodesic, good, good, torch.ones(2)), "t has shape"),
        (partial(mean, good, dim=-1), "not a batch dimension"),
        (partial(mean, good[:0]), "nothing to average"),
        (partial(mean, good, weights=[1, 2]), r"shape \(3,\)"),
        (partial(mean, good, weights=[1, 2, -1]), "non-negative"),
        (partial(mean, good, max_iter=0), "max_iter >= 1"),
    ]:
        with pytest.raises(InputError, match=message):
            call(metric=metric)
    with pytest.raises(InputError, match=f'Did you mean "{metric}"'):
        mean(good, metric + "ian")
