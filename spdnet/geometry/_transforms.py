"""Maps from SPD matrices to SPD matrices: whitening and augmentation."""

import torch
from torch import Tensor

from spdnet._errors import InputError
from spdnet.geometry._checks import (
    as_matrices,
    as_matrix_pair,
    as_real,
    broadcastable,
    finite,
    negative_slack,
)
from spdnet.geometry._cholesky import cholesky, semidefinite
from spdnet.geometry._operators import full_precision
from spdnet.geometry._products import gram, product
from spdnet.geometry._scalar import POWER, ScalarFunction
from spdnet.geometry._spectral import spectral


def whiten(X: Tensor, G: Tensor) -> Tensor:
    """Transport SPD matrices so that ``G`` becomes the identity.

    Computes G^(-1/2) X G^(-1/2), which preserves affine-invariant distances.
    Both arguments are ``(..., n, n)`` and broadcast.
    """
    matrices, reference = as_matrix_pair(X, G, ("X", "G"))
    whitener = spectral(reference, ScalarFunction(POWER, -0.5), negative_slack(G), "G")
    # A singular G magnifies the rounding in X, which a plain product would turn into negative eigenvalues.
    return gram(product(whitener, cholesky(matrices, negative_slack(X), "X")))


@full_precision
def augment(X: Tensor, A: Tensor) -> Tensor:
    """Embed features ``A`` ``(..., n, k)`` in SPD matrices ``X`` ``(..., n, n)``.

    Returns [[X + A A^T, A], [A^T, I]], ``(..., n + k, n + k)``, which is SPD with the determinant of X.
    Batch dimensions broadcast.
    """
    matrices, features = as_matrices(X, "X"), as_real(A, "A")
    n = matrices.shape[-1]
    if (
        features.ndim < 2
        or features.shape[-2] != n
        or not broadcastable(matrices.shape[:-2], features.shape[:-2])
    ):
        raise InputError(
            f"A has shape {tuple(features.shape)}, but X of shape {tuple(matrices.shape)} needs "
            f"(..., {n}, k) with batch dimensions that broadcast."
        )
    features = features.to(torch.promote_types(matrices.dtype, features.dtype))
    corner = semidefinite(matrices, negative_slack(X), "X") + gram(finite(features, "A"))
    batch, k = corner.shape[:-2], features.shape[-1]
    features = features.expand(*batch, n, k)
    identity = torch.eye(k, dtype=corner.dtype, device=corner.device).expand(*batch, k, k)
    return torch.cat([torch.cat([corner, features], -1), torch.cat([features.mT, identity], -1)], -2)
