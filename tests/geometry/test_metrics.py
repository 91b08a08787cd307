from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from spdnet import InputError
from spdnet.geometry import covariance, distance, geodesic, logm, mean, whiten
from spdnet.geometry._geometries import METRICS

pytestmark = pytest.mark.usefixtures("backend")
every_metric = pytest.mark.parametrize("metric", METRICS)


@pytest.mark.parametrize("metric", ["riemann", "logeuclid"])
def test_inversion_invariance_and_extrapolation(metric, spd):
    a, b = spd(2, 20)
    d = partial(distance, metric=metric)
    assert_close(d(a.inverse(), b.inverse()), d(a, b))
    t = torch.linspace(-0.5, 1.5, 20, dtype=torch.float64)
    assert_close(d(a, geodesic(a, b, t, metric)), t.abs() * d(a, b))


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
    assert gradgradcheck(partial(distance, metric=metric), (a, b), fast_mode=True)
    assert gradcheck(partial(geodesic, metric=metric), (a, b, weights), fast_mode=True)
    sets = spd(2, 3, n=3).requires_grad_()
    assert gradcheck(lambda x, w: mean(x, metric, weights=w), (sets, weights), fast_mode=True)


@pytest.mark.parametrize("metric", ["riemann", "wasserstein"])
def test_second_derivative_of_an_iterated_mean_is_refused(metric, spd):
    matrices = spd(3).requires_grad_()
    (gradient,) = torch.autograd.grad(mean(matrices, metric).sum(), matrices, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        gradient.sum().backward()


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


@pytest.mark.parametrize("metric", ["riemann", "wasserstein"])
def test_unconverged_mean_warns(metric, spd):
    sets = torch.stack([spd().expand(5, 4, 4), spd(5, condition=1e4)], 1)
    with pytest.warns(RuntimeWarning, match=r"mean\[1\] has not converged"):
        mean(sets, metric, max_iter=2)
    with pytest.warns(RuntimeWarning, match="has not converged"):
        mean(sets.float(), metric, tol=1e-12)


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
    expected = {"euclid": 5, "wasserstein": 4.5}.get(metric, 4)
    assert mean(torch.tensor([[[2.0]], [[8.0]]]), metric).item() == pytest.approx(expected)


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


@pytest.mark.parametrize("metric", ["riemann", "logeuclid", "logchol", "wasserstein", "euclid"])
def test_the_mean_broadcasts_against_its_weights(metric, spd):
    matrices, weights = spd(2, 5), torch.rand(2, 3, 5, dtype=torch.float64)
    expected = torch.stack(
        [
            torch.stack([mean(own, metric, weights=row) for row in rows])
            for own, rows in zip(matrices, weights, strict=True)
        ]
    )
    torch.testing.assert_close(mean(matrices[:, None], metric, dim=-3, weights=weights), expected)
    torch.testing.assert_close(mean(matrices[0], metric, weights=weights[0]), expected[0])
    by_columns = mean(matrices[0, :, None], metric, weights=weights[0].T)
    torch.testing.assert_close(by_columns, expected[0])
    assert torch.autograd.gradcheck(
        lambda x, w: mean(x + x.mT, metric, weights=w),
        (matrices[0].requires_grad_(), weights[0].requires_grad_()),
        fast_mode=True,
    )
