"""Phase-SPDNet (Carrara et al., 2024): an SPDNet on the covariance of delayed copies of the signal."""

from pydantic import Field
from torch import Tensor, nn

from spdnet import InputError
from spdnet._settings import Settings
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.models._network import Groups, Network
from spdnet.models._signal_input import ALIGNED_RHYTHMS
from spdnet.models._spec import ModelSpec
from spdnet.nn import BiMap, DelayCovariance, LogEig


class PhaseSPDNetSettings(Settings):
    """The architecture of Phase-SPDNet."""

    order: int = Field(6, ge=1, le=1024)
    """The number of copies of each channel, each of which is one ``lag`` later than the one before."""
    lag: float = Field(0.02, gt=0, le=1e3)
    """The delay in seconds from one copy to the next. It is rounded to whole samples, and is at least one."""
    reduction: float = Field(2.0, ge=1, le=1024)
    """The factor by which BiMap divides the side of the matrices."""
    floor: float = Field(1e-4, ge=0, lt=1)
    """The least eigenvalue that ReEig leaves, as a share of each matrix's largest."""

    def inactive(self) -> dict[str, str]:
        return {"lag": "order=1"} if self.order == 1 else {}


class PhaseSPDNet(Network):
    r"""Phase-SPDNet, which classifies the covariance of a signal and of its delayed copies.

    With the order $p$ and the lag $\tau$, the signal $x$ is embedded in its phase space as

    $$
    y(t) = \left[ x(t), x(t + \tau), \dots, x(t + (p - 1) \tau) \right].
    $$

    The covariance of $y$ holds the signal's autocovariances, and so its rhythms, with no filter bank. It
    passes ``BiMap`` and ``ReEig``, and a linear layer classifies its logarithm. The network was made for few
    electrodes. With many, lower the order, as the covariance has the side ``order * n_chans``.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit, and the output is logits
    ``(batch, n_outputs)``.
    The defaults are ``order=6``, ``lag=0.02``, ``reduction=2`` and ``floor=1e-4``. The best order and lag
    depend on the data, so search for them.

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
    order : int
        The number of copies of each channel.
    lag : float
        The delay in seconds from one copy to the next. It is rounded to whole samples, and is at least one.
    reduction : float
        The factor by which BiMap divides the side of the matrices.
    floor : float
        The least eigenvalue that ReEig leaves, as a share of each matrix's largest.

    Notes
    -----
    Unlike spd_learn's, this network z-scores its input, has a relative floor, and divides the covariance by
    one less than the number of samples. It also reads the last ``lag`` of the signal, which spd_learn's
    leaves out. By default it halves the side, as the authors' does, where spd_learn's keeps it.

    References
    ----------
    Carrara, Aristimunha, Corsi, de Camargo, Chevallier and Papadopoulo, "Geometric neural network based on
    phase space for BCI-EEG decoding", arXiv:2403.05645, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import PhaseSPDNet
    >>> net = PhaseSPDNet(n_chans=3, n_outputs=2, n_times=200, sfreq=100, order=4, lag=0.03)
    >>> x = torch.randn(8, 3, 200)
    >>> net(x).shape
    torch.Size([8, 2])
    >>> net.embeddings(x).shape  # 12 signals, and then a 6 x 6 triangle
    torch.Size([8, 21])
    """

    _settings, _front = PhaseSPDNetSettings, ScaledSignal

    def _build(self, sfreq: float, settings: PhaseSPDNetSettings) -> None:
        n_chans, n_times = self.input_shape
        lag = max(1, round(settings.lag * sfreq))
        shortest = (settings.order - 1) * lag + 2
        if n_times < shortest:
            raise InputError(
                f"order={settings.order} and lag={settings.lag:g} s need examples of {shortest} "
                f"samples at {sfreq:g} Hz, and these have {n_times}. Lower the order or the lag."
            )
        n_signals = settings.order * n_chans
        side = max(1, int(n_signals / settings.reduction))
        self.covariance = DelayCovariance(settings.order, lag)
        self.bimap = BiMap(n_signals, side)
        self.log = LogEig(floor=settings.floor)
        self.classifier = nn.Linear(side * (side + 1) // 2, self.n_outputs)

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        return self.log(self.bimap(self.covariance(features)))

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


PHASESPDNET = ModelSpec(
    "network",
    PhaseSPDNetSettings,
    PhaseSPDNet._for_runner,
    {
        "trials": {
            "features": ALIGNED_RHYTHMS,
            "model": {"order": 8, "lag": 0.025},
            "training": {
                "mirror": True,
                "optimiser": "adam",
                "learning_rate": 1e-2,
                "weight_decay": 0.0,
                "label_smoothing": 0.0,
                "max_passes": 50,
            },
        }
    },
)
