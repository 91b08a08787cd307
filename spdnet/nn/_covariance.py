"""From signals to SPD matrices."""

import torch
from torch import Tensor, nn

from spdnet._errors import unknown_name
from spdnet.geometry._covariance import ESTIMATORS, covariance
from spdnet.nn._checks import can_update_buffers, check_switches


class Covariance(nn.Module):
    """Covariances ``(..., channels, channels)`` of signals ``(..., channels, times)``, in a unit u.

    Computes covariance(x / u). The first training batch that is not flat fixes u for good, as the power of
    ten nearest its typical amplitude, and u is saved with the weights. Until then, and with
    ``rescale=False``, u = 1. Left in volts, a logarithm has about -23 on its diagonal, which swamps the
    gradients of a linear layer. One unit for all keeps the differences in power between examples.
    """

    unit_exponent: Tensor
    has_unit: Tensor

    def __init__(
        self, estimator: str = "oas", *, rescale: bool = True, device: torch.device | str | None = None
    ) -> None:
        super().__init__()
        if estimator not in ESTIMATORS:
            raise unknown_name("covariance estimator", estimator, ESTIMATORS)
        check_switches(rescale=rescale)
        self.estimator, self.rescale = estimator, rescale
        if rescale:
            self.register_buffer("unit_exponent", torch.zeros((), dtype=torch.long, device=device))
            self.register_buffer("has_unit", torch.zeros((), dtype=torch.bool, device=device))

    def reset_parameters(self) -> None:
        for buffer in self.buffers():
            buffer.zero_()

    def forward(self, x: Tensor) -> Tensor:
        matrices = covariance(x, self.estimator)
        if not self.rescale:
            return matrices
        if self.training and can_update_buffers():
            self._choose_unit(matrices.detach())
        unit = 10 ** self.unit_exponent.to(matrices.dtype)
        return matrices / unit / unit

    def _choose_unit(self, matrices: Tensor) -> None:
        powers = matrices.diagonal(dim1=-2, dim2=-1).mean(-1)
        live = powers > 0
        exponent = torch.where(live, powers, 1.0).log10().sum() / (2 * live.sum().clamp_min(1))
        self.unit_exponent.copy_(torch.where(self.has_unit, self.unit_exponent, exponent.round().long()))
        self.has_unit.copy_(self.has_unit | live.any())

    def extra_repr(self) -> str:
        return f"estimator={self.estimator!r}, rescale={self.rescale}"
