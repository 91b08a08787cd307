"""The arithmetic of the statistics that centre one batch in a layer."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from spdnet.features._centring import FAINT
from spdnet.geometry import geodesic, mean
from spdnet.geometry._covariance import has_power
from spdnet.geometry._mean import normalised_mean


class BatchStatistics:
    """The `CentringSource` of a layer: it gives each example of one batch the statistics of its group.

    The batch is divided into groups, such as subjects. For each group, a statistic is measured on the group's
    examples. The ``stored`` statistic then moves towards that by the group's entry of ``rates``: 0 keeps what
    is stored, and 1 takes the batch's own. Without ``rates``, what is stored is used, and nothing is
    measured. Without ``stored``, what is measured is used.

    Each method takes values ``(examples, windows, ...)``, and which of them are ``counted``, ``(examples,
    windows)``. What it returns broadcasts with the values.
    """

    def __init__(
        self,
        group_of_example: Tensor,
        examples_seen: Tensor,
        stored: Mapping[str, Tensor] | None,
        rates: Tensor | None,
    ) -> None:
        self.group_of_example = group_of_example
        self.examples_seen = examples_seen  # By each group's statistics, once they have moved.
        self.stored = stored
        self.rates = rates
        self.moved: dict[str, Tensor] = {}  # The statistics after this batch, for the layer to store.

    @property
    def n_groups(self) -> int:
        return self.examples_seen.shape[0]

    def average(self, name: str, values: Tensor, counted: Tensor) -> Tensor:
        def measure(weights: Tensor) -> Tensor:
            sums = (values * _broadcastable(weights, values)).sum(dim=1)
            return sum_by_group(sums, self.group_of_example, self.n_groups)

        return self._statistic(f"average/{name}", counted, measure, _move_along_line)

    def normalised_mean(self, name: str, covariances: Tensor, counted: Tensor) -> Tensor:
        is_live = has_power(covariances)

        def average(part: str, values: Tensor) -> Tensor:
            return self.average(f"{part} {name}", values, counted & is_live)

        return normalised_mean(covariances, average, ridge=FAINT)

    def riemannian_mean(self, name: str, matrices: Tensor, counted: Tensor) -> Tensor:
        def measure(weights: Tensor) -> Tensor:
            # All groups are averaged in one call, so the smaller are filled up with examples of no weight.
            belongs = self.group_of_example == torch.arange(self.n_groups, device=counted.device)[:, None]
            largest_group = int(belongs.sum(dim=1).max())
            members = belongs.long().argsort(dim=1, descending=True)[:, :largest_group]
            member_weights = torch.where(belongs.gather(1, members)[..., None], weights[members], 0)
            return mean(matrices[members].flatten(1, 2), dim=1, weights=member_weights.flatten(1))

        return self._statistic(f"geometric/{name}", counted, measure, _move_along_geodesic)

    def mean_response(self, name: str, waveforms: Tensor, counted: Tensor) -> Tensor:
        average = self.average(name, waveforms, counted)
        is_lone = _broadcastable(self._for_each_example(self.examples_seen <= 1), average)
        return torch.where(is_lone, average.mean(dim=-1, keepdim=True), average)

    def _statistic(
        self,
        name: str,
        counted: Tensor,
        measure: Callable[[Tensor], Tensor],
        move: Callable[[Tensor, Tensor, Tensor], Tensor],
    ) -> Tensor:
        """``measure`` takes the weight of each window, and gives the statistic of each group."""
        if self.stored is not None and self.rates is None:
            return self._for_each_example(self.stored[name])

        has_counted = sum_by_group(counted.sum(dim=1), self.group_of_example, self.n_groups) > 0
        statistic = measure(self._window_weights(counted, has_counted))
        if self.stored is not None and self.rates is not None:
            # A group with no counted window keeps what is stored, unless that is to be replaced anyway.
            rates = torch.where(has_counted | (self.rates == 1), self.rates, 0)
            statistic = move(self.stored[name], statistic, rates)
        self.moved[name] = statistic.detach()
        return self._for_each_example(statistic)

    def _window_weights(self, counted: Tensor, has_counted: Tensor) -> Tensor:
        """Equal for a group's counted windows, or for all if it has none. They sum to 1 in each group."""
        has_weight = counted | ~has_counted[self.group_of_example, None]
        weights = has_weight.to(self.examples_seen.dtype)
        totals = sum_by_group(weights.sum(dim=1), self.group_of_example, self.n_groups)
        return weights / totals[self.group_of_example, None]

    def _for_each_example(self, by_group: Tensor) -> Tensor:
        """``(groups, ...)`` as ``(examples, 1, ...)``. A single group is left to broadcast."""
        if by_group.shape[0] == 1:
            return by_group.unsqueeze(1)
        return by_group[self.group_of_example].unsqueeze(1)


def sum_by_group(values: Tensor, group_of_example: Tensor, n_groups: int) -> Tensor:
    return values.new_zeros(n_groups, *values.shape[1:]).index_add(0, group_of_example, values)


def _move_along_line(stored: Tensor, measured: Tensor, rates: Tensor) -> Tensor:
    return stored.lerp(measured, _broadcastable(rates, measured))


def _move_along_geodesic(stored: Tensor, measured: Tensor, rates: Tensor) -> Tensor:
    is_replaced = _broadcastable(rates == 1, measured)
    if is_replaced.all():
        return measured
    start = torch.where(is_replaced, measured, stored)  # A new group has zeros stored, which are not SPD.
    return torch.where(is_replaced, measured, geodesic(start, measured, rates))


def _broadcastable(values: Tensor, other: Tensor) -> Tensor:
    """``values`` with trailing dimensions of size 1, so that it has as many as ``other``."""
    return values.view(*values.shape, *[1] * (other.ndim - values.ndim))
