"""Tokens that can be denied the covariances between channels, to measure what those contribute."""

from dataclasses import replace
from typing import Any, Literal

from torch import Tensor

from spdnet.features._base import Signal
from spdnet.features._tokens import TokenFeatures, _Measured


class AblatedTokenFeatures(TokenFeatures):
    kind: Literal["ablated-tokens"] = "ablated-tokens"  # type: ignore[assignment]
    null_covariances: bool = False
    """Zero the off-diagonal entries of every covariance, the whitening reference's too."""

    def _measure(self, signal: Signal) -> _Measured:
        measured = super()._measure(signal)
        windows = replace(measured.windows, scatter=self._ablated(measured.windows.scatter))
        return replace(measured, windows=windows)

    def _overall_covariance(self, *arguments: Any, **options: Any) -> Tensor:
        overall = super()._overall_covariance(*arguments, **options)
        # The naive order averages augmented matrices, whose covariances are null already.
        return overall if self.order == "naive" else self._ablated(overall)

    def _ablated(self, matrices: Tensor) -> Tensor:
        return matrices.diagonal(dim1=-2, dim2=-1).diag_embed() if self.null_covariances else matrices
