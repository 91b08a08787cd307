"""Symmetric matrices as vectors: the upper triangle, row by row."""

import math

import torch
from torch import Tensor

from spdnet._errors import InputError
from spdnet.geometry._checks import as_matrices, as_real


def triangle_size(p: int) -> int:
    """The number of entries, p (p + 1) / 2, in the triangle of a p x p matrix."""
    return p * (p + 1) // 2


def _entry_weights(rows: Tensor, columns: Tensor, like: Tensor) -> Tensor:
    return like.new_full((), math.sqrt(2)).where(rows != columns, 1.0)


def vectorize(X: Tensor, *, isometric: bool = True) -> Tensor:
    """The upper triangles, by rows, ``(..., n (n + 1) / 2)`` of symmetric matrices ``(..., n, n)``.

    If ``isometric``, off-diagonal entries are multiplied by sqrt(2), so that the Euclidean norm of the
    vector is the Frobenius norm of the matrix.
    """
    matrices = as_matrices(X, "X")
    n = matrices.shape[-1]
    rows, columns = torch.triu_indices(n, n, device=matrices.device)
    vectors = _select(matrices.flatten(-2), rows * n + columns)
    return vectors * _entry_weights(rows, columns, vectors) if isometric else vectors


def unvectorize(v: Tensor, *, isometric: bool = True) -> Tensor:
    """The inverse of ``vectorize``: ``(..., n (n + 1) / 2)`` to symmetric ``(..., n, n)``."""
    vectors = as_real(v, "v")
    length = vectors.shape[-1] if vectors.ndim else 0
    n = int(math.sqrt(2 * length))
    if length == 0 or triangle_size(n) != length:
        raise InputError(
            f"v has shape {tuple(vectors.shape)}, but its last dimension must be n (n + 1) / 2 for some "
            f"n >= 1, such as {triangle_size(n + 1)}."
        )
    indices = torch.arange(n, device=vectors.device)
    rows, columns = torch.minimum(indices[:, None], indices), torch.maximum(indices[:, None], indices)
    matrices = _select(vectors, (rows * (2 * n - rows - 1) // 2 + columns).flatten()).unflatten(-1, (n, n))
    return matrices / _entry_weights(rows, columns, vectors) if isometric else matrices


def _select(vectors: Tensor, positions: Tensor) -> Tensor:
    # Along a last dimension, gather is several times faster than index_select on a CPU.
    return vectors.gather(-1, positions.expand(*vectors.shape[:-1], -1))
