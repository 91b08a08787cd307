"""GREEN (Paillard et al., 2024): learned wavelets, their covariances, and a small perceptron."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, Self

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from spdnet._settings import Settings
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.features.layers._matrix_front import USUAL_SHRINKAGE, MatrixFront
from spdnet.models._network import Groups, Network
from spdnet.models._signal_input import ALIGNED_RHYTHMS
from spdnet.models._spec import ModelSpec
from spdnet.nn import BiMap, Cospectrum, EuclideanBatchNorm, LogEig, Shrinkage, WaveletFilterBank

_HIGHEST_SHARE = 0.4  # Of the sampling rate. A wavelet needs room below the Nyquist frequency.


class GreenSettings(Settings):
    """The architecture of GREEN."""

    wavelets: int = Field(15, ge=1, le=1024)
    """The number of wavelets, each of which gives one covariance matrix."""
    highest: float = Field(2**5.5, gt=0)
    """The initial frequency of the fastest wavelet in Hz. It is cut to at most 0.4 of the sampling rate."""
    octaves: float = Field(5.5, gt=0, le=20)
    """How many octaves below the fastest wavelet the slowest starts. The others are evenly spaced between."""
    kernel: float = Field(1.0, gt=0, le=1e3)
    """The length of the wavelets in seconds. It is cut to about half of an example at most."""
    cycles: float = Field(2.0, gt=0, le=1e3)
    """The initial width of each wavelet, in its own periods. More cycles make its band narrower."""
    stride: float = Field(0.04, gt=0, le=1e3)
    """The time in seconds from one coefficient to the next. It is at least one sample."""
    initial_shrinkage: float = Field(0.05, gt=0, lt=1)
    """The amount of shrinkage from which each covariance matrix starts to learn its own."""
    sides: tuple[PositiveInt, ...] = ()
    """The side of the matrices after each BiMap, if there are any. A BiMap never enlarges its matrices."""
    hidden: tuple[PositiveInt, ...] = (32,)
    """The width of each hidden layer of the classifier, if there are any."""
    dropout: float = Field(0.333, ge=0, lt=1)
    """The probability of dropout before each linear layer."""

    def inactive(self) -> dict[str, str]:
        return {"octaves": "wavelets=1"} if self.wavelets == 1 else {}


class Green(Network):
    r"""GREEN, the Gabor Riemann EEGNet, which learns the wavelets in whose covariances the classes differ.

    Each wavelet of a ``WaveletFilterBank`` gives $T$ complex coefficients $z_t$ of the channels. With a
    learned amount of shrinkage $r$, its features are the upper triangle of

    $$
    \log \mathrm{shrink}\left( \frac{1}{T} \mathrm{Re} \sum_t z_t z_t^H, r \right),
    $$

    where ``BiMap`` layers may reduce the matrix before its logarithm. A perceptron with batch norm, dropout
    and GELU classifies the features of all the wavelets. After training, ``net.wavelets.frequencies`` shows
    which rhythms the network has chosen.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``. If you have matrices and no signal, build the network with ``from_matrices``.
    The defaults are ``wavelets=15``, ``highest=2**5.5`` and ``octaves=5.5``, which give 1 to 45 Hz, with
    ``kernel=1``, ``cycles=2``, ``stride=0.04``, ``initial_shrinkage=0.05``, ``sides=()``, ``hidden=(32,)``
    and ``dropout=0.333``.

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
    wavelets : int
        The number of wavelets, each of which gives one covariance matrix.
    highest : float
        The initial frequency of the fastest wavelet in Hz. It is cut to at most ``0.4 * sfreq``.
    octaves : float
        How many octaves below the fastest wavelet the slowest starts.
    kernel : float
        The length of the wavelets in seconds. It is cut to about half of an example at most.
    cycles : float
        The initial width of each wavelet, in its own periods. More cycles make its band narrower.
    stride : float
        The time in seconds from one coefficient to the next. It is at least one sample.
    initial_shrinkage : float
        The amount of shrinkage from which each covariance matrix starts to learn its own.
    sides : tuple of int
        The side of the matrices after each BiMap. A BiMap never enlarges its matrices.
    hidden : tuple of int
        The width of each hidden layer of the perceptron.
    dropout : float
        The probability of dropout before each linear layer.

    Notes
    -----
    Unlike spd_learn's, this network z-scores its input, and each wavelet has a shrinkage and a BiMap of its
    own. The first batch norm centres the logarithms, so there is no ``BatchReNorm`` before it. Covariances
    between different wavelets are not offered. ``WaveletFilterBank`` says how the wavelets differ.

    References
    ----------
    Paillard, Hipp and Engemann, "GREEN: a lightweight architecture using learnable wavelets and Riemannian
    geometry for biomarker exploration", bioRxiv, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import Green
    >>> net = Green(n_chans=4, n_outputs=2, n_times=256, sfreq=128, wavelets=3, highest=20, octaves=2)
    >>> net(torch.randn(8, 4, 256)).shape
    torch.Size([8, 2])
    >>> net.wavelets.frequencies.round().tolist()
    [5.0, 10.0, 20.0]
    """

    _settings, _front = GreenSettings, ScaledSignal
    _signal_settings = "wavelets", "highest", "octaves", "kernel", "cycles", "stride"

    @classmethod
    def from_matrices(
        cls, shape: Sequence[int], n_outputs: int, *, shrinkage: float = USUAL_SHRINKAGE, **settings: Any
    ) -> Self:
        """Build the network for ready-made matrices, which it maps from ``(batch, *shape)`` to logits.

        The matrices take the place of the wavelets' covariances. The ``front`` whitens and shrinks those of
        each band, as in ``SPDNet.from_matrices``, which also says when to give ``groups``.

        Parameters
        ----------
        shape
            The shape of one example: ``(bands, n, n)`` or ``(n, n)``.
        n_outputs
            The number of classes, or of numbers to predict.
        shrinkage
            How far each whitened matrix is blended with a multiple of the identity, at least 0 and below 1.
            The learned shrinkage comes after this.
        **settings
            Any of ``initial_shrinkage``, ``sides``, ``hidden`` and ``dropout``.

        Returns
        -------
        Green
            An untrained network.

        Examples
        --------
        >>> from spdnet.geometry import random_spd
        >>> from spdnet.models import Green
        >>> net = Green.from_matrices((3, 6, 6), n_outputs=2)
        >>> net(random_spd(6, (16, 3))).shape
        torch.Size([16, 2])
        """
        return cls._on_matrices(MatrixFront(shape, ("bands",), shrinkage), n_outputs, settings)

    def _build(self, sfreq: float, settings: GreenSettings) -> None:
        if isinstance(self.front, MatrixFront):
            n_bands, n_chans, _ = self.input_shape
            self.wavelets: nn.Module = nn.Identity()
            self.cospectrum: nn.Module = nn.Identity()
        else:
            n_chans, n_times = self.input_shape
            n_bands = settings.wavelets
            self.wavelets = _wavelets(n_times, sfreq, settings)
            self.cospectrum = Cospectrum()
        sides = list(accumulate([n_chans, *settings.sides], min))
        self.shrinkage = Shrinkage(settings.initial_shrinkage, n_bands=n_bands)
        self.bimaps = nn.Sequential(*(BiMap(n_in, n_out, n_bands=n_bands) for n_in, n_out in pairwise(sides)))
        self.log = LogEig()
        widths = [n_bands * sides[-1] * (sides[-1] + 1) // 2, *settings.hidden]
        self.head = nn.Sequential(EuclideanBatchNorm(widths[0]), nn.Dropout(settings.dropout))
        for n_in, n_out in pairwise(widths):
            self.head.extend([nn.Linear(n_in, n_out), nn.GELU()])
            self.head.extend([EuclideanBatchNorm(n_out), nn.Dropout(settings.dropout)])
        self.classifier = nn.Linear(widths[-1], self.n_outputs)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        matrices = self.cospectrum(self.wavelets(features))
        return self.head(self.log(self.bimaps(self.shrinkage(matrices))).flatten(1))

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


def _wavelets(n_times: int, sfreq: float, settings: GreenSettings) -> WaveletFilterBank:
    highest = min(settings.highest, _HIGHEST_SHARE * sfreq)
    octaves_below = torch.linspace(0, settings.octaves, settings.wavelets, device="cpu").flip(0)
    taps = min(round(settings.kernel * sfreq), n_times // 2)
    frequencies = (highest / 2**octaves_below).tolist()
    return WaveletFilterBank(
        sfreq,
        frequencies,
        widths=[settings.cycles / frequency for frequency in frequencies],
        n_taps=taps // 2 * 2 + 1,
        stride=max(1, round(settings.stride * sfreq)),
    )


GREEN = ModelSpec(
    "network",
    GreenSettings,
    Green._for_runner,
    {
        "trials": {
            "features": ALIGNED_RHYTHMS | {"resample": 100.0},
            "model": {"wavelets": 12, "highest": 36.0, "octaves": 3.0, "cycles": 5.0},
            "training": {
                "mirror": True,
                "optimiser": "adam",
                "learning_rate": 1e-2,
                "weight_decay": 1e-5,
                "label_smoothing": 0.0,
                "max_passes": 30,
            },
        }
    },
    smoke={"model": {"wavelets": 3, "hidden": (4,)}},
)
