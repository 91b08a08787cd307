"""Covariances that lack some channels, and their whitening. A missing channel's row and column are zero."""

from dataclasses import replace

import torch
from torch import Tensor

from spdnet.features._base import Estimator
from spdnet.features._centring import riemannian_mean_of
from spdnet.features._windows import Windows
from spdnet.geometry import invsqrtm
from spdnet.geometry._covariance import correlations, identity_like
from spdnet.geometry._products import tall_product

_RIDGE = 1e-4  # Of correlations: far above the rounding of float32, which whitening would amplify.


def variances(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def outer(vectors: Tensor) -> Tensor:
    return vectors[..., :, None] * vectors[..., None, :]


def covariances_among(windows: Windows, band: int, estimator: Estimator, usable: Tensor) -> Tensor:
    """``(examples, windows, n, n)``, of the ``(examples, n)`` channels that are ``usable``.

    Shrinkage acts on the correlations, or a loud channel would leak into the variances of the others.
    """
    by_example = (len(usable), -1)
    scatter, flat = windows.scatter[band].unflatten(0, by_example), windows.flat.unflatten(0, by_example)
    usable = usable & ~flat.all(dim=1)
    scatter = scatter * outer(usable)[:, None]
    # A short dropout is neither signal nor worth the whole example: its windows take the others' mean.
    gaps = (flat & usable[:, None]).any(dim=-1)[..., None, None]
    if gaps.any():
        intact = ~gaps | gaps.all(dim=1, keepdim=True)
        means = (scatter * intact).sum(dim=1, keepdim=True) / intact.sum(dim=1, keepdim=True)
        scatter = torch.where(gaps, means, scatter)
    shrunk = replace(windows, scatter=correlations(scatter)[None]).covariances(0, estimator)
    return outer(variances(scatter).sqrt()) * torch.lerp(shrunk, identity_like(shrunk), _RIDGE)


def filled(matrices: Tensor, chosen: Tensor) -> Tensor:
    """``(windows, n, n)`` with each missing channel uncorrelated, at its usual power in the ``chosen``."""
    powers = variances(matrices)
    present = powers > 0
    known = present & (chosen[:, None] | ~(present & chosen[:, None]).any(dim=0))
    usual = (torch.where(known, powers, 1.0).log().sum(dim=0) / known.sum(dim=0).clamp_min(1)).exp()
    return matrices + (usual * ~present).diag_embed()


def reference_among(matrices: Tensor, chosen: Tensor, *, euclidean: bool = False) -> Tensor:
    """The mean of the ``chosen`` among ``(windows, n, n)`` matrices, whatever the channels' gains."""
    chosen = chosen & (variances(matrices) > 0).any(dim=1)
    chosen = chosen if chosen.any() else torch.ones_like(chosen)
    matrices = filled(matrices, chosen)
    if euclidean:
        return matrices[chosen].mean(dim=0)
    scales = outer(variances(matrices)[chosen].log().mean(dim=0).mul(0.5).exp())
    return scales * riemannian_mean_of(matrices / scales, chosen)


def whitened_among(matrices: Tensor, reference: Tensor) -> Tensor:
    """Whiten ``(..., windows, n, n)`` by the part of ``(..., n, n)`` that concerns their channels.

    Missing channels get the identity's rows. No channel's gain has any effect on the result.
    """
    present = (variances(matrices) > 0).any(dim=-2)
    whitener = invsqrtm(correlations(reference * outer(present))) * variances(reference).rsqrt()[..., None, :]
    whitened = tall_product(tall_product(matrices, whitener.mT).mT, whitener.mT)
    variances(whitened).add_(~present.unsqueeze(-2))
    return whitened
