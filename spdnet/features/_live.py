"""References for live use, which hold no trial later than the one that they whiten."""

from typing import Literal

import torch
from torch import Tensor

from spdnet.features._base import Band
from spdnet.geometry import geodesic, invsqrtm, mean
from spdnet.geometry._covariance import oas_shrink

History = Literal["all", "past", "none"]


def whitening_note(scope: str, history: History, whitened: bool, passband: Band | None) -> str:
    if history == "all":
        use = "z-scored and whitened" if whitened else "z-scored"
        return f"Each {scope}, held-out ones too, is {use} with its own unlabelled signal."
    note = {
        "past": f"Each trial is whitened with the unlabelled trials of its {scope} up to itself.",
        "none": f"Each trial is scaled by itself alone, with no statistics of its {scope}.",
    }[history]
    return note + (" The band-pass is zero-phase, though, and so looks a little ahead." if passband else "")


def live_references(covariances: Tensor, flat: Tensor, history: History) -> Tensor:
    """A reference ``(trials, 1, n, n)`` for ``(trials, windows, n, n)`` covariances in time order."""
    if history == "none":
        level = covariances.diagonal(dim1=-2, dim2=-1).mean(dim=(1, 2))
        return level[:, None, None, None] * torch.eye(covariances.shape[-1], dtype=covariances.dtype)
    references: list[Tensor] = []
    seen = 0
    for windows, usable in zip(covariances, ~flat.all(dim=-1), strict=True):
        if seen and not usable.any():
            references.append(references[-1])
            continue
        centre = mean(windows[usable] if usable.any() else windows, tol=1e-6)
        references.append(geodesic(references[-1], centre, 1 / (seen + 1)) if seen else centre)
        seen += bool(usable.any())
    return torch.stack(references)[:, None]


def live_potentials(means: Tensor, history: History) -> Tensor:
    """Centre and whiten ``(trials, windows, n, k)`` means, as `whiten_potentials` does offline."""
    trials, windows, _, steps = means.shape
    deviations = means - means.mean(dim=(1, 3), keepdim=True)
    scatter = torch.einsum("twik,twjk->tij", deviations, deviations) / (windows * steps)
    if history == "past":
        counts = torch.arange(1, trials + 1)[:, None, None]
        scatter = scatter.cumsum(dim=0) / counts
        # The sum of the earlier trials over one more than their number: shrunk while there are few.
        deviations = deviations - (deviations.cumsum(dim=0) - deviations) / counts[..., None]
        shrunk = torch.stack(
            [oas_shrink(each, (index + 1) * windows * steps) for index, each in enumerate(scatter)]
        )
    else:
        shrunk = oas_shrink(scatter, windows * steps)
    return invsqrtm(shrunk)[:, None] @ deviations
