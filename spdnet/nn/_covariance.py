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
        if self.training:
            self._choose_unit(matrices.detach().diagonal(dim1=-2, dim2=-1).mean(-1))
        unit = 10 ** self.unit_exponent.to(matrices.dtype)
        return matrices / unit / unit

    def _choose_unit(self, powers: Tensor) -> None:
        tensors = powers, self.unit_exponent, self.has_unit
        if can_update_buffers():
            _store_first_unit(*tensors)
            return
        # The unit is a constant shared by all examples, so it can be set from outside the transforms.
        with torch._C._DisableFuncTorch():
            _store_first_unit(*map(torch.func.debug_unwrap, tensors))

    def extra_repr(self) -> str:
        return f"estimator={self.estimator!r}, rescale={self.rescale}"


def _store_first_unit(powers: Tensor, unit_exponent: Tensor, has_unit: Tensor) -> None:
    live = powers > 0
    exponent = torch.where(live, powers, 1.0).log10().sum() / (2 * live.sum().clamp_min(1))
    unit_exponent.copy_(torch.where(has_unit, unit_exponent, exponent.round().long()))
    has_unit.copy_(has_unit | live.any())
