import numpy as np
import pytest
import torch
from sklearn.covariance import ledoit_wolf, oas, shrunk_covariance
from torch.autograd import gradcheck
from torch.testing import assert_close

from spdnet import InputError
from spdnet.geometry import covariance, shrink

every_estimator = pytest.mark.parametrize("estimator", ["oas", "lwf", "empirical"])


@pytest.mark.parametrize(("channels", "times"), [(1, 20), (2, 500), (8, 2), (8, 3), (8, 100)])
@pytest.mark.parametrize("mixed", [False, True])
def test_estimators_match_scikit_learn_and_numpy(channels, times, mixed):
    signals = torch.randn(4, channels, times, dtype=torch.float64) + 3
    signals = (signals.cumsum(-2) if mixed else signals).numpy()
    assert_close(covariance(signals).numpy(), np.stack([oas(x.T)[0] for x in signals]))
    for name in "lwf", "ledoit_wolf":
        assert_close(covariance(signals, name).numpy(), np.stack([ledoit_wolf(x.T)[0] for x in signals]))
    assert_close(
        covariance(signals, "empirical").numpy(), np.stack([np.atleast_2d(np.cov(x)) for x in signals])
    )


@every_estimator
@pytest.mark.parametrize("amplitude", [1e-12, 1e6])
def test_single_precision_at_any_scale(estimator, amplitude, relative_error):
    def results(signals, unit):
        matrices = covariance(signals.requires_grad_(), estimator) / unit**2
        return matrices, torch.autograd.grad(matrices.square().sum(), signals)[0] * unit

    signals = torch.randn(3, 4, 50, dtype=torch.float64).cumsum(-2)
    assert (
        max(map(relative_error, results((signals * amplitude).float(), amplitude), results(signals, 1)))
        < 1e-5
    )


@every_estimator
def test_gradient_and_flat_signals(estimator):
    signals = torch.randn(2, 3, 12, dtype=torch.float64).cumsum(-2).requires_grad_()
    assert gradcheck(lambda x: covariance(x, estimator), signals)
    flat = torch.full((3, 77), 0.1, requires_grad=True)
    matrix = covariance(flat, estimator)
    assert not matrix.any()
    assert not torch.autograd.grad(matrix.sum(), flat)[0].any()
    assert covariance(torch.empty(0, 3, 10), estimator).shape == (0, 3, 3)


def test_refusals():
    signals = torch.randn(3, 2, 10)
    with pytest.raises(InputError, match="Choose from: oas, lwf, ledoit_wolf, empirical"):
        covariance(signals, "scm")
    with pytest.raises(InputError, match="2 samples"):
        covariance(signals[..., :1])
    with pytest.raises(InputError, match=r"x\[0\] is too large"):
        covariance(signals * 1e30)
    signals[1, 0, 4] = torch.nan
    with pytest.raises(InputError, match=r"x\[1\] contains NaN"):
        covariance(signals)


def test_shrink_matches_scikit_learn_and_is_differentiable(spd):
    matrices, amounts = spd(3), torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)
    assert_close(shrink(matrices, 0.2).numpy(), shrunk_covariance(matrices.numpy(), 0.2))
    assert_close(shrink(matrices, amounts)[1], shrink(matrices[1], 0.5))
    with pytest.raises(InputError, match=r"amount\[2\] must be from 0 to 1, not 1.8"):
        shrink(matrices, 2 * amounts)
    with pytest.raises(InputError, match=r"X\[0\] is not positive definite"):
        shrink(-matrices, 0.1)
    assert gradcheck(shrink, (matrices.requires_grad_(), amounts.requires_grad_()))


@pytest.mark.parametrize("estimator", ["oas", "lwf"])
def test_a_channel_that_is_always_far_louder_is_named(estimator):
    x = 1e-5 * torch.randn(9, 5, 100)
    x[:, 0] = 0
    x[2, 3] *= 1000
    covariance(x, estimator)  # Neither a flat channel nor an artefact gives a warning.
    x[:, 1] *= 1000
    covariance(x, "empirical")
    with pytest.warns(RuntimeWarning, match=r"channels \[1\] .* Divide each"):
        covariance(x, estimator)
