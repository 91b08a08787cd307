"""Batch normalisation in three steps, for the metrics under which matrices cannot simply be whitened.

1. Centre. The *deviation* of a matrix is the tangent vector that leads to it from the mean G, transported to
   the identity. It is written so that its Frobenius norm is the distance from G.
2. Scale. The deviations are multiplied by s / sqrt(v).
3. Bias. They are transported to the learned mean B, and followed from there.

A *centre* is the point that represents a mean.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from spdnet.geometry._covariance import mean_eigenvalue
from spdnet.geometry._products import frobenius_norm
from spdnet.geometry.solvers._weighted_sets import even_sets
from spdnet.nn.normalisation._base import FURTHEST, Normalisation, Statistics, scaling_factors, squared_norm
from spdnet.nn.normalisation._deformation import Deformation
from spdnet.nn.state._batch_weight import weigh_batch


class TangentNormalisation(Normalisation):
    """The steps that these metrics share. The extra statistic is the centre of the running mean.

    Only that centre is computed with. The mean itself may be too ill-conditioned to give it back.
    """

    furthest = FURTHEST

    def __init__(self, log_bias: Tensor, log_scale: Tensor | None, deformation: Deformation) -> None:
        self.log_bias = log_bias
        self.log_scale = log_scale
        self.deformation = deformation

    @abstractmethod
    def find_centres(self, points: Tensor, sizes: list[int] | None) -> Tensor:
        """The centre of each set, ``(..., n_sets, n, n)``."""

    @abstractmethod
    def interpolate(self, start: Tensor, end: Tensor, share: Tensor) -> Tensor:
        """The centre that lies this ``share`` of the way along the geodesic between two centres."""

    @abstractmethod
    def to_matrices(self, centres: Tensor) -> Tensor:
        """The inverse of `represent`."""

    @abstractmethod
    def deviations(self, points: Tensor, centres: Tensor) -> Tensor:
        """Step 1. The result must not depend on the unit of the matrices."""

    @abstractmethod
    def add_to_bias(self, deviations: Tensor) -> Tensor:
        """Step 3, which gives the outputs."""

    def normalise_sets(
        self, matrices: Tensor, points: Tensor, sizes: list[int] | None
    ) -> tuple[Tensor, list[Tensor]]:
        sets = even_sets(matrices, sizes)
        centres = self.find_centres(points, sizes)
        deviations = self.deviations(points, sets.spread(centres))
        variance = sets.mean(squared_norm(deviations))
        outputs = self.add_to_bias(self._scale(deviations, sets.spread(variance)))
        return outputs, [centres.detach(), variance.detach()]

    def normalise_by(self, points: Tensor, running: Statistics) -> Tensor:
        deviations = self.deviations(points, running.extra)
        return self.add_to_bias(self._scale(deviations, running.variance))

    def _scale(self, deviations: Tensor, variance: Tensor) -> Tensor:
        if self.log_scale is None:
            return deviations
        # The deviations are those of the images. Divided by the power, they are deformed distances, like s.
        power = self.deformation.power
        factors = scaling_factors(deviations / power, variance / power**2, self.log_scale, self.furthest)
        return deviations * factors

    def average_rows(self, running: Statistics) -> Statistics:
        centre = self.find_centres(running.extra, None)
        return Statistics(self.to_matrices(centre), centre, running.variance.mean(-3, keepdim=True))

    def update(
        self, running: list[Tensor], batch: list[Tensor], least_rate: float, may_restart: bool
    ) -> tuple[list[Tensor], Tensor | None]:
        mean, centre, variance = (each.movedim(0, -3) for each in running[:3])
        batch_centre, batch_variance = (each.movedim(0, -3) for each in batch)
        batches_seen = running[3].reshape(-1, 1, 1)

        log_power_ratio = _log_power(self.to_matrices(batch_centre)) - _log_power(mean)
        rate, is_left_out, batches_seen = weigh_batch(
            batches_seen, log_power_ratio, least_rate, may_restart, torch
        )

        # A centre with no weight may be empty or in a remote unit, so it is kept out of the arithmetic.
        start = torch.where(rate == 1, batch_centre, centre)
        end = torch.where(is_left_out, centre, batch_centre)
        new_centre = torch.where(is_left_out, centre, self.interpolate(start, end, rate))
        new_mean = torch.where(is_left_out, mean, self.to_matrices(new_centre))

        # The variance of a mixture includes that between its means, which is all that batches of one show.
        old_part = variance + squared_norm(self.deviations(start, new_centre))
        batch_part = batch_variance + squared_norm(self.deviations(end, new_centre))
        new_variance = torch.where(is_left_out, variance, (1 - rate) * old_part + rate * batch_part)

        moved = [each.movedim(-3, 0) for each in (new_mean, new_centre, new_variance)]
        return [*moved, batches_seen.reshape(-1)], None


def amplitude(factors: Tensor) -> Tensor:
    """The root of the mean eigenvalue of C C^T, ``(..., 1, 1)``, which is the unit of a deviation from it."""
    return frobenius_norm(factors)[..., None, None] / math.sqrt(factors.shape[-1])


def _log_power(means: Tensor) -> Tensor:
    """``(rows, 1, 1)``, averaged over any bands."""
    log_powers = mean_eigenvalue(means).log()
    return log_powers if log_powers.ndim == 3 else log_powers.mean(0)
