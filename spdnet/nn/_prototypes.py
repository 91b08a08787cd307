"""A classifier head that measures distances on the manifold."""

import torch
from torch import Tensor, nn

from spdnet._errors import InputError, unknown_name
from spdnet.geometry import distance, expm, logm, mean, unvectorize, vectorize
from spdnet.geometry._geometries import METRICS
from spdnet.geometry._transforms import triangle_size
from spdnet.nn._checks import band_shape, check_counts, checked_matrices
from spdnet.nn._state import for_model


class PrototypeClassifier(nn.Module):
    """Compute the logits -distance(X, P_c)^2, from ``(..., n, n)`` to ``(..., n_classes)``.

    The prototype of class c is P_c = exp(unvectorize(``log_prototypes``[c])), SPD under any optimiser.
    Prototypes start near the identity, which suits normalised input; otherwise call `start_at_means`.
    With ``n_bands``, input is ``(..., n_bands, n, n)`` and squared distances are summed over bands.
    """

    def __init__(
        self,
        n: int,
        n_classes: int,
        *,
        n_bands: int | None = None,
        metric: str = "riemann",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_counts(n=n, n_classes=n_classes)
        if not isinstance(metric, str) or metric not in METRICS:
            raise unknown_name("metric", metric, METRICS)
        self.n, self.n_classes, self.n_bands, self.metric = int(n), int(n_classes), n_bands, metric
        bands = band_shape(n_bands)
        self._shape = (*bands, self.n, self.n)
        shape = (self.n_classes, *bands, triangle_size(self.n))
        self.log_prototypes = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        # Equal prototypes would pass no gradient to the layers before.
        nn.init.normal_(self.log_prototypes, std=0.1 * self.log_prototypes[0].numel() ** -0.5)

    @property
    def prototypes(self) -> Tensor:
        """The SPD matrices P_c, one for each class."""
        return expm(unvectorize(self.log_prototypes))

    @torch.no_grad()
    def start_at_means(self, X: Tensor, labels: Tensor) -> None:
        """Move each prototype to the mean of its class, which makes this a minimum-distance classifier."""
        matrices, labels = checked_matrices(X, self._shape), torch.as_tensor(labels)
        batch, classes = matrices.shape[: -len(self._shape)], list(range(self.n_classes))
        if labels.shape != batch or labels.unique().tolist() != classes:
            raise InputError(
                f"labels must have shape {tuple(batch)}, and hold each class from 0 to {classes[-1]} "
                "and no other."
            )
        means = torch.stack([mean(matrices[labels == label], self.metric) for label in classes])
        self.log_prototypes.copy_(vectorize(logm(means)))

    def forward(self, X: Tensor) -> Tensor:
        matrices = checked_matrices(X, self._shape).unsqueeze(-len(self._shape) - 1)
        logits = -distance(matrices, self.prototypes, self.metric).square()
        return for_model(logits if self.n_bands is None else logits.sum(-1), self.log_prototypes.dtype)

    def extra_repr(self) -> str:
        return f"n={self.n}, n_classes={self.n_classes}, n_bands={self.n_bands}, metric={self.metric!r}"
