"""Reference matrices for whitening, safe against flat stretches and rank-deficient montages."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spdnet.features._windows import Windows
from spdnet.geometry import invsqrtm, mean

_NULL = 1e-11  # A direction with less than this share of the top variance holds rounding error only.
_RIDGE = 1e-13
_MEAN_TOLERANCE = 1e-6  # Features are stored in float32.


def live_windows(parts: Sequence[Windows]) -> Tensor:
    """Which windows may shape the reference.

    A flat window is almost infinitely far from the rest, so a few would drag a geometric mean anywhere.
    Channels that are flat for most of the time that the others are not do not disqualify a window.
    """
    flat = torch.cat([part.flat for part in parts])
    recording = ~flat.all(dim=1) & torch.cat([part.in_reference for part in parts])
    working = flat[recording].sum(dim=0) * 2 <= recording.sum()
    live = recording & ~flat[:, working].any(dim=1)
    return live if live.any() else torch.ones_like(live)


def make_definite(covariances: Tensor) -> Tensor:
    """Make ``(windows, n, n)`` covariances positive definite without moving the healthy ones.

    Directions that are empty in every window (average reference, a dead channel) get one constant variance,
    which whitening turns into exactly 1; a ridge would have it amplify their rounding error instead.
    """
    variances, directions = torch.linalg.eigh(covariances.mean(dim=0))
    level = variances[-1] if variances[-1] > 0 else 1.0
    empty = directions[:, variances <= _NULL * level]
    filled = covariances + level * empty @ empty.mT
    diagonal = filled.diagonal(dim1=-2, dim2=-1)
    diagonal += _RIDGE * (diagonal.sum(dim=-1, keepdim=True) + _RIDGE**0.5 * level)
    return filled


def affine_invariant_reference(matrices: Tensor, live: Tensor) -> Tensor:
    """The affine-invariant mean of the ``live`` ones among ``(windows, n, n)`` matrices."""
    return mean(matrices if live.all() else matrices[live], tol=_MEAN_TOLERANCE)


def whiten_potentials(means: Tensor, examples: int) -> Tensor:
    """Remove the response that all examples share from ``(examples * windows, n, k)`` means, and whiten them.

    Slow potentials spread over the scalp unlike the rhythms, so they need a reference of their own.
    """
    by_example = means.unflatten(0, (examples, -1))
    shared = by_example.mean(dim=0) if examples > 1 else means.mean(dim=(0, 2), keepdim=True)
    deviations = (by_example - shared).flatten(0, 1)
    covariance = torch.einsum("wik,wjk->ij", deviations, deviations) / deviations[:, 0].numel()
    return invsqrtm(make_definite(covariance[None])) @ deviations
