"""Ordinary batch normalisation, with the promises of the other layers."""

from numbers import Real

import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.geometry._checks import as_real, finite
from spdnet.nn._checks import can_update_buffers, check_counts, finite_tokens
from spdnet.nn.state._batch_weight import weigh_batch
from spdnet.nn.state._precision import at_least_single, for_model
from spdnet.nn.state._statistics_layer import StatisticsLayer

_RELATIVE_EPSILON = 1e-5
_ROUNDING_STEPS = 16  # How far the mean of equal values may lie from them, in machine epsilons.


class EuclideanBatchNorm(StatisticsLayer):
    r"""Ordinary batch normalisation, for the tokens or signals in a network of SPD matrices.

    With the mean $m$ and variance $v$ of each feature, and a learned weight $w$ and bias $b$,

    $$
    y = w \frac{x - m}{\sqrt{v + \epsilon}} + b.
    $$

    Use it in place of ``torch.nn.BatchNorm1d`` where you need what spdnet's other layers promise. It differs
    in four ways. $\epsilon$ is 1e-5 of the features' mean variance, so any unit will do. A training batch
    with a single value of each feature is normalised by the running statistics, and leaves them as they are.
    Those statistics are safe from shape probes and checkpoints, as in ``SPDBatchNorm``. And the layer also
    trains under ``torch.func`` transforms, without updating them.

    The features must share one unit, because $\epsilon$ damps a feature whose standard deviation is under
    about a 300th of the others'. And if every training batch has a single value of each feature, the layer
    never gets statistics, and normalises nothing.

    Parameters
    ----------
    n_features
        The number of features, each of which has its own statistics and weights.
    dim
        The dimension that holds the features: -1 for tokens ``(..., n_features)``, and -2 for signals
        ``(..., n_features, times)``. The statistics are taken over all the other dimensions.
    momentum
        From 0, for a plain average, to 1. The k-th batch enters the running statistics with the weight
        ``max(momentum, 1 / k)``, so the first sets them.
    device, dtype
        Where the weights are made, and in which precision. The statistics have at least single precision.

    Returns
    -------
    Tensor
        A call keeps the shape of its input.

    Attributes
    ----------
    weight, bias
        The learned $w$ and $b$, ``(n_features,)``.
    running_mean, running_variance
        The $m$ and $v$ that evaluation uses.

    Examples
    --------
    >>> import torch
    >>> from spdnet.nn import EuclideanBatchNorm
    >>> signals = EuclideanBatchNorm(8, dim=-2)(1e-5 * torch.randn(32, 8, 256))  # EEG in volts
    >>> round(signals.std().item(), 2)
    1.0
    """

    running_mean: Tensor
    running_variance: Tensor
    batches_seen: Tensor

    def __init__(
        self,
        n_features: int,
        *,
        dim: int = -1,
        momentum: float = 0.1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_counts(n_features=n_features)
        if dim not in (-1, -2):
            raise InputError(f"dim is {dim!r}. Give -1 for tokens, or -2 for signals.")
        if not isinstance(momentum, float | Real) or not 0 <= float(momentum) <= 1:
            raise InputError(f"momentum is {momentum!r}. Give a number from 0, for a plain average, to 1.")
        self.n_features, self.dim, self.momentum = int(n_features), int(dim), float(momentum)
        self.weight = nn.Parameter(torch.empty(self.n_features, device=device, dtype=dtype))
        self.bias = nn.Parameter(torch.empty_like(self.weight))
        sizes = {"running_mean": self.n_features, "running_variance": self.n_features, "batches_seen": 1}
        for name, size in sizes.items():
            self.register_buffer(name, torch.empty(size, device=device, dtype=at_least_single(dtype)))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Set the weights to 1 and the biases to 0, and forget the statistics."""
        self.weight.fill_(1)
        self.bias.zero_()
        self.running_mean.zero_()
        self.running_variance.fill_(1)
        self._restart_statistics()
        self._has_only_seen_probes = True

    def forward(self, x: Tensor) -> Tensor:
        """Normalise a batch and, in training, update the running statistics.

        Parameters
        ----------
        x
            Tokens ``(..., n_features)`` or, with ``dim=-2``, signals ``(..., n_features, times)``.

        Returns
        -------
        Tensor
            The normalised values, shaped like ``x``.
        """
        values = as_real(x, "x")
        if values.ndim < -self.dim or values.shape[self.dim] != self.n_features:
            raise InputError(
                f"x has shape {tuple(values.shape)}, but this layer is for {self.n_features} features in "
                f"dimension {self.dim}. Build it with the sizes of your input."
            )
        columns = finite_tokens(values).unsqueeze(-1) if self.dim == -1 else finite(values, "x")
        centred, mean, variance = self._centre(columns)
        gain = self.weight * (variance + _epsilon(mean, variance)).rsqrt()
        outputs = torch.addcmul(self.bias[:, None], centred, gain[:, None])
        return for_model(outputs.view_as(values), self.weight.dtype)

    def _centre(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The centred ``(..., n_features, times)``, and the mean and variance that this pass uses."""
        layer, may_restart = self, True
        is_updating = self._is_training and can_update_buffers()
        if is_updating:
            layer, may_restart = self._start_training_pass(columns, None)
        count = columns.numel() // self.n_features
        if self._is_adapting and count < 2:
            raise InputError(
                f"x has {count} of each feature's values, and a variance needs at least 2. Give adapt all "
                "the examples together."
            )
        if not (self._is_training or self._is_adapting) or count < 2:
            return columns - layer.running_mean[:, None], layer.running_mean, layer.running_variance

        others = (*range(columns.ndim - 2), -1)
        mean = columns.mean(others)
        centred = columns - mean[:, None]
        variance = centred.square().mean(others)
        if self._is_adapting:
            self._restart_statistics()
            self._has_only_seen_probes = False
        if is_updating or self._is_adapting:
            layer._update_running_statistics(
                mean.detach(), variance.detach() * count / (count - 1), may_restart
            )
        return centred, mean, variance

    def _update_running_statistics(self, mean: Tensor, variance: Tensor, may_restart: bool) -> None:
        log_power_ratio = _log_power(mean, variance) - _log_power(self.running_mean, self.running_variance)
        least_rate = 0.0 if self._stand_in.wants_equal_weights else self.momentum
        weight = weigh_batch(self.batches_seen, log_power_ratio, least_rate, may_restart, torch)
        for running, measured in (self.running_mean, mean), (self.running_variance, variance):
            running.copy_((1 - weight.rate) * running + weight.rate * measured)
        self.batches_seen.copy_(weight.batches_seen)

    def _restart_statistics(self) -> None:
        self.batches_seen.zero_()

    def _forget_probes(self, inputs: Tensor) -> None:
        self._restart_statistics()

    def extra_repr(self) -> str:
        """Describe the layer for ``print``.

        Returns
        -------
        str
            Its sizes and options.
        """
        return f"n_features={self.n_features}, dim={self.dim}, momentum={self.momentum}"


def _epsilon(mean: Tensor, variance: Tensor) -> Tensor:
    """What is added to each variance. It is 1 if no feature varies, so that rounding is not scaled up."""
    rounding = (_ROUNDING_STEPS * torch.finfo(mean.dtype).eps * mean).square()
    epsilon = _RELATIVE_EPSILON * variance.mean()
    varies = (variance > rounding).any() & (epsilon > 0)
    return torch.where(varies, epsilon, 1.0)


def _log_power(mean: Tensor, variance: Tensor) -> Tensor:
    power = (mean.square() + variance).mean()
    return power.clamp_min(torch.finfo(power.dtype).tiny).log()
