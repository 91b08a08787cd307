"""`covariance_tokens` as a layer."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spdnet._errors import InputError
from spdnet.features._bands import bands_with_warnings
from spdnet.features._centring import CentringSource
from spdnet.features._covariance_tokens import token_settings
from spdnet.features.layers._front import Front
from spdnet.features.layers._window_bank import WindowBank, fill_empty_directions
from spdnet.features.tokens._augmented import AugmentedTokens
from spdnet.features.tokens._base import TokenFeatures
from spdnet.features.tokens._channel_columns import channel_statistic
from spdnet.features.tokens._layout import EMPTY, channel_groups
from spdnet.features.tokens._trial import TrialTokens, measure_trials, with_further_rows
from spdnet.nn._checks import has_values

_RESOLVED, _MOST_EXAMINED = 1e-5, 8


class CovarianceTokens(Front):
    r"""Turn signals into tokens for SPDTransNet, as a differentiable layer.

    Use it inside a network, or after layers of your own that need a gradient. A new layer gives the values
    of ``covariance_tokens``. For a window's covariance $X$ and statistic $A$, and their means $G$ and
    $\bar{A}$, an augmented token is $\mathrm{vectorize}(\log M)$, where

    $$
    M = \beta \, \mathrm{whiten}(\mathrm{augment}(X, \alpha A), \mathrm{augment}(G, \alpha \bar{A})).
    $$

    As batch norm does, training keeps running statistics, which evaluation then uses: for everyone together
    or, after ``layer(x, groups)``, for each subject. A subject who has none is centred on their examples in
    the batch, unless ``adapt`` has measured them.

    In single precision, flat windows and nearly singular empirical covariances get a higher floor than the
    function gives them. For the same values there, call ``double()`` on the layer.

    Parameters
    ----------
    n_chans
        The number of channels.
    n_times
        The number of samples in an example.
    sfreq
        The sampling rate in Hz.
    padding
        Seconds, from 0 to 60, of each example's mirror image on which the causal filters settle.
    **settings
        The settings of the tokens, as for ``covariance_tokens``. The layer makes the ``kind``
        ``"augmented-tokens"`` unless you ask for ``"trial-tokens"``, which ``SPDTransNet`` reads by default.
        It offers neither ``whitening="euclid"`` nor ``statistic="potential"``.

    Returns
    -------
    Tensor
        A call maps signals ``(batch, n_chans, n_times)`` to tokens ``(batch, bands, windows, d)``.

    Attributes
    ----------
    shape
        The shape of one example's tokens, ``(bands, windows, d)``.
    statistics
        The module that holds the running statistics, which are saved with the weights.

    Warns
    -----
    UserWarning
        If a band is cut or left out at the Nyquist frequency, if a new subject is centred on few examples,
        or if empirical covariances are too near singular for single precision.

    References
    ----------
    Seraphim, Lechervy, Yger, Brun and Etard, "Structure-preserving Transformers for sequences of SPD
    matrices", EUSIPCO, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.features import CovarianceTokens
    >>> layer = CovarianceTokens(4, 200, 100, bands=[(8, 13), (13, 30)], window=0.5)
    >>> layer.shape
    (2, 4, 15)
    >>> layer(torch.randn(16, 4, 200)).shape
    torch.Size([16, 2, 4, 15])
    """

    _calls = 0

    def __init__(
        self, n_chans: int, n_times: int, sfreq: float, *, padding: float = 0.0, **settings: Any
    ) -> None:
        super().__init__(n_chans, n_times, sfreq, padding)
        self.settings = token_settings(settings).for_duration(self.n_times / self.sfreq)
        _check_layer_can_make(self.settings)
        bands = bands_with_warnings(self.settings.bands, self.sfreq)
        means_in_window = self.settings.steps if isinstance(self.settings, AugmentedTokens) else 1
        self._bank = WindowBank(self, bands, self.settings.window, means_in_window)
        if isinstance(self.settings, TrialTokens) and self.settings.between_groups:
            self._trial_bank = WindowBank(self, bands, len(self._bank.places) * self.settings.window)
        self._create_statistics()

    def _features(self, z: Tensor, centring: CentringSource) -> Tensor:
        if isinstance(self.settings, TrialTokens):
            tokens = self._trial_tokens(self.settings, z, centring)
            return with_further_rows(tokens, self._whole_trial_logarithms(self.settings, z, centring))
        assert isinstance(self.settings, AugmentedTokens)
        return self._augmented_tokens(self.settings, z, centring)

    def _trial_tokens(self, recipe: TrialTokens, z: Tensor, centring: CentringSource) -> Tensor:
        bank, window_count = self._bank, len(self._bank.places)
        length = round(window_count * recipe.window * self.sfreq)
        tokens = []
        for number, group in enumerate(channel_groups(self.n_chans, None)):
            signals = _pick_channels(z, group)
            unpadded = signals[..., -self.n_times :][..., :length]
            trials = measure_trials(unpadded, window_count * recipe.steps, bank.bands, self.sfreq, z.dtype)
            counted = bank.counted(signals, centring, str(number))
            for index, (band, windows) in enumerate(zip(bank.bands, bank.windows(signals), strict=True)):
                covariances = windows.covariances(0, recipe.estimator)
                name = f"{number} {index}"
                tokens.append(
                    recipe.band_tokens(covariances, trials, counted, band, self.sfreq, centring, name)
                )
        return torch.stack(tokens, dim=1)

    def _whole_trial_logarithms(
        self, recipe: TrialTokens, z: Tensor, centring: CentringSource
    ) -> list[Tensor]:
        seconds, logarithms = len(self._bank.places) * recipe.window, []
        for number, group in enumerate(recipe.whole_trial_groups(self.n_chans, None)):
            bank, signals = self._trial_bank, _pick_channels(z, group)
            counted = bank.counted(signals, centring, f"whole {number}")
            for index, (band, trials) in enumerate(zip(bank.bands, bank.windows(signals), strict=True)):
                covariances = trials.covariances(0, recipe.estimator)
                name = f"whole {number} {index}"
                logarithms.append(
                    recipe.whole_trial_logarithms(covariances, counted, band, seconds, centring, name)
                )
        return logarithms

    def _augmented_tokens(self, recipe: AugmentedTokens, z: Tensor, centring: CentringSource) -> Tensor:
        counted = self._bank.counted(z, centring)
        if recipe.keep_flat:
            counted = torch.ones_like(counted)
        checks_precision = self._precision_check_is_due(z)
        tokens = []
        for band, windows in enumerate(self._bank.windows(z, recipe.steps, recipe.statistic == "range")):
            covariances = windows.covariances(0, recipe.estimator)
            if checks_precision:
                self._warn_if_beyond_precision(
                    covariances.detach()[:_MOST_EXAMINED][counted[:_MOST_EXAMINED]]
                )
            covariances = fill_empty_directions(str(band), covariances, centring)
            columns = recipe.alpha * channel_statistic(recipe.statistic, windows)[0]
            whitening_mean = partial(centring.riemannian_mean, str(band), counted=counted)
            average = partial(centring.average, str(band), counted=counted)
            matrices = recipe.augment_and_whiten(covariances, columns, whitening_mean, average)
            tokens.append(recipe.tokens_of(matrices, z.dtype))
        return torch.stack(tokens, dim=1)

    def _precision_check_is_due(self, z: Tensor) -> bool:
        """Count the call. The check is slow, so it is made only when the count is a power of two."""
        if self.settings.estimator != "empirical" or z.dtype != torch.float32 or not has_values(z):
            return False
        self._calls += 1
        is_first_call = self._calls == 1  # That one is the constructor's, on noise.
        return self._calls.bit_count() == 1 and not is_first_call

    def _warn_if_beyond_precision(self, covariances: Tensor) -> None:
        # An absolute floor hides what a single window lacks, but not what all of them lack.
        matrices = covariances.sum(dim=0, keepdim=True) if self.settings.absolute_floor else covariances
        eigenvalues = torch.linalg.eigvalsh(matrices)
        nearly_singular = eigenvalues[:, 0] < _RESOLVED * eigenvalues[:, -1]
        if nearly_singular.count_nonzero() > len(matrices) / 2:
            warnings.warn(
                "The covariances are nearly singular, as after ICA or in short windows, so in single "
                "precision these tokens may differ from those of covariance_tokens. For the same, call "
                'double() on this layer, which is a network\'s front; or set estimator="oas".',
                stacklevel=2,
            )


def _pick_channels(z: Tensor, group: np.ndarray) -> Tensor:
    """The channels of one group. An empty place becomes a channel of zeros."""
    channels = torch.tensor(group, device=z.device)
    return z[:, channels].masked_fill((channels == EMPTY)[:, None], 0)


def _check_layer_can_make(recipe: TokenFeatures) -> None:
    if isinstance(recipe, TrialTokens):
        return
    if not isinstance(recipe, AugmentedTokens):
        missing = f"kind={recipe.kind}"
    elif recipe.whitening == "euclid":
        missing = "whitening=euclid"
    elif recipe.statistic == "potential":
        missing = "statistic=potential"
    else:
        return
    raise InputError(f"The layer cannot make tokens with {missing}. For those, call covariance_tokens.")
