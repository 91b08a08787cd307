"""EE(G)-SPDNet (Wilson et al., 2022): learned filters for each channel, and then an SPDNet."""

from itertools import pairwise

import torch
from pydantic import Field
from torch import Tensor, nn

from spdnet._settings import Settings
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.models._network import Groups, Network
from spdnet.models._signal_input import ALIGNED_RHYTHMS
from spdnet.models._spec import ModelSpec
from spdnet.nn import BiMap, Covariance, LogEig, ReEig


class EEGSPDNetSettings(Settings):
    """The architecture of EE(G)-SPDNet."""

    filters: int = Field(10, ge=1, le=1024)
    """The number of temporal filters that each channel has for itself. It is cut to their length in
    samples.
    """
    kernel: float = Field(0.1, gt=0, le=1e3)
    """The length of the temporal filters in seconds. It is cut to at most half of an example."""
    blocks: int = Field(3, ge=1, le=16)
    """The number of blocks of BiMap and ReEig."""
    reduction: float = Field(2.0, ge=1, le=1024)
    """The factor by which each block divides the side of the matrices."""
    floor: float = Field(1e-4, ge=0, lt=1)
    """The least eigenvalue that ReEig leaves, as a share of each matrix's largest."""
    dropout: float = Field(0.0, ge=0, lt=1)
    """The probability of dropout before the linear classifier."""


class EEGSPDNet(Network):
    r"""EE(G)-SPDNet, which learns a filter bank for each channel together with an SPDNet.

    Each channel passes its own temporal filters. One covariance matrix $X$ of all the filtered signals then
    holds how the channels and the learned bands vary together. It passes through blocks

    $$
    X \mapsto \mathrm{ReEig}(W^\top X W),
    $$

    each with a learned matrix $W$ of orthonormal columns, and a linear layer classifies its logarithm.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``.
    The defaults are ``filters=10``, ``kernel=0.1``, ``blocks=3``, ``reduction=2``, ``floor=1e-4`` and
    ``dropout=0``.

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
    filters : int
        The number of temporal filters that each channel has for itself. It is cut to their length in samples.
    kernel : float
        The length of the temporal filters in seconds. It is cut to at most half of an example.
    blocks : int
        The number of blocks of BiMap and ReEig.
    reduction : float
        The factor by which each block divides the side of the matrices.
    floor : float
        The least eigenvalue that ReEig leaves, as a share of each matrix's largest.
    dropout : float
        The probability of dropout before the linear layer.

    Notes
    -----
    Unlike spd_learn's, this network z-scores its input, has a relative floor, and divides the covariance by
    one less than the number of samples. Its filters have no bias, which the covariance would remove, and its
    blocks have no dropout.

    References
    ----------
    Wilson, Schirrmeister, Gemein and Ball, "Deep Riemannian networks for end-to-end EEG decoding",
    arXiv:2212.10426, 2022.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import EEGSPDNet
    >>> net = EEGSPDNet(n_chans=4, n_outputs=2, n_times=200, sfreq=100)
    >>> x = torch.randn(8, 4, 200)
    >>> net(x).shape
    torch.Size([8, 2])
    >>> net.embeddings(x).shape  # the sides are 40, 20, 10 and 5
    torch.Size([8, 15])
    """

    _settings, _front = EEGSPDNetSettings, ScaledSignal

    def _build(self, sfreq: float, settings: EEGSPDNetSettings) -> None:
        n_chans, n_times = self.input_shape
        taps = max(1, min(round(settings.kernel * sfreq), n_times // 2))
        n_signals = n_chans * min(settings.filters, taps)  # Any more would be sums of the others.
        sides = [max(1, int(n_signals / settings.reduction**block)) for block in range(settings.blocks + 1)]
        self.temporal = nn.Conv1d(n_chans, n_signals, taps, groups=n_chans, bias=False)
        self.first_bimap = BiMap(n_signals, sides[1])
        self.covariance = Covariance("empirical", rescale=False)
        self.blocks = nn.Sequential()
        for n_in, n_out in pairwise(sides[1:]):
            self.blocks.extend([ReEig(settings.floor), BiMap(n_in, n_out)])
        self.log = LogEig(floor=settings.floor)
        self.dropout = nn.Dropout(settings.dropout)
        self.classifier = nn.Linear(sides[-1] * (sides[-1] + 1) // 2, self.n_outputs)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        # W^T cov(y) W is cov(W^T y). So the first BiMap joins the temporal filters in one kernel, and the
        # largest covariance is never formed.
        by_channel = (self.input_shape[0], -1)
        temporal = self.temporal.weight[:, 0].unflatten(0, by_channel)
        spatial = self.first_bimap.projection.unflatten(0, by_channel).to(temporal.dtype)
        kernel = torch.einsum("cfo,cfk->ock", spatial, temporal)
        matrices = self.covariance(nn.functional.conv1d(features, kernel))
        return self.dropout(self.log(self.blocks(matrices)))

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


EEGSPDNET = ModelSpec(
    "network",
    EEGSPDNetSettings,
    EEGSPDNet._for_runner,
    {
        "trials": {
            "features": ALIGNED_RHYTHMS,
            "model": {"kernel": 0.4},
            "training": {
                "mirror": True,
                "optimiser": "adam",
                "learning_rate": 1e-2,
                "weight_decay": 0.0,
                "label_smoothing": 0.0,
                "max_passes": 30,
            },
        }
    },
    smoke={"model": {"filters": 4, "blocks": 2}},
)
