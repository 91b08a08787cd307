"""A convolutional front end, whose tokens a Transformer reads through a class token."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from spdnet._settings import Settings
from spdnet.features.layers._baselines import AlignedSignal
from spdnet.models._network import Groups, Network
from spdnet.models._signal_input import room_in_signal
from spdnet.models._spec import ModelSpec
from spdnet.models.baselines._convnets import TRIAL_FEATURES, TRIAL_TRAINING
from spdnet.nn._dropout import Dropout
from spdnet.nn._encoder import sinusoids

_WIDTH_AND_LAYERS = {"light": (128, 1), "base": (144, 2), "medium": (128, 3)}
_HEADS, _GROUPS = 4, 8


class CNNTransformerSettings(Settings):
    variant: Literal["light", "base", "medium"] = "light"
    kernel: int = Field(129, ge=1, le=4096)
    """Of the first convolution, in samples, so that the size of a variant does not depend on the rate."""
    dropout: float = Field(0.2, ge=0, lt=1)
    encoder_dropout: float = Field(0.1, ge=0, lt=1)


def _halving(inputs: int, outputs: int, kernel: int, groups: int = 1) -> nn.Conv1d:
    return nn.Conv1d(inputs, outputs, kernel, stride=2, padding=kernel // 2, groups=groups, bias=False)


def _separable(inputs: int, outputs: int, kernel: int) -> tuple[nn.Module, ...]:
    return _halving(inputs, inputs, kernel, groups=inputs), nn.Conv1d(inputs, outputs, 1, bias=False)


def _activation(maps: int, dropout: float) -> tuple[nn.Module, ...]:
    return nn.GroupNorm(_GROUPS, maps), nn.ELU(), Dropout(dropout)


class _Layer(nn.Module):
    """A pre-norm encoder layer that returns only the positions that ``queries`` selects."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.attention = nn.MultiheadAttention(width, _HEADS, batch_first=True)
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )
        self.dropout = Dropout(dropout)

    def forward(self, tokens: Tensor, queries: slice = slice(None)) -> Tensor:
        normed = self.norm(tokens)
        attended = self.attention(normed[:, queries], normed, normed, need_weights=False)[0]
        tokens = tokens[:, queries] + self.dropout(attended)
        return tokens + self.dropout(self.feedforward(tokens))


class CNNTransformer(Network):
    """Convolutions make one token for every 8 samples, which a Transformer reads through a class token.

    Settings: ``variant`` (light, base or medium), ``kernel`` in samples, ``dropout`` and ``encoder_dropout``.
    """

    _settings, _front, _usual_sfreq = CNNTransformerSettings, AlignedSignal, 1.0

    def _build(self, sfreq: float, settings: CNNTransformerSettings) -> None:
        width, layers = _WIDTH_AND_LAYERS[settings.variant]
        self.convolutions = nn.Sequential(
            _halving(self.input_shape[0], 32, settings.kernel),
            *_activation(32, settings.dropout),
            *_separable(32, 64, 31),
            *_activation(64, settings.dropout),
            *_separable(64, 128, 15),
            *_activation(128, settings.dropout),
        )
        self.projection = nn.Linear(128, width, bias=False)
        self.class_token = nn.Parameter(0.02 * torch.randn(1, 1, width))
        self.encoder = nn.ModuleList(_Layer(width, settings.encoder_dropout) for _ in range(layers))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, self.n_outputs))

    def _embed(self, features: Tensor, groups: Groups) -> Tensor:
        tokens = self.projection(self.convolutions(features).mT)
        tokens = tokens + sinusoids(*tokens.shape[-2:]).to(tokens)
        tokens = torch.cat([self.class_token.expand(len(tokens), -1, -1), tokens], dim=1)
        *earlier, last = self.encoder
        for layer in earlier:
            tokens = layer(tokens)
        # The head reads the class token alone, so the last layer computes no other.
        return self.head[0](last(tokens, slice(1))[:, 0])

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.head[1](embeddings)


CNN_TRANSFORMER = ModelSpec(
    "network",
    CNNTransformerSettings,
    CNNTransformer._for_runner,
    {
        "trials": {
            "features": TRIAL_FEATURES,
            "model": {"kernel": 17},
            "training": {
                **TRIAL_TRAINING,
                "max_passes": 12,
                "weight_decay": 0.1,
                "keep": "last",
                "warmup": 0.1,
                "final_rate": 0.1,
                "focal": 1.5,
                "label_smoothing": 0.0,
                "average": 0.9,
                "balance": "subjects",
                "fine_tuning": (
                    {"learning_rates": {"head": 1e-3}},
                    {"learning_rates": {"head": 1e-3}, "learning_rate": 5e-5},
                ),
            },
        },
    },
    smoke={"model": {"kernel": 9}},
    make_room=room_in_signal,
)
