"""Batch normalisation under the affine-invariant metric."""

import math
import warnings
from numbers import Real
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from spdnet._errors import InputError, unknown_name
from spdnet.geometry import expm, invsqrtm, mean, unvectorize
from spdnet.geometry._dispatch import like_first
from spdnet.geometry._factors import cholesky
from spdnet.geometry._operators import gram, opaque, product, solve_lower
from spdnet.geometry._scalar import zero_floor
from spdnet.geometry._spectral import log_of_gram
from spdnet.geometry._transforms import triangle_size
from spdnet.nn._checks import (
    band_shape,
    can_update_buffers,
    check_counts,
    check_switches,
    checked_matrices,
    has_values,
)
from spdnet.nn._state import Adaptive, as_subjects, at_least_single, judged

Reference = Literal["riemann", "arithmetic"]

# A variance has no unit. One this small is that of equal matrices, and dividing by it magnifies rounding.
_NO_VARIANCE = 1e-6
# An artefact can lie hundreds of deviations out, where its exponential would overflow.
_FURTHEST = 40.0
_OTHER_UNIT = math.log(3e4)  # Between the powers of two batches.


class SPDBatchNorm(Adaptive):
    """Give SPD matrices ``(..., n, n)`` a learned mean B and a learned dispersion s.

    Computes B^(1/2) (G^(-1/2) X G^(-1/2))^(s / sqrt(v)) B^(1/2), where G is the affine-invariant mean over
    all batch dimensions and v the mean squared distance to it. With ``dispersion=False`` the power is 1.
    B = exp(unvectorize(``bias``)) and s = exp(``log_scale``), so no optimiser can leave the manifold.
    A matrix that the power would put further than 40 from B is put at 40.

    ``reference="arithmetic"`` is about twice as fast. G is then the arithmetic mean of the matrices at equal
    trace, and the logarithms of G^(-1/2) X G^(-1/2) lose their mean before they are scaled. The outputs
    still have exactly the mean B and the dispersion s, but the centring keeps distances only approximately.

    Evaluation, and training on a single matrix, use running statistics. The k-th batch enters them with the
    weight max(``momentum``, 1 / k), so they owe nothing to their initial values. Under ``torch.func``
    transforms, which forbid side effects, they are not updated. A shape probe does not spoil them.

    With ``n_bands``, input is ``(..., n_bands, n, n)`` and each band is normalised apart.
    With ``per_subject``, each subject has its own G and v, while B and s are shared. Evaluation centres a
    subject that it has no statistics of on their matrices in the batch, and warns of that; see `adapt`.

    References: Brooks et al., "Riemannian batch normalization for SPD neural networks", 2019; Kobler et al.,
    "SPD domain-specific batch normalization to crack interpretable unsupervised domain adaptation", 2022.
    """

    running_mean: Tensor
    running_offset: Tensor
    running_variance: Tensor
    batches_seen: Tensor

    def __init__(
        self,
        n: int,
        *,
        n_bands: int | None = None,
        dispersion: bool = True,
        per_subject: bool = False,
        reference: Reference = "riemann",
        momentum: float = 0.1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_counts(n=n)
        check_switches(dispersion=dispersion, per_subject=per_subject)
        if not isinstance(momentum, float | Real) or not 0 <= float(momentum) <= 1:
            raise InputError(f"momentum is {momentum!r}. Give a number from 0, for a plain average, to 1.")
        if reference not in get_args(Reference):
            raise unknown_name("reference", reference, get_args(Reference))
        self.reference = reference
        self.n, self.n_bands, self.per_subject, self.momentum = int(n), n_bands, per_subject, float(momentum)
        bands, rows = band_shape(n_bands), (0,) if per_subject else ()
        self._shape = (*bands, self.n, self.n)
        like = torch.empty(0, device=device, dtype=dtype)
        self.bias = nn.Parameter(like.new_empty((*bands, triangle_size(self.n))))
        self.log_scale = nn.Parameter(like.new_empty((*bands, 1, 1))) if dispersion else None
        precise = like.to(at_least_single(dtype))
        statistics = {
            "running_mean": precise.new_empty((*rows, *self._shape)),
            "running_offset": precise.new_empty((*rows, *self._shape)),
            "running_variance": precise.new_empty((*rows, *bands, 1, 1)),
            "batches_seen": precise.new_empty(rows),
        }
        if per_subject:
            self._register_table(statistics | {"batches_seen": statistics["batches_seen"].long()})
        else:
            for name, values in statistics.items():
                self.register_buffer(name, values)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            parameter.zero_()
        self._clear_table()
        self.running_mean.zero_().diagonal(dim1=-2, dim2=-1).fill_(1)
        self.running_offset.zero_()
        self.running_variance.fill_(1)
        self._forget()
        self._only_probed = True

    def _forget(self) -> None:
        self.batches_seen.zero_()

    def forward(self, X: Tensor, subjects: Tensor | int | None = None) -> Tensor:
        """With ``per_subject``, ``subjects`` is a whole number, or one for each of the leading dimensions."""
        matrices = self._as_batch(X)
        owners = self._owners(subjects, X.shape[: -len(self._shape)])
        self._follow_origin()
        if self._adapting:
            self.adapt(X, subjects)
        if matrices.shape[0] == 0:
            return matrices.reshape(X.shape)
        factors = _factor(matrices)
        if self.training and can_update_buffers():
            self._start_training_batch()
        if owners is None and self.training:
            logs, variance = self._by_batch_statistics(matrices, factors, ...)
        elif owners is None:
            logs, variance = self._by_running_statistics(factors, ...)
        elif self.training or (has_values(owners) and not torch.isin(owners, self.subjects).all()):
            logs, variance = self._subject_by_subject(matrices, factors, owners)
        else:
            rows = _find_rows(owners[:, None] == self.subjects, owners)
            logs, variance = self._by_running_statistics(factors, rows)
        power: Tensor | float = 1.0
        if self.log_scale is not None:
            power = self.log_scale.exp() * torch.where(variance > _NO_VARIANCE, variance, 1.0).rsqrt()
            power = power * (_squared_norm(logs) * (power / _FURTHEST) ** 2).clamp_min(1).rsqrt()
        root = expm(unvectorize(self.bias.to(logs.dtype)) / 2)
        return gram(product(root, expm(logs * (power / 2)))).reshape(X.shape)

    @torch.no_grad()
    def adapt(self, X: Tensor, subjects: Tensor | int | None = None) -> None:
        """Replace the running statistics, of ``subjects`` alone if given, by those of unlabelled ``X``."""
        matrices = self._as_batch(X)
        owners = self._owners(subjects, X.shape[: -len(self._shape)])
        if len(matrices) == 0:
            raise InputError(f"X has shape {tuple(X.shape)}: there is nothing to adapt to.")
        self._follow_origin()
        self._only_probed = False
        for row, members in [(..., ...)] if owners is None else self._groups(owners):
            _, *statistics = self._measure(matrices[members], _factor(matrices[members]))
            self.batches_seen[row] = 0
            self._track(row, *statistics)

    def _as_batch(self, X: Tensor) -> Tensor:
        matrices = checked_matrices(X, self._shape).reshape(-1, *self._shape)
        return matrices.to(torch.promote_types(matrices.dtype, self.bias.dtype))

    def _owners(self, subjects: Tensor | int | None, batch: tuple[int, ...]) -> Tensor | None:
        """The subject of each matrix of the flattened batch."""
        if (subjects is not None) != self.per_subject:
            raise InputError(
                f"This layer has per_subject={self.per_subject}. Give subjects if, and only if, that is True."
            )
        if subjects is None:
            return None
        subjects = as_subjects(subjects, "subjects")
        if subjects.shape != batch[: subjects.ndim]:
            raise InputError(
                f"subjects has shape {tuple(subjects.shape)}. Give the batch shape {tuple(batch)} of X, "
                "or its leading dimensions."
            )
        padded = subjects.reshape((*subjects.shape, *[1] * (len(batch) - subjects.ndim)))
        return padded.to(self.subjects).expand(batch).flatten()

    def _by_running_statistics(self, factors: Tensor, rows: Any) -> tuple[Tensor, Tensor]:
        # Copies, as a later batch may overwrite the buffers before this one's backward pass.
        centre, offset, variance = (
            buffer[rows].to(factors.dtype, copy=True)
            for buffer in (self.running_mean, self.running_offset, self.running_variance)
        )
        return _whitened_logs(factors, centre) - offset, variance

    def _by_batch_statistics(self, matrices: Tensor, factors: Tensor, row: Any) -> tuple[Tensor, Tensor]:
        logs, centre, offset, variance = self._measure(matrices, factors)
        self._track(row, centre, offset, variance)
        return (logs, variance) if len(matrices) > 1 else self._by_running_statistics(factors, row)

    def _measure(self, matrices: Tensor, factors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Centred logarithms, G, the mean that they lost (zero at the affine-invariant mean), and v."""
        centre = mean(matrices) if self.reference == "riemann" else _mean_at_equal_trace(matrices)
        logs = _whitened_logs(factors, centre)
        offset = logs.mean(0)
        logs = logs - offset
        return logs, centre, offset, _squared_norm(logs).mean(0)

    def _subject_by_subject(self, matrices: Tensor, factors: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        logs, variances = torch.zeros_like(matrices), torch.zeros_like(matrices[..., :1, :1])
        normalise = self._by_batch_statistics if self.training else self._by_any_statistics
        for row, members in self._groups(owners, add=self.training):
            logs[members], variances[members] = normalise(matrices[members], factors[members], row)
        return logs, variances

    def _by_any_statistics(self, matrices: Tensor, factors: Tensor, row: int | None) -> tuple[Tensor, Tensor]:
        if row is not None:
            return self._by_running_statistics(factors, row)
        warnings.warn(
            "SPDBatchNorm has no statistics of a subject, so the result depends on their other matrices in "
            "the batch. Call spdnet.nn.adapt(model, ...) with all of them first; it needs no labels.",
            stacklevel=2,
        )
        if len(matrices) > 1 or len(self.subjects) == 0:
            logs, _, _, variance = self._measure(matrices, factors)
            return logs, variance
        # Its own mean would erase a lone matrix.
        centre, variance = mean(self.running_mean.to(factors)), self.running_variance.to(factors).mean(0)
        return _whitened_logs(factors, centre), variance

    def _groups(self, owners: Tensor, add: bool = True) -> list[tuple[Any, Any]]:
        """Each subject's row in the table, and its places in the batch. A new one gets a row if ``add``."""
        present = owners.unique().tolist()
        if add:
            self._rows_of(present)
        rows = {subject: row for row, subject in enumerate(self.subjects.tolist())}
        return [(rows.get(subject), (owners == subject).nonzero()[:, 0]) for subject in present]

    @torch.no_grad()
    def _track(self, row: Any, centre: Tensor, offset: Tensor, variance: Tensor) -> None:
        if not can_update_buffers():
            return
        centre, seen = centre.detach(), self.batches_seen[row]
        start = _factor(torch.where(seen > 0, self.running_mean[row].to(centre.dtype), centre))
        shift = log_of_gram(solve_lower(start, _factor(centre)))
        other_unit = shift.diagonal(dim1=-2, dim2=-1).mean().abs() > _OTHER_UNIT
        _, left_out, count = judged(seen, other_unit, self._may_restart)
        least = 0 if self._averages_evenly else self.momentum
        rate = torch.where(left_out, 0, count.to(centre.dtype).reciprocal().clamp_min(least))
        # The variance of a mixture includes that between its means, which is all that batches of one show.
        drift = offset - self.running_offset[row]
        earlier = self.running_variance[row] + rate * _squared_norm(shift + drift)
        self.running_variance[row] = (1 - rate) * earlier + rate * variance
        self.running_offset[row] = (1 - rate) * self.running_offset[row] + rate * offset
        moved = gram(product(start, expm(rate / 2 * shift)))
        self.running_mean[row] = torch.where(left_out, self.running_mean[row], moved)
        self.batches_seen[row] = count

    def extra_repr(self) -> str:
        return (
            f"n={self.n}, n_bands={self.n_bands}, dispersion={self.log_scale is not None}, "
            f"per_subject={self.per_subject}, reference={self.reference!r}, momentum={self.momentum}"
        )


def _factor(checked: Tensor) -> Tensor:
    return cholesky(checked, 1.0, "X")


def _mean_at_equal_trace(matrices: Tensor) -> Tensor:
    """The arithmetic mean of the shapes, at the geometric mean of the sizes: no loud artefact sets either."""
    sizes = matrices.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    sizes = torch.where(sizes > 0, sizes, sizes.amax(0).clamp_min(zero_floor(sizes.dtype)))
    return (matrices / sizes).mean(0) * sizes.log().mean(0).exp()


def _whitened_logs(factors: Tensor, centre: Tensor) -> Tensor:
    """log(G^(-1/2) X G^(-1/2)), from the Cholesky factors of X."""
    return log_of_gram(product(invsqrtm(centre), factors))


def _squared_norm(logs: Tensor) -> Tensor:
    return (logs * logs).sum((-2, -1), keepdim=True)


@opaque(lambda _, owners: like_first(owners))
def _find_rows(matches: Tensor, owners: Tensor) -> Tensor:
    """The column in which each row of ``matches`` is true."""
    unknown = owners[~matches.any(-1)]
    if len(unknown):
        raise InputError(
            f"Subject {int(unknown[0])} has no statistics. Call adapt with its matrices; it needs no labels."
        )
    return matches.long().argmax(-1)
