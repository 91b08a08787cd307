"""TSMNet, with its batch normalisation by subject.

Reference: Kobler et al., "SPD domain-specific batch normalization to crack interpretable unsupervised domain
adaptation in EEG", 2022.
"""

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from spdnet._settings import Settings
from spdnet.geometry import covariance, expm, geodesic, logm, mean, sqrtm, vectorize, whiten
from spdnet.geometry._spectral import floor_eigenvalues
from spdnet.geometry._transforms import triangle_size
from spdnet.models._sequences import in_chunks, scattered
from spdnet.models._signal_input import room_in_signal
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models.baselines._convnets import TRIAL_FEATURES, steps
from spdnet.nn import BiMap

_FLOOR = 1e-4
_DECAY_SHARE = 0.8  # Of the fit. Published: 40 passes of 50.
_COMMON_MOMENTUM = 0.1


class TSMNetSettings(Settings):
    temporal_filters: int = Field(4, ge=1, le=1024)
    kernel: float = Field(0.1, gt=0, le=1e3)
    """In seconds."""
    spatial_filters: int = Field(40, ge=1, le=1024)
    side: int = Field(20, ge=1, le=1024)
    """Of the matrices after BiMap; at most the number of spatial filters, and that of filtered channels."""
    least_momentum: float = Field(0.2, gt=0, le=1)


def momentum(done: float, least: float) -> float:
    """1 - least ** (the share of the decay that is still to come) + least: from 1 down to ``least``."""
    return 1 - least ** max(1 - done / _DECAY_SHARE, 0) + least


class _SubjectNorm(nn.Module):
    """Gives the tokens of each run's matrices, centred on the identity and with a learned dispersion.

    Training centres by running statistics of the run's subject, which the run first moves by the momentum.
    Evaluation centres by the run's own; a lone example gets those common to the training subjects.
    """

    means: Tensor
    variances: Tensor
    seen: Tensor

    def __init__(self, side: int, subjects: int, least_momentum: float) -> None:
        super().__init__()
        self.least_momentum, self.log_scale = least_momentum, nn.Parameter(torch.zeros(()))
        # The last row is the common one.
        self.register_buffer("means", torch.eye(side).repeat(subjects + 1, 1, 1))
        self.register_buffer("variances", torch.ones(subjects + 1))
        self.register_buffer("seen", torch.zeros(subjects + 1, dtype=torch.bool))

    def forward(self, matrices: Tensor, subject: int | None, done: float) -> Tensor:
        if len(matrices) == 1:
            row = subject if subject is not None and self.seen[subject] else -1
            tokens, variance = _tokens(matrices, self.means[row].clone()), self.variances[row].clone()
        elif subject is None:
            tokens = _tokens(matrices, mean(matrices))
            variance = tokens.square().sum(dim=1).mean()
        else:
            rate = momentum(done, self.least_momentum) if self.seen[subject] else 1.0
            centre = geodesic(self.means[subject].clone(), _karcher_step(matrices), rate)
            tokens = _tokens(matrices, centre)
            variance = torch.lerp(self.variances[subject].clone(), tokens.square().sum(dim=1).mean(), rate)
            self._track(subject, centre.detach(), variance.detach())
        return tokens * self.log_scale.exp() * (variance + 1e-5).rsqrt()

    def _track(self, subject: int, centre: Tensor, variance: Tensor) -> None:
        rate = _COMMON_MOMENTUM if self.seen.any() else 1.0
        self.means[-1] = geodesic(self.means[-1], centre, rate)
        self.variances[-1] = torch.lerp(self.variances[-1], variance, rate)
        self.means[subject], self.variances[subject], self.seen[subject] = centre, variance, True


def _karcher_step(matrices: Tensor) -> Tensor:
    """From the arithmetic mean towards the affine-invariant one."""
    start = matrices.mean(dim=0)
    root = sqrtm(start)
    return root @ expm(logm(whiten(matrices, start)).mean(dim=0)) @ root


def _tokens(matrices: Tensor, centre: Tensor) -> Tensor:
    return vectorize(logm(whiten(matrices, centre)))


class TSMNet(nn.Module):
    """Filters in time and space, covariance, BiMap, ReEig, batch norm by subject, LogEig, a linear layer."""

    context = (0, 0)
    by_subject = True

    def __init__(self, problem: Problem, settings: TSMNetSettings) -> None:
        super().__init__()
        (n_chans, n_times), filters = problem.input_shape, settings.temporal_filters
        side = min(settings.side, settings.spatial_filters, filters * n_chans)
        self.temporal = nn.Linear(steps(settings.kernel, problem.sfreq, n_times // 2), filters, bias=False)
        self.spatial = nn.Conv1d(filters, settings.spatial_filters, n_chans, bias=False)
        self.bimap = BiMap(settings.spatial_filters, side)
        subjects = 2 * problem.subjects  # Their mirror images count as others.
        self.norm = _SubjectNorm(side, subjects, settings.least_momentum)
        self.head = nn.Linear(triangle_size(side), problem.n_outputs)

    def _matrices(self, signal: Tensor) -> Tensor:
        kernel = torch.einsum("ofc,fk->ock", self.spatial.weight, self.temporal.weight)
        matrices = self.bimap(covariance(F.conv1d(signal, kernel), "empirical"))
        return floor_eigenvalues(matrices, relative=_FLOOR, absolute=0.0)

    def forward(
        self, x: Tensor, present: Tensor, subjects: Tensor | None = None, done: float = 1.0
    ) -> Tensor:
        runs = in_chunks(self._matrices, x[present], training=self.training).split(
            present.sum(dim=1).tolist()
        )
        owners = [None] * len(runs) if subjects is None else subjects.tolist()
        logits = self.head(torch.cat([self.norm(*each, done) for each in zip(runs, owners, strict=True)]))
        return scattered(logits, present)


TSMNET = ModelSpec(
    "network",
    TSMNetSettings,
    TSMNet,
    {
        "trials": {
            "features": TRIAL_FEATURES,
            "training": {
                "mirror": True,
                "standardise": False,
                "run_length": 10,
                "batch_size": 5,
                "max_passes": 10,
                "learning_rate": 5e-3,
                "weight_decay": 1e-4,
                "label_smoothing": 0.0,
                "keep": "last",
            },
        }
    },
    notes=lambda settings: [
        "Its batch norm centres each subject, held-out ones too, on their unlabelled trials."
    ],
    smoke={"model": {"spatial_filters": 6, "side": 4}},
    make_room=room_in_signal,
    centres_subjects=True,
)
