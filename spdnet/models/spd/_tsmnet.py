"""TSMNet, with its batch normalisation by subject."""

from typing import Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from spdnet._settings import Settings
from spdnet.features._centring import CentringSource
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.features.layers._statistics import RunningStatistics
from spdnet.geometry import covariance, logm, vectorize, whiten
from spdnet.geometry._spectral import floor_eigenvalues
from spdnet.geometry._transforms import triangle_size
from spdnet.models._compat import implied_for_signal
from spdnet.models._network import Groups, Network
from spdnet.models._sequences import in_chunks, scattered
from spdnet.models._signal_input import ALIGNED_RHYTHMS
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models.baselines._convnets import steps
from spdnet.nn import BiMap
from spdnet.nn.state._precision import for_model

_FLOOR = 1e-4
_DECAY_SHARE = 0.8  # Of the fit. Published: 40 passes of 50.
_SILENCE = 1e-28  # Of a trace. ReEig gives a flat example the least eigenvalues that there are.
_RUN = 10  # Examples of one subject in a published batch.


class TSMNetSettings(Settings):
    """The architecture of TSMNet, and its batch norm by subject."""

    temporal_filters: int = Field(4, ge=1, le=1024)
    """The number of temporal filters, each of which is applied to every channel."""
    kernel: float = Field(0.1, gt=0, le=1e3)
    """The length of the temporal filters in seconds."""
    padding: Literal["none", "reflect"] = "none"
    """``reflect`` extends each example by its mirror image in time, as published, so that the temporal
    filters keep its length. With ``none``, they shorten it.
    """
    spatial_filters: int = Field(40, ge=1, le=1024)
    """The number of spatial filters, which is the side of the covariance matrix."""
    side: int = Field(20, ge=1, le=1024)
    """The side of the matrices after BiMap. It is cut to at most ``spatial_filters``, and to at most
    ``temporal_filters`` times the number of channels.
    """
    least_momentum: float = Field(0.2, gt=0, le=1)
    """The final weight of a batch in a subject's running mean and variance. The weight falls from 1 to this
    value over the first four fifths of the fit.
    """


def momentum(done: float, least: float) -> float:
    """1 - least ** (the share of the decay that is still to come) + least: from 1 down to ``least``."""
    return 1 - least ** max(1 - done / _DECAY_SHARE, 0) + least


class _SubjectNorm(nn.Module):
    """Gives the tokens of matrices, centred on their subject's running mean and with a learned dispersion."""

    def __init__(self, side: int, least_momentum: float) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(()))
        self.statistics = RunningStatistics(
            lambda statistics: _centred(torch.eye(side, dtype=torch.float32).expand(2, -1, -1), statistics),
            memory=max(round(_RUN / least_momentum) - _RUN, 1),
        )

    def forward(
        self, matrices: Tensor, groups: Groups, rate: float | None = None, ignore_stored: bool = False
    ) -> Tensor:
        powers = matrices.diagonal(dim1=-2, dim2=-1).mean(dim=-1)
        tokens = self.statistics.run(
            lambda statistics: _centred(matrices, statistics),
            matrices,
            powers,
            groups,
            rate=rate,
            ignore_stored=ignore_stored,
        )
        return for_model(tokens * self.log_scale.exp(), self.log_scale.dtype)


def _centred(matrices: Tensor, statistics: CentringSource) -> Tensor:
    matrices = matrices[:, None]
    live = matrices.diagonal(dim1=-2, dim2=-1).sum(dim=-1) > _SILENCE
    tokens = vectorize(logm(whiten(matrices, statistics.riemannian_mean("mean", matrices, live))))
    variance = statistics.average("variance", tokens.square().sum(dim=-1, keepdim=True), live)
    return (tokens * (variance + 1e-5).rsqrt())[:, 0]


class TSMNet(Network):
    r"""TSMNet, which learns its filters and normalises their covariance for each subject.

    Temporal and spatial filters are followed by a covariance matrix, ``BiMap`` and ``ReEig``. Each resulting
    matrix $X$ is then centred on its subject's running affine-invariant mean $G$, and a linear layer
    classifies the upper triangle of

    $$
    \frac{s}{\sqrt{v}} \log\left(G^{-1/2} X G^{-1/2}\right),
    $$

    where $v$ is the subject's mean squared distance from $G$, and $s$ is a learned scale. The network is
    meant for transfer to new people, so call it with ``groups``. It does not suit labels that belong to the
    subject, which this centring erases.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``.
    The defaults are ``temporal_filters=4``, ``kernel=0.1``, ``padding="none"``, ``spatial_filters=40``,
    ``side=20`` and ``least_momentum=0.2``.

    Parameters
    ----------
    n_chans
        The number of channels.
    n_outputs
        The number of classes.
    n_times
        The number of samples in one example.
    sfreq
        The sampling rate in Hz.
    chs_info
        A list with an entry for each channel, such as MNE's ``info["chs"]``, in place of ``n_chans``.
    input_window_seconds
        The length of one example in seconds, in place of either ``n_times`` or ``sfreq``.
    **settings
        Any of the other parameters below, as keywords.

    Other Parameters
    ----------------
    temporal_filters : int
        The number of temporal filters, each of which is applied to every channel.
    kernel : float
        The length of the temporal filters in seconds.
    padding : str
        ``"reflect"`` extends each example by its mirror image in time, as published, so that the temporal
        filters keep its length. With ``"none"``, they shorten it.
    spatial_filters : int
        The number of spatial filters, which is the side of the covariance matrix.
    side : int
        The side of the matrices after BiMap. It is cut to at most ``spatial_filters``, and to at most
        ``temporal_filters * n_chans``.
    least_momentum : float
        The weight that ten new examples of a subject come to have in that subject's running statistics.

    References
    ----------
    Kobler et al., "SPD domain-specific batch normalization to crack interpretable unsupervised domain
    adaptation in EEG", NeurIPS, 2022.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import TSMNet
    >>> net = TSMNet(n_chans=4, n_outputs=2, n_times=200, sfreq=100, side=6)
    >>> net(torch.randn(8, 4, 200), groups=torch.arange(8) // 4).shape  # two subjects
    torch.Size([8, 2])
    >>> newcomer = torch.randn(10, 4, 200)
    >>> net.adapt(newcomer, groups=2)
    >>> net.eval()(newcomer[:1], groups=2).shape
    torch.Size([1, 2])
    """

    _settings, _front = TSMNetSettings, ScaledSignal
    context, by_subject = (0, 0), True

    @classmethod
    def _for_runner(cls, problem: Problem, settings: TSMNetSettings) -> nn.Module:
        network = cls._on_features(problem.input_shape, problem.n_outputs, settings, problem.sfreq)
        network.norm.statistics.reset_to_empty_rows(
            2 * problem.subjects
        )  # Their mirror images count as others.
        return network

    def _build(self, sfreq: float, settings: TSMNetSettings) -> None:
        (n_chans, n_times), filters = self.input_shape, settings.temporal_filters
        side = min(settings.side, settings.spatial_filters, filters * n_chans)
        self.temporal = nn.Linear(steps(settings.kernel, sfreq, n_times // 2), filters, bias=False)
        self.spatial = nn.Conv1d(filters, settings.spatial_filters, n_chans, bias=False)
        self.bimap = BiMap(settings.spatial_filters, side)
        self.norm = _SubjectNorm(side, settings.least_momentum)
        self.head = nn.Linear(triangle_size(side), self.n_outputs)

    def _matrices(self, signal: Tensor) -> Tensor:
        kernel = torch.einsum("ofc,fk->ock", self.spatial.weight, self.temporal.weight)
        if self.settings.padding == "reflect":
            taps = kernel.shape[-1]
            signal = F.pad(signal, ((taps - 1) // 2, taps // 2), mode="reflect")
        matrices = self.bimap(covariance(F.conv1d(signal, kernel), "empirical"))
        return floor_eigenvalues(matrices, relative=_FLOOR, absolute=0.0)

    def _check_groups(self, groups: Groups) -> None:
        """Its batch norm has a use for them in any case."""

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        return self.norm(self._matrices(features), groups)

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.head(embeddings)

    def _embed_runs(
        self, x: Tensor, present: Tensor, subjects: Tensor | None = None, done: float = 1.0
    ) -> Tensor:
        """Each run is of one subject. Without ``subjects``, it is centred on itself."""
        matrices = in_chunks(self._matrices, x[present], training=self.training)
        subject_of_run = torch.arange(len(x), device=x.device) if subjects is None else subjects
        subject_of_example = subject_of_run[:, None].expand_as(present)[present]
        rate = momentum(done, self.settings.least_momentum)
        tokens = self.norm(matrices, subject_of_example, rate, ignore_stored=subjects is None)
        return scattered(tokens, present)

    def _label_runs(self, x: Tensor, present: Tensor, *subjects_and_done: Any) -> Tensor:
        return self.head(self._embed_runs(x, present, *subjects_and_done)).masked_fill(~present[..., None], 0)


TSMNET = ModelSpec(
    "network",
    TSMNetSettings,
    TSMNet._for_runner,
    {
        "trials": {
            "features": ALIGNED_RHYTHMS | {"band": (4, 36)},
            "model": {"kernel": 0.25, "padding": "reflect"},
            "training": {
                "mirror": True,
                "standardise": False,
                "run_length": _RUN,
                "batch_size": 5,
                "max_passes": 50,
                "learning_rate": 5e-3,
                "weight_decay": 1e-4,
                "label_smoothing": 0.0,
            },
        }
    },
    notes=lambda settings: [
        "Its batch norm centres each subject, held-out ones too, on their unlabelled trials."
    ],
    smoke={"model": {"spatial_filters": 6, "side": 4}},
    implied_settings=implied_for_signal,
    centres_subjects=True,
)
