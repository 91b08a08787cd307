"""The fronts of networks that are given ready-made matrices instead of a signal."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import ClassVar

import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.features._centring import CentringSource
from spdnet.features.layers._front import MEMORY
from spdnet.features.layers._statistics import RunningStatistics
from spdnet.geometry import invsqrtm, logm, shrink, vectorize
from spdnet.geometry._checks import as_real, negative_slack, symmetric_part
from spdnet.geometry._covariance import has_power, identity_like, mean_eigenvalue
from spdnet.geometry._factorisations import cholesky, semidefinite
from spdnet.geometry._products import gram, product
from spdnet.geometry.torch_support._precision import full_precision
from spdnet.nn._checks import check_fractions

USUAL_SHRINKAGE = 0.1


class MatrixFront(nn.Module):
    """Maps matrices ``(batch, *example_shape)``, in any unit, to SPD matrices around the identity.

    ``axes`` names what the network reads before ``(n, n)``: nothing, ``("bands",)`` or
    ``("bands", "windows")``. An example may lack the last of these, and the output, ``(batch, *shape)``, then
    has them with a size of 1. Each band is whitened by its own running mean, over all its windows.
    """

    shape: tuple[int, ...]
    _gives_matrices: ClassVar[bool] = True
    """Those stay in single precision in a model of half precision."""

    def __init__(
        self, example_shape: Sequence[int], axes: tuple[str, ...], shrinkage: float = USUAL_SHRINKAGE
    ) -> None:
        super().__init__()
        check_fractions(shrinkage=shrinkage)
        self.example_shape, self.shrinkage = _checked_shape(example_shape, axes), float(shrinkage)
        *leading, n, _ = self.example_shape
        self._bands, self._windows = (*leading, 1, 1)[:2]

        def features_of_identities(statistics: CentringSource) -> Tensor:
            identities = torch.eye(n, dtype=torch.float32).expand(2, *self.example_shape)
            features = self._features(identities, statistics)
            self.shape = (*features.shape[1 : 1 + len(axes)], *features.shape[3:])
            return features

        self.statistics = RunningStatistics(features_of_identities, MEMORY)

    @full_precision
    def forward(self, x: Tensor, groups: Tensor | int | None = None) -> Tensor:
        """Compute the features of a batch and, in training, update the running statistics."""
        given = as_real(x, "x")
        if given.shape[1:] != self.example_shape:
            raise InputError(
                f"x has shape {tuple(given.shape)}, but this network reads a batch of matrices, with the "
                f"shape {self.example_shape} for each example. Give from_matrices the shape of your examples."
            )
        matrices = given.to(self.statistics.pooled.dtype)
        if matrices.shape[0] == 0:
            return matrices.new_empty((0, *self.shape))
        slack = max(negative_slack(x), negative_slack(matrices))  # Of the coarser precision.
        matrices = symmetric_part(semidefinite(matrices, slack, "x"))
        powers = mean_eigenvalue(matrices).flatten(1).mean(dim=1)
        features = self.statistics.run(
            lambda statistics: self._features(matrices, statistics), matrices, powers, groups
        )
        return features.reshape(-1, *self.shape)

    def _features(self, matrices: Tensor, statistics: CentringSource) -> Tensor:
        """``(examples, bands, windows, ...)``"""
        matrices = matrices.reshape(-1, self._bands, self._windows, *matrices.shape[-2:])
        bands = [
            self._band_features(band, str(number), statistics)
            for number, band in enumerate(matrices.unbind(dim=1))
        ]
        return torch.stack(bands, dim=1)

    def _band_features(self, matrices: Tensor, name: str, statistics: CentringSource) -> Tensor:
        """From the ``(examples, windows, n, n)`` matrices of the band that is called ``name``."""
        is_live = has_power(matrices)
        variances = statistics.average(f"variance {name}", matrices.diagonal(dim1=-2, dim2=-1), is_live)
        deviations = torch.where(variances > 0, variances, 1.0).sqrt()
        scaled = matrices / deviations.unsqueeze(-1) / deviations.unsqueeze(-2)
        # A matrix of zeros has no logarithm. It counts towards no statistic, and comes out as the identity.
        is_kept, identity = is_live[..., None, None], identity_like(matrices)
        # Whitening would magnify the negative eigenvalues that rounding leaves, so they are floored first.
        factors = cholesky(torch.where(is_kept, scaled, identity), math.inf, "x")
        reference = statistics.normalised_mean(name, gram(factors), is_live)
        whitened = gram(product(invsqrtm(reference), factors))
        return torch.where(is_kept, shrink(whitened, self.shrinkage), identity)

    def extra_repr(self) -> str:
        return f"{self.example_shape} -> {self.shape}, shrinkage={self.shrinkage:g}"


class MatrixTokens(MatrixFront):
    """The logarithms of those matrices as tokens, less the running mean of the tokens in their band."""

    _gives_matrices = False

    def _band_features(self, matrices: Tensor, name: str, statistics: CentringSource) -> Tensor:
        is_live = has_power(matrices)
        tokens = vectorize(logm(super()._band_features(matrices, name, statistics)))
        centred = tokens - statistics.average(f"token {name}", tokens, is_live)
        return torch.where(is_live[..., None], centred, 0.0)


def _checked_shape(shape: Sequence[int], axes: tuple[str, ...]) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else ()
    are_counts = all(isinstance(size, Integral) and size > 0 for size in sizes)
    if not (are_counts and 2 <= len(sizes) <= 2 + len(axes) and sizes[-1] == sizes[-2]):
        allowed = [f"({', '.join([*axes[:count], 'n', 'n'])})" for count in range(len(axes) + 1)]
        raise InputError(
            f"shape is {shape!r}. Give the shape of one example, without the batch: {' or '.join(allowed)}."
        )
    return tuple(int(size) for size in sizes)
