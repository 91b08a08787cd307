"""The SPDTransNet network, which encodes each epoch once however many windows of context hold it."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, ClassVar, Literal, Self

import torch
from einops import rearrange
from pydantic import Field
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.features.layers._matrix_front import USUAL_SHRINKAGE, MatrixTokens
from spdnet.features.layers._tokeniser import CovarianceTokens
from spdnet.geometry._transforms import triangle_size
from spdnet.geometry.torch_support._internals import has_hooks
from spdnet.geometry.torch_support._operators import is_plain
from spdnet.models._network import Groups, Preset, SequenceNetwork
from spdnet.models._sequences import scattered
from spdnet.models.spd._token_presets import PADDING, PUBLISHED_TOKENS, front_settings
from spdnet.nn._attention import ClassicAttention, SPDAttention
from spdnet.nn._dropout import Dropout
from spdnet.nn._encoder import Encoder, EncoderLayer, PositionBlock, TriangularLinear

# Entries in the largest intermediate tensor of a chunk: within a CPU's cache, or enough to fill a GPU.
_CPU_CHUNK_ENTRIES = 2**20
_GPU_CHUNK_ENTRIES = 2**26
_LEAST_FOR_CONVOLUTION = 2**19


class SPDTransNetSettings(Settings):
    """The architecture of SPDTransNet, whose defaults are the published network."""

    side: int = Field(26, ge=2, le=128)
    """The side of the matrices that the encoders' tokens stand for. A token has side (side + 1) / 2
    entries.
    """
    feedforward: int = Field(1035, ge=1, le=16384)
    """The width of the hidden layer in each encoder layer."""
    intra_layers: int = Field(5, ge=1, le=64)
    """The number of layers in the first encoder, which reads the tokens within an epoch."""
    intra_heads: int = Field(9, ge=1, le=128)
    """The number of attention heads in the first encoder."""
    inter_layers: int = Field(4, ge=1, le=64)
    """The number of layers in the second encoder, which reads across neighbouring epochs."""
    inter_heads: int = Field(3, ge=1, le=128)
    """The number of attention heads in the second encoder."""
    pooled_tokens: int | None = Field(10, ge=1)
    """The number of consecutive groups into which an epoch's tokens are averaged after the first encoder.
    With ``null``, every token is kept.
    """
    context: int = Field(10, ge=0, le=256)
    """The number of epochs read on each side of the one to label. With 0 there is no second encoder."""
    classifier_width: int = Field(1035, ge=1, le=16384)
    """The width of the classifier's two hidden layers."""
    dropout: float = Field(0.1, ge=0, lt=1)
    """The probability of dropout everywhere but on the attention maps."""
    attention_dropout: float = Field(0.1, ge=0, lt=1)
    """The probability of dropout on the attention maps."""
    attention: Literal["simplex", "free", "classic", "none"] = "free"
    """``simplex`` is SPD attention with convex head weights, whose outputs are true LogEuclidean means, and
    ``free`` leaves those weights unconstrained, as published. ``classic`` is standard multi-head attention,
    and ``none`` leaves attention out.
    """
    identical_layers: bool = True
    """Whether the layers of an encoder start as copies of one another."""
    band_projections: bool = False
    """Whether each band has its own projection to the encoder's tokens, rather than all sharing one."""
    joined_bands: bool = False
    """Whether all the bands of a window are concatenated into one token."""
    merged_windows: int = Field(1, ge=1)
    """The number of consecutive windows that are averaged before the first encoder. It must divide the
    number of windows in an epoch.
    """
    position_residual: bool = False
    """Whether the position blocks add their output to their input, rather than replace it."""
    linear_start: bool = False
    """Whether a linear classifier of all the tokens is fitted first, so that the Transformer learns only
    what to add to its logits. This helps where there are only a few hundred examples.
    """

    def inactive(self) -> dict[str, str]:
        unused = {} if self.context else dict.fromkeys(["inter_layers", "inter_heads"], "context=0")
        if self.attention == "none":
            unused |= dict.fromkeys(["intra_heads", "inter_heads", "attention_dropout"], "attention=none")
        if self.joined_bands:
            unused["band_projections"] = "joined_bands=true"
        if self.intra_layers == 1 and (self.inter_layers == 1 or not self.context):
            unused["identical_layers"] = "intra_layers=1"
        return unused


SMALL: dict[str, Any] = {
    "side": 8,
    "feedforward": 78,
    "intra_layers": 1,
    "intra_heads": 2,
    "inter_layers": 1,
    "inter_heads": 2,
    "classifier_width": 66,
    "attention": "simplex",
    "attention_dropout": 0.0,
    "identical_layers": False,
    "band_projections": True,
    "position_residual": True,
}
WITH_LINEAR_START = {**SMALL, "context": 0, "pooled_tokens": None, "joined_bands": True, "linear_start": True}


class SPDTransNet(SequenceNetwork):
    r"""The Transformer for sequences of SPD matrices, from the signal to logits.

    Its ``front``, a ``CovarianceTokens`` layer, makes a token for each band and window of an epoch: the
    logarithm of a whitened covariance matrix, with some columns that augment it, as a vector. The tokens are
    projected, encoded and averaged into ``pooled_tokens`` consecutive groups. With a ``context``, a second
    encoder reads the groups of the neighbouring epochs too, and its outputs for the central epoch are
    classified.

    Attention has no value or output projection. For tokens $x$, and heads $i$ with learned weights $w_i$ and
    with queries $Q_i$ and keys $K_i$ of $k$ entries, it gives

    $$
    \mathrm{Att}(x) = \sum_i w_i \, \mathrm{softmax}\left(\frac{Q_i K_i^\top}{\sqrt{k}}\right) x.
    $$

    Every token keeps a triangular length, and so remains the logarithm of an SPD matrix.

    The input is a signal ``(batch, n_chans, n_times)`` in any unit or, with a context,
    ``(batch, 2 * context + 1, n_chans, n_times)``. The output is logits ``(batch, n_outputs)``.
    If you have matrices and no signal, build the network with ``from_matrices``.
    The defaults of the settings depend on ``size``:

    | Setting | Small | Published |
    |---|---|---|
    | ``context`` | 0 | 10 |
    | ``side``, ``feedforward``, ``classifier_width`` | 8, 78, 66 | 26, 1035, 1035 |
    | ``intra_layers``, ``intra_heads`` | 1, 2 | 5, 9 |
    | ``inter_layers``, ``inter_heads`` | 1, 2 | 4, 3 |
    | ``pooled_tokens``, ``merged_windows`` | None, 1 | 10, 1 |
    | ``attention`` | simplex | free |
    | ``dropout``, ``attention_dropout`` | 0.1, 0 | 0.1, 0.1 |
    | ``identical_layers`` | False | True |
    | ``joined_bands``, ``band_projections``, ``position_residual``, ``linear_start`` | True | False |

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
    size : str
        ``"small"``, the default, has the network and tokens that ``spdnet cv`` uses for trials, and trains
        on a CPU. ``"published"`` has those of the paper, for sleep staging.
    features : dict
        Changes to the settings of the tokens, such as ``{"bands": [None, (8, 13)], "steps": 4}``. The small
        size reads the ``kind`` ``"trial-tokens"``, and the published size ``"augmented-tokens"``. With more
        than 24 channels, give ``{"between_groups": True}`` for the same tokens as ``spdnet cv`` has.
    context : int
        The number of epochs read on each side of the one to label. With 0 there is no second encoder.
    side : int
        The side of the matrices that the encoders' tokens stand for. A token has ``side * (side + 1) / 2``
        entries.
    feedforward : int
        The width of the hidden layer in each encoder layer.
    classifier_width : int
        The width of the classifier's two hidden layers.
    intra_layers, intra_heads : int
        The numbers of layers and of attention heads in the first encoder, within an epoch.
    inter_layers, inter_heads : int
        The same for the second encoder, across epochs.
    pooled_tokens : int or None
        The number of groups that summarise an epoch. ``None`` keeps every token.
    merged_windows : int
        The number of consecutive windows that are averaged before the first encoder. It must divide the
        number of windows in an epoch.
    attention : str
        ``"simplex"`` keeps the head weights convex, so that attention returns true LogEuclidean means, and
        ``"free"`` leaves them unconstrained. ``"classic"`` is standard multi-head attention, and ``"none"``
        leaves attention out.
    dropout, attention_dropout : float
        The probabilities of dropout outside the attention maps, and on them.
    identical_layers : bool
        Whether the layers of an encoder start as copies of one another.
    joined_bands : bool
        Whether all the bands of a window are concatenated into one token.
    band_projections : bool
        Whether each band has its own projection, when the bands are not joined.
    position_residual : bool
        Whether the position blocks add their output to their input, rather than replace it.
    linear_start : bool
        Whether to add the logits of a linear layer that reads the labelled epoch's tokens directly.
        ``spdnet cv`` and ``Classifier`` fit that layer first. In your own loop, its weights start at zero
        and are trained with the rest.

    Raises
    ------
    InputError
        If a setting is unknown, or has no effect beside the others, as ``inter_layers`` has without a
        context. Within ``features``, one that has no effect gives a warning.

    References
    ----------
    Seraphim, Lechervy, Yger, Brun and Etard, "Structure-preserving Transformers for sequences of SPD
    matrices", EUSIPCO, 2024.

    Examples
    --------
    >>> import torch
    >>> from spdnet.models import SPDTransNet
    >>> net = SPDTransNet(n_chans=3, n_outputs=2, n_times=200, sfreq=100)
    >>> net(torch.randn(8, 3, 200)).shape
    torch.Size([8, 2])
    >>> stager = SPDTransNet(n_chans=3, n_outputs=5, n_times=200, sfreq=100, context=1)
    >>> stager.label_sequence(torch.randn(1, 6, 3, 200)).shape  # one sequence of six epochs
    torch.Size([1, 6, 5])
    """

    _settings, _front, _takes_features = SPDTransNetSettings, CovarianceTokens, True
    _sizes: ClassVar = {
        "small": {"features": {"kind": "trial-tokens", **PADDING}, "model": WITH_LINEAR_START},
        "published": {"features": PUBLISHED_TOKENS},
    }
    pooling_groups: Tensor

    @classmethod
    def from_matrices(
        cls, shape: Sequence[int], n_outputs: int, *, shrinkage: float = USUAL_SHRINKAGE, **settings: Any
    ) -> Self:
        r"""Build the network for ready-made matrices, such as covariances or fMRI correlations.

        It maps matrices ``(batch, *shape)``, or with a context ``(batch, 2 * context + 1, *shape)``, to
        logits ``(batch, n_outputs)``. The matrices may be in any unit, and may be singular or slightly
        rounded. Its ``front`` divides each channel by its usual standard deviation, and whitens each band by
        a running mean $G$ of the training matrices. With $r$ for the ``shrinkage``, a token is

        $$
        \mathrm{vectorize}(\log \mathrm{shrink}(G^{-1/2} X G^{-1/2}, r)),
        $$

        less the running mean of the tokens in its band. Nothing augments the matrices, as that takes the
        signal. To add features of your own, call ``spdnet.geometry.augment`` first.

        If you call the network with ``groups``, each subject is centred on the mean of their own matrices.
        That erases whatever all of a subject's matrices share. So leave ``groups`` out if each person has one
        example, or if the label belongs to the person, as a diagnosis or an age does.

        Parameters
        ----------
        shape
            The shape of one example, ``(bands, windows, n, n)``. With ``(bands, n, n)`` there is one window,
            and with ``(n, n)`` one band too.
        n_outputs
            The number of classes, or of numbers to predict.
        shrinkage
            How far each whitened matrix is blended with a multiple of the identity, at least 0 and below 1.
            This keeps the empty directions of a singular matrix from dominating its logarithm.
        **settings
            Any setting of the class except ``features``.

        Returns
        -------
        SPDTransNet
            An untrained network.

        Examples
        --------
        >>> from spdnet.geometry import random_spd
        >>> from spdnet.models import SPDTransNet
        >>> net = SPDTransNet.from_matrices((2, 5, 6, 6), n_outputs=3)  # two bands and five windows
        >>> net(random_spd(6, (16, 2, 5))).shape
        torch.Size([16, 3])
        """
        return cls._on_matrices(MatrixTokens(shape, ("bands", "windows"), shrinkage), n_outputs, settings)

    @classmethod
    def from_tokens(cls, shape: Sequence[int], n_outputs: int, **settings: Any) -> Self:
        """Build the network without a front, for tokens that you have computed already.

        It reads tokens ``(batch, bands, windows, d)``, such as ``covariance_tokens`` gives for trials, or
        sequences ``(batch, epochs, bands, windows, d)``. They are centred already, so it takes no ``groups``.

        Parameters
        ----------
        shape
            The shape of one epoch's tokens, ``(bands, windows, d)``, where ``d = m * (m + 1) / 2`` for
            matrices of side ``m``.
        n_outputs
            The number of classes.
        **settings
            Any setting of the class, ``size`` included, except ``features``.

        Returns
        -------
        SPDTransNet
            An untrained network whose ``front`` is ``None``.
        """
        return cls._on_features(shape, n_outputs, cls._checked(cls._preset(settings), settings))

    @classmethod
    def _features_of(cls, preset: Preset, chosen: Mapping[str, Any]) -> dict[str, Any]:
        return front_settings(preset["features"], chosen)

    def _build(self, sfreq: float, settings: SPDTransNetSettings) -> None:
        input_shape, n_outputs = self.input_shape, self.n_outputs
        input_side = _input_side(input_shape)
        bands, windows, entries = input_shape
        if settings.joined_bands:
            bands, entries = 1, bands * entries
        if windows % settings.merged_windows:
            raise InputError(
                f"merged_windows is {settings.merged_windows}, which does not divide the {windows} windows "
                "of an epoch. Set it to a divisor."
            )
        length, size = bands * windows // settings.merged_windows, triangle_size(settings.side)
        pooled, width = settings.pooled_tokens or length, settings.classifier_width
        if pooled > length:
            raise InputError(
                f"pooled_tokens is {pooled}, but an epoch has only {length} tokens ({bands} bands "
                f"of {length // bands} windows). Set it to at most {length}."
            )
        self.context = (settings.context, settings.context)

        self.linear = nn.Linear(math.prod(input_shape), n_outputs) if settings.linear_start else None
        if self.linear is not None:  # With more weights than examples, a random start is never unlearned.
            nn.init.zeros_(self.linear.weight)
        self.projections = nn.ModuleList(
            nn.Linear(entries, size) if settings.joined_bands else TriangularLinear(input_side, settings.side)
            for _ in range(bands if settings.band_projections else 1)
        )
        self.intra_position = PositionBlock(bands * windows, size, residual=settings.position_residual)
        self.intra = _encoder(settings, settings.intra_layers, settings.intra_heads)
        membership = torch.arange(length) * pooled // length == torch.arange(pooled)[:, None]
        self.register_buffer("pooling_groups", membership.to(torch.get_default_dtype()), persistent=False)
        if settings.context:
            self.inter_position = PositionBlock(
                (2 * settings.context + 1) * pooled, size, residual=settings.position_residual
            )
            self.inter = _encoder(settings, settings.inter_layers, settings.inter_heads)
        self.classifier = nn.Sequential(
            *(nn.Linear(pooled * size, width), nn.ReLU(), Dropout(settings.dropout)),
            *(nn.Linear(width, width), nn.ReLU(), Dropout(settings.dropout)),
            nn.Linear(width, n_outputs),
        )

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        if self.settings.context:
            return super()._embed(features, groups)
        return self._joined(self._summarise(features), features)

    def _embed_runs(self, x: Tensor, present: Tensor) -> Tensor:
        self._check(x, present)
        context = self.settings.context
        is_full = bool(present.all())
        summaries = self._summarise(
            x.flatten(0, 1) if is_full else x.flatten(0, 1).index_select(0, present.flatten().nonzero()[:, 0])
        )
        labelled = present[:, context : present.shape[1] - context]
        if context:
            # An absent epoch points at the summary of some present one, and is masked.
            rows = (present.flatten().cumsum(0) - 1).clamp_min(0).view_as(present)
            span = 2 * context + 1
            summaries = self._read_context(
                summaries, rows.unfold(1, span, 1)[labelled], ~present.unfold(1, span, 1)[labelled]
            )
        centres = None if self.linear is None else x[:, context : x.shape[1] - context][labelled]
        embeddings = self._joined(summaries, centres)
        return embeddings.unflatten(0, labelled.shape) if is_full else scattered(embeddings, labelled)

    def _joined(self, summaries: Tensor, tokens: Tensor | None) -> Tensor:
        hidden = summaries.flatten(1)
        for layer in list(self.classifier)[:-1]:  # A slice would build a new module at every step.
            hidden = layer(hidden)
        return (
            hidden if self.linear is None or tokens is None else torch.cat([hidden, tokens.flatten(1)], dim=1)
        )

    def _output(self, embeddings: Tensor) -> Tensor:
        width = self.settings.classifier_width
        logits = self.classifier[-1](embeddings[..., :width])
        return logits if self.linear is None else logits + self.linear(embeddings[..., width:])

    def _summarise(self, epochs: Tensor) -> Tensor:
        """From ``(epochs, bands, windows, d)`` to ``(epochs, pooled_tokens, size)``."""
        step = self._chunk_size(self.pooling_groups.shape[1], self.settings.intra_heads, epochs.device)
        chunks = [epochs] if torch.compiler.is_compiling() else epochs.split(step)
        return _concatenated([self._pooled(self.intra(self._projected(chunk))) for chunk in chunks], 0)

    def _pooled(self, tokens: Tensor) -> Tensor:
        pooled, length = self.pooling_groups.shape
        if pooled == length:
            return tokens
        if length % pooled == 0:
            return tokens.unflatten(1, (pooled, -1)).mean(dim=2)
        pooling = (self.pooling_groups / self.pooling_groups.sum(1, keepdim=True)).to(tokens.dtype)
        return pooling.expand(tokens.shape[0], -1, -1) @ tokens

    def _projected(self, epochs: Tensor) -> Tensor:
        """From ``(epochs, bands, windows, d)`` to ``(epochs, tokens, size)``."""
        if self.settings.joined_bands:
            projected = _of_joined_bands(self.projections[0], epochs)
        else:
            bands = zip(self.projections, epochs.chunk(len(self.projections), dim=1), strict=True)
            projected = _concatenated([project(band) for project, band in bands], 1)
        tokens = self.intra_position(projected.flatten(1, 2))
        merged = self.settings.merged_windows
        return tokens.unflatten(1, (-1, merged)).sum(dim=2) / merged if merged > 1 else tokens

    def _read_context(self, summaries: Tensor, rows: Tensor, absent: Tensor) -> Tensor:
        """Encode windows of ``summaries``, given by ``(windows, span)`` rows, and keep their centres."""
        pooled, context = len(self.pooling_groups), self.settings.context
        centre = slice(context * pooled, (context + 1) * pooled)
        step = self._chunk_size(rows.shape[1] * pooled, self.settings.inter_heads, summaries.device)
        centres = []
        for chunk, padding in zip(rows.split(step), absent.split(step), strict=True):
            windows = summaries.index_select(0, chunk.flatten()).unflatten(0, chunk.shape).flatten(1, 2)
            mask = padding.repeat_interleave(pooled, dim=1) if padding.any() else None
            centres.append(self.inter(self.inter_position(windows), padding_mask=mask, queries=centre))
        return _concatenated(centres, 0)

    def _chunk_size(self, length: int, heads: int, device: torch.device) -> int:
        """How many sequences of ``length`` tokens to encode at a time."""
        widest = max(heads * length, self.settings.feedforward, triangle_size(self.settings.side))
        entries = _CPU_CHUNK_ENTRIES if device.type == "cpu" else _GPU_CHUNK_ENTRIES
        return math.ceil(entries / (length * widest))

    def _check(self, x: Tensor, present: Tensor) -> None:
        if x.shape[2:] != self.input_shape or x.shape[1] <= sum(self.context):
            raise InputError(
                f"x has shape {tuple(x.shape)}. Give (batch, epochs, *{self.input_shape}), with at least one "
                f"epoch to label and {self.settings.context} of context or padding on each side."
            )
        if present.dtype != torch.bool or present.shape != x.shape[:2]:
            raise InputError(
                f"present is {present.dtype} of shape {tuple(present.shape)}. "
                f"Give torch.bool of shape {tuple(x.shape[:2])}, False at padding."
            )


def _input_side(input_shape: tuple[int, ...]) -> int:
    if len(input_shape) == 3 and min(input_shape) > 0:
        side = math.isqrt(2 * input_shape[2])
        if triangle_size(side) == input_shape[2]:
            return side
    raise InputError(
        f"input_shape is {tuple(input_shape)}. Give (bands, windows, d), the shape of an epoch's tokens, "
        "where d = m(m+1)/2 for m x m matrices."
    )


def _concatenated(pieces: list[Tensor], dim: int) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)


def _of_joined_bands(linear: nn.Module, epochs: Tensor) -> Tensor:
    """From ``(epochs, bands, windows, d)`` to ``(epochs, 1, windows, size)``, reading all bands at once."""
    is_large = is_plain(epochs) and epochs.numel() >= _LEAST_FOR_CONVOLUTION
    suits = (
        is_large and epochs.is_cpu and epochs.dtype == torch.float32 and torch.backends.mkldnn.is_available()
    )
    if not suits or type(linear) is not nn.Linear or has_hooks(linear):
        return linear(rearrange(epochs, "epoch band window d -> epoch 1 window (band d)"))
    # As a convolution across the bands, oneDNN reads the tokens where they lie, without that copy.
    weight = linear.weight.reshape(linear.out_features, epochs.shape[1], 1, -1).permute(0, 3, 1, 2)
    return nn.functional.conv2d(epochs.permute(0, 3, 1, 2), weight, linear.bias).permute(0, 2, 3, 1)


class _NoAttention(nn.Module):
    def forward(self, tokens: Tensor, *, padding_mask: Tensor | None, queries: slice) -> Tensor:
        return torch.zeros_like(tokens[..., queries, :])


def _encoder(settings: SPDTransNetSettings, n_layers: int, n_heads: int) -> Encoder:
    def new_layer() -> EncoderLayer:
        side, dropout = settings.side, settings.attention_dropout
        attention: nn.Module
        if settings.attention == "none":
            attention = _NoAttention()
        elif settings.attention == "classic":
            attention = ClassicAttention(side, n_heads, dropout=dropout)
        else:
            attention = SPDAttention(side, n_heads, head_weights=settings.attention, dropout=dropout)
        return EncoderLayer(attention, triangle_size(side), settings.feedforward, settings.dropout)

    first = new_layer()
    rest = [deepcopy(first) if settings.identical_layers else new_layer() for _ in range(n_layers - 1)]
    return Encoder([first, *rest])
