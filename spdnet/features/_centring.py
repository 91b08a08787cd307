"""The unlabelled statistics that centre a subject or a recording, such as the mean that whitens it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from spdnet.geometry import mean
from spdnet.geometry._covariance import has_power
from spdnet.geometry._mean import normalised_mean

FAINT = 1e-3
"""A share of the usual variance. Whitening does not magnify a direction that is fainter than this."""
_MEAN_TOLERANCE = 1e-6  # Features are stored in float32.


class CentringSource(Protocol):
    """Where a recipe gets the means that centre its examples.

    The runner measures them on all of a subject's examples (`Centring`), and a layer keeps running means.
    Each method takes a name for the statistic, values ``(examples, windows, ...)``, and a mask
    ``(examples, windows)`` of the values that are ``counted``. Its result broadcasts with the values.
    """

    def average(self, name: str, values: Tensor, counted: Tensor) -> Tensor:
        """The arithmetic mean."""

    def normalised_mean(self, name: str, covariances: Tensor, counted: Tensor) -> Tensor:
        """A mean in which loud and quiet covariances count alike. They may be singular."""

    def riemannian_mean(self, name: str, matrices: Tensor, counted: Tensor) -> Tensor:
        """The affine-invariant mean."""

    def mean_response(self, name: str, waveforms: Tensor, counted: Tensor) -> Tensor:
        """The average waveform. That would erase a single example, which gets its mean over time instead."""


class Centring:
    """The `CentringSource` of one subject or recording.

    Each statistic is measured on the values given and kept under its name, unless ``fixed`` already has it.
    """

    def __init__(self, fixed: Mapping[str, np.ndarray] | None = None) -> None:
        self.values = dict(fixed or {})

    def matrix(self, name: str, measure: Callable[[], Tensor]) -> Tensor:
        """A statistic that is an SPD matrix."""
        return self._kept_or_measured(f"matrix/{name}", measure)

    def array(self, name: str, measure: Callable[[], Tensor]) -> Tensor:
        """Any other statistic. Saved models hold it under the prefix "offset"."""
        return self._kept_or_measured(f"offset/{name}", measure)

    def average(self, name: str, values: Tensor, counted: Tensor) -> Tensor:
        return self.array(name, lambda: values[counted].mean(dim=0))

    def normalised_mean(self, name: str, covariances: Tensor, counted: Tensor) -> Tensor:
        return self.matrix(name, lambda: _normalised_mean_of(covariances[counted]))

    def riemannian_mean(self, name: str, matrices: Tensor, counted: Tensor) -> Tensor:
        return self.matrix(name, lambda: riemannian_mean_of(matrices.flatten(0, -3), counted.flatten()))

    def mean_response(self, name: str, waveforms: Tensor, counted: Tensor) -> Tensor:
        if counted.sum() <= 1:
            waveforms = waveforms.mean(dim=-1, keepdim=True)
        return self.average(name, waveforms, counted)

    def _kept_or_measured(self, key: str, measure: Callable[[], Tensor]) -> Tensor:
        if key not in self.values:
            self.values[key] = measure().numpy()
        return torch.tensor(self.values[key])

    @staticmethod
    def pooled(centrings: Sequence["Centring"]) -> dict[str, np.ndarray]:
        """The mean of each statistic over several subjects or recordings, which all count alike."""
        result = {}
        for key in centrings[0].values:
            arrays = np.broadcast_arrays(*(each.values[key] for each in centrings))
            values = torch.from_numpy(np.stack(arrays))
            result[key] = (mean(values) if key.startswith("matrix/") else values.mean(dim=0)).numpy()
        return result


def riemannian_mean_of(matrices: Tensor, counted: Tensor) -> Tensor:
    """The affine-invariant mean of the ``counted`` ones among ``(windows, n, n)`` matrices."""
    return mean(matrices if counted.all() else matrices[counted], tol=_MEAN_TOLERANCE)


def _normalised_mean_of(covariances: Tensor) -> Tensor:
    is_live = has_power(covariances)
    if not is_live.any():
        return torch.eye(covariances.shape[-1], dtype=covariances.dtype)
    return normalised_mean(covariances[is_live], lambda _, values: values.mean(dim=0), ridge=FAINT)
