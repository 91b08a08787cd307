"""The five metrics. Tangent vectors are symmetric matrices: velocities of curves of SPD matrices."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from spdnet.geometry._barycentre import barycentre
from spdnet.geometry._checks import negative_slack, symmetric_part
from spdnet.geometry._cholesky import cholesky, semidefinite
from spdnet.geometry._karcher import karcher_mean
from spdnet.geometry._parallel import carry
from spdnet.geometry._polar import align, lyapunov
from spdnet.geometry._products import frobenius_norm, gram, product, solve_lower, weighted_sum
from spdnet.geometry._scalar import EXP, LOG, ScalarFunction
from spdnet.geometry._spectral import congruence, differential, expm, log_of_gram, spectral


class Metric(ABC):
    """A metric checks matrices once, in ``represent``, and computes on what that returns."""

    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor:
        """Cholesky factors, unless overridden: they halve the digits lost to ill-conditioning."""
        return cholesky(matrices, slack, name)

    @abstractmethod
    def distance(self, a: Tensor, b: Tensor) -> Tensor: ...

    @abstractmethod
    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor: ...

    @abstractmethod
    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        """The mean of unchecked matrices along the negative ``dim``; weights ``(..., k)`` sum to one."""

    @abstractmethod
    def exp_map(self, vectors: Tensor, base: Tensor) -> Tensor: ...

    @abstractmethod
    def log_map(self, points: Tensor, base: Tensor) -> Tensor: ...

    @abstractmethod
    def transport(self, vectors: Tensor, start: Tensor, end: Tensor) -> Tensor: ...


def _whitened(vectors: Tensor, factors: Tensor) -> Tensor:
    """L^-1 V L^-T."""
    return solve_lower(factors, solve_lower(factors, vectors).mT)


def _velocity(factors: Tensor, change: Tensor) -> Tensor:
    """The velocity of C C^T, given that of C."""
    half = product(change, factors.mT)
    return half + half.mT


def _differ(a: Tensor, b: Tensor) -> Tensor:
    """Rounding would leave equal matrices a tiny distance apart, with a unit gradient of noise."""
    return (a != b).flatten(-2).any(-1)


class AffineInvariant(Metric):
    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.matrix_norm(log_of_gram(solve_lower(a, b))) * _differ(a, b)

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return gram(product(a, expm(t / 2 * log_of_gram(solve_lower(a, b)))))

    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        return karcher_mean(matrices, weights, dim, slack, tol, max_iter)

    def exp_map(self, vectors: Tensor, base: Tensor) -> Tensor:
        return gram(product(base, expm(_whitened(vectors, base) / 2)))

    def log_map(self, points: Tensor, base: Tensor) -> Tensor:
        return symmetric_part(congruence(log_of_gram(solve_lower(base, points)), base))

    def transport(self, vectors: Tensor, start: Tensor, end: Tensor) -> Tensor:
        frame = product(start, expm(log_of_gram(solve_lower(start, end)) / 2))
        return symmetric_part(congruence(_whitened(vectors, start), frame))


class Wasserstein(Metric):
    """The Euclidean geometry of factors, up to rotation."""

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        # The usual difference of traces loses half the digits between close matrices.
        return frobenius_norm(align(b, a) - a) * _differ(a, b)

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return gram((1 - t) * a + t * align(b, a))

    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        return barycentre(cholesky(matrices, slack, "X").movedim(dim, -3), weights, tol, max_iter)

    def exp_map(self, vectors: Tensor, base: Tensor) -> Tensor:
        return gram(base + self._lift(vectors, base))

    def log_map(self, points: Tensor, base: Tensor) -> Tensor:
        return _velocity(base, align(points, base) - base)

    def transport(self, vectors: Tensor, start: Tensor, end: Tensor) -> Tensor:
        end = align(end, start)
        return _velocity(end, carry(self._lift(vectors, start), start, end))

    def _lift(self, vectors: Tensor, base: Tensor) -> Tensor:
        """The least velocity of the factor that gives the matrix the velocity ``vectors``."""
        return product(lyapunov(gram(base), vectors), base)


class Flat(Metric):
    """A metric that is Euclidean in the coordinates which ``represent`` returns."""

    @abstractmethod
    def restore(self, coordinates: Tensor) -> Tensor:
        """The inverse of ``represent``."""

    @abstractmethod
    def to_chart(self, vectors: Tensor, base: Tensor) -> Tensor:
        """The velocity of the coordinates ``base``, given that of their matrix."""

    @abstractmethod
    def from_chart(self, change: Tensor, base: Tensor) -> Tensor:
        """The inverse of ``to_chart``."""

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return frobenius_norm(a - b)

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return self.restore((1 - t) * a + t * b)

    def mean(
        self, matrices: Tensor, weights: Tensor, dim: int, slack: float, tol: float | None, max_iter: int
    ) -> Tensor:
        return self.restore(weighted_sum(self.represent(matrices, slack, "X").movedim(dim, -3), weights))

    def exp_map(self, vectors: Tensor, base: Tensor) -> Tensor:
        return self.restore(base + self.to_chart(vectors, base))

    def log_map(self, points: Tensor, base: Tensor) -> Tensor:
        return self.from_chart(points - base, base)

    def transport(self, vectors: Tensor, start: Tensor, end: Tensor) -> Tensor:
        return self.from_chart(self.to_chart(vectors, start), end)


class LogEuclidean(Flat):
    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor:
        return spectral(matrices, ScalarFunction(LOG), slack, name)

    def restore(self, coordinates: Tensor) -> Tensor:
        return expm(coordinates)

    def to_chart(self, vectors: Tensor, base: Tensor) -> Tensor:
        centred, size = self._at_unit_determinant(base)
        return differential(expm(centred), vectors / size, ScalarFunction(LOG))

    def from_chart(self, change: Tensor, base: Tensor) -> Tensor:
        centred, size = self._at_unit_determinant(base)
        return differential(centred, change, ScalarFunction(EXP)) * size

    def _at_unit_determinant(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of X / s, and s. Left in, a large log s would blur the gaps between eigenvalues."""
        level = _diagonal(logs.detach()).mean(-1)[..., None, None]
        return logs - level * torch.eye(logs.shape[-1], dtype=logs.dtype, device=logs.device), level.exp()


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _with_diagonal(lower: Tensor, diagonal: Tensor) -> Tensor:
    return lower.tril(-1) + torch.diag_embed(diagonal)


class LogCholesky(Flat):
    """The coordinates are the Cholesky factor, with the logarithm of its diagonal. Lin (2019)."""

    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor:
        factors = cholesky(matrices, slack, name)
        return _with_diagonal(factors, _diagonal(factors).log())

    def restore(self, coordinates: Tensor) -> Tensor:
        return gram(self._factors(coordinates))

    def to_chart(self, vectors: Tensor, base: Tensor) -> Tensor:
        factors = self._factors(base)
        whitened = _whitened(vectors, factors)
        growth = _diagonal(whitened) / 2
        return _with_diagonal(product(factors, _with_diagonal(whitened, growth)), growth)

    def from_chart(self, change: Tensor, base: Tensor) -> Tensor:
        factors = self._factors(base)
        return _velocity(factors, _with_diagonal(change, _diagonal(change) * _diagonal(factors)))

    def _factors(self, coordinates: Tensor) -> Tensor:
        return _with_diagonal(coordinates, _diagonal(coordinates).exp())


class Euclidean(Flat):
    """Straight lines leave the cone of SPD matrices, so a point beyond it is refused."""

    def represent(self, matrices: Tensor, slack: float, name: str) -> Tensor:
        return symmetric_part(semidefinite(matrices, slack, name))

    def restore(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def to_chart(self, vectors: Tensor, base: Tensor) -> Tensor:
        return vectors + torch.zeros_like(base)

    def from_chart(self, change: Tensor, base: Tensor) -> Tensor:
        return change + torch.zeros_like(base)

    def geodesic(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return semidefinite(super().geodesic(a, b, t), negative_slack(a), "((1 - t) A + t B)")

    def exp_map(self, vectors: Tensor, base: Tensor) -> Tensor:
        return semidefinite(base + vectors, negative_slack(base), "(base + V)")


METRICS: dict[str, Metric] = {
    "riemann": AffineInvariant(),
    "logeuclid": LogEuclidean(),
    "logchol": LogCholesky(),
    "wasserstein": Wasserstein(),
    "euclid": Euclidean(),
}
