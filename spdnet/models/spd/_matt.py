"""MAtt (Pan et al., 2022): attention between the covariances of a trial's windows."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from pydantic import Field
from torch import Tensor, nn

from spdnet import InputError
from spdnet._settings import Settings
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.features.layers._matrix_front import USUAL_SHRINKAGE, MatrixFront
from spdnet.models._network import Groups, Network
from spdnet.models._signal_input import ALIGNED_RHYTHMS
from spdnet.models._spec import ModelSpec
from spdnet.nn import BiMap, Covariance, EuclideanBatchNorm, LogEig, TraceNorm


class MAttSettings(Settings):
    """The architecture of MAtt."""

    temporal_filters: int = Field(20, ge=1, le=1024)
    """The number of filters over all the channels and time, which is the side of the covariance matrices."""
    kernel: float = Field(0.096, gt=0, le=1e3)
    """The length of the temporal filters in seconds. It is cut to at most half of an example."""
    windows: int = Field(3, ge=1, le=1024)
    """The number of equal windows into which an example is cut. Each gives one covariance matrix."""
    side: int = Field(18, ge=1, le=1024)
    """The side of the queries, keys and values. It is cut to at most that of the covariance matrices."""
    floor: float = Field(1e-5, ge=0, lt=1)
    """The least eigenvalue of a query, key or value, as a share of its largest."""


class MAtt(Network):
    r"""MAtt, the manifold attention network, whose windows of a trial attend to each other as SPD matrices.

    Spatial and temporal filters, each with batch norm, are followed by one covariance matrix of unit trace
    for each window. Three ``BiMap`` layers turn each matrix into a query $Q_i$, a key $K_i$ and a value
    $V_i$. The attention replaces each value by a weighted LogEuclidean mean $V'_i$ of them all:

    $$
    \log V'_i = \sum_j \mathrm{softmax}_j \left( \frac{1}{1 + \ln(1 + \lVert \log Q_i - \log K_j \rVert)}
    \right) \log V_j.
    $$

    A linear layer classifies these logarithms, so the network can tell when in a trial something happens.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``. If you have matrices and no signal, build the network with ``from_matrices``.
    The defaults are ``temporal_filters=20``, ``kernel=0.096``, ``windows=3``, ``side=18`` and ``floor=1e-5``.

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
        The number of filters over all the channels and time, which is the side of the covariance matrices.
    kernel : float
        The length of the temporal filters in seconds. It is cut to at most half of an example.
    windows : int
        The number of equal windows into which an example is cut. Samples that are left over are not read.
    side : int
        The side of the queries, keys and values. It is cut to at most that of the covariance matrices.
    floor : float
        The least eigenvalue of a query, key or value, as a share of its largest.

    Notes
    -----
    Unlike spd_learn's, this network z-scores its input, and its matrices have a trace of 1 rather than of
    their side. Its filters have no bias, which batch norm would remove. What spd_learn calls the queries
    are the keys here, as its softmax runs over them. The floor is relative, and comes before the attention.
    A LogEuclidean mean of floored matrices keeps that floor, so the ``ReEig`` after it is not needed.

    The attention reads the LogEuclidean distance, as spd_learn's does. The authors' code reads its square.

    References
    ----------
    Pan, Chou and Wei, "MAtt: a manifold attention network for EEG decoding", NeurIPS, 2022.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import MAtt
    >>> net = MAtt(n_chans=8, n_outputs=2, n_times=256, sfreq=128, side=6)
    >>> x = torch.randn(4, 8, 256)
    >>> net(x).shape
    torch.Size([4, 2])
    >>> net.embeddings(x).shape  # three windows, each with the 21 entries of a 6 x 6 triangle
    torch.Size([4, 63])
    """

    _settings, _front = MAttSettings, ScaledSignal
    _signal_settings = "temporal_filters", "kernel", "windows"

    @classmethod
    def from_matrices(
        cls, shape: Sequence[int], n_outputs: int, *, shrinkage: float = USUAL_SHRINKAGE, **settings: Any
    ) -> Self:
        """Build the network for ready-made matrices, which it maps from ``(batch, *shape)`` to logits.

        The matrices take the place of the windows' covariances. The ``front`` whitens and shrinks those of
        each window apart, as ``SPDNet.from_matrices`` does for bands. That also says when to give ``groups``.

        Parameters
        ----------
        shape
            The shape of one example: ``(windows, n, n)``, or ``(n, n)`` for a single window.
        n_outputs
            The number of classes, or of numbers to predict.
        shrinkage
            How far each whitened matrix is blended with a multiple of the identity, at least 0 and below 1.
        **settings
            Either of ``side`` and ``floor``.

        Returns
        -------
        MAtt
            An untrained network.

        Examples
        --------
        >>> from spdnet.geometry import random_spd
        >>> from spdnet.models import MAtt
        >>> net = MAtt.from_matrices((3, 6, 6), n_outputs=2)
        >>> net(random_spd(6, (16, 3))).shape
        torch.Size([16, 2])
        """
        return cls._on_matrices(MatrixFront(shape, ("windows",), shrinkage), n_outputs, settings)

    def _build(self, sfreq: float, settings: MAttSettings) -> None:
        if isinstance(self.front, MatrixFront):
            n_windows, n, _ = self.input_shape
            self.to_matrices: nn.Module = nn.Identity()
        else:
            n_chans, n_times = self.input_shape
            n_windows, n = settings.windows, settings.temporal_filters
            self.to_matrices = _WindowCovariances(n_chans, n_times, sfreq, settings)
        side = min(settings.side, n)
        self.trace_norm = TraceNorm()
        self.bimap = BiMap(n, side, n_bands=3)  # Its three bands are the queries, the keys and the values.
        self.log = LogEig(floor=settings.floor)
        self.classifier = nn.Linear(n_windows * side * (side + 1) // 2, self.n_outputs)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        matrices = self.trace_norm(self.to_matrices(features))
        three_copies = matrices.unsqueeze(2).expand(-1, -1, 3, -1, -1)
        queries, keys, values = self.log(self.bimap(three_copies)).unbind(2)
        # Distances between tokens are LogEuclidean distances, and means of tokens are LogEuclidean means.
        distances = torch.linalg.vector_norm(queries[:, :, None] - keys[:, None], dim=-1)
        weights = (1 / (1 + distances.log1p())).softmax(dim=-1)
        return (weights @ values).flatten(1)

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


class _WindowCovariances(nn.Module):
    """From signals to the covariances of their filtered windows, ``(batch, windows, filters, filters)``."""

    def __init__(self, n_chans: int, n_times: int, sfreq: float, settings: MAttSettings) -> None:
        super().__init__()
        if n_times < 2 * settings.windows:
            raise InputError(
                f"windows={settings.windows} needs examples of {2 * settings.windows} samples, and these "
                f"have {n_times}. Give longer examples, or fewer windows."
            )
        taps = max(1, min(round(settings.kernel * sfreq), n_times // 2))
        self.filters = nn.Sequential(
            nn.Conv1d(n_chans, n_chans, 1, bias=False),
            EuclideanBatchNorm(n_chans, dim=-2),
            nn.Conv1d(n_chans, settings.temporal_filters, taps, padding=taps // 2, bias=False),
            EuclideanBatchNorm(settings.temporal_filters, dim=-2),
        )
        self.n_windows = settings.windows
        self.covariance = Covariance("empirical", rescale=False)

    def forward(self, signals: Tensor) -> Tensor:
        filtered = self.filters(signals)
        length = filtered.shape[-1] // self.n_windows
        windows = filtered[..., : self.n_windows * length].unflatten(-1, (self.n_windows, length))
        return self.covariance(windows.transpose(1, 2).contiguous())


MATT = ModelSpec(
    "network",
    MAttSettings,
    MAtt._for_runner,
    {
        "trials": {
            "features": ALIGNED_RHYTHMS,
            "model": {"kernel": 0.4},
            "training": {
                "mirror": True,
                "optimiser": "adam",
                "learning_rate": 5e-3,
                "weight_decay": 0.1,
                "weight_decays": {"bimap": 0.0},
                "label_smoothing": 0.0,
                "max_passes": 25,
            },
        }
    },
    smoke={"model": {"temporal_filters": 4, "side": 3}},
)
