"""The EEG Conformer (Song et al., 2023): convolutional tokens, read by a Transformer."""

from typing import Self

from pydantic import Field, model_validator
from torch import Tensor, nn

from spdnet.models._per_example import PerExample
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models._tokeniser import SEIZURE_FEATURES, SEIZURE_TRAINING, Tokeniser, TokeniserSettings
from spdnet.nn._dropout import Dropout


class ConformerSettings(TokeniserSettings):
    """The encoder is as wide as the tokeniser has filters."""

    layers: int = Field(6, ge=1, le=64)
    heads: int = Field(4, ge=1)
    feedforward: int = Field(160, ge=1, le=16384)
    encoder_dropout: float = Field(0.1, ge=0, lt=1)
    classifier_width: int = Field(32, ge=1, le=16384)

    @model_validator(mode="after")
    def _heads_share_the_width(self) -> Self:
        if self.filters % self.heads:
            raise ValueError(f"{self.heads} heads cannot share {self.filters} filters; choose a divisor")
        return self


class _Layer(nn.Module):
    """Pre-norm. Attention maps get no dropout, whose masks would cost more than the maps."""

    def __init__(self, settings: ConformerSettings) -> None:
        super().__init__()
        width, hidden = settings.filters, settings.feedforward
        self.norm = nn.LayerNorm(width)
        self.attention = nn.MultiheadAttention(width, settings.heads, batch_first=True)
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width)
        )
        self.dropout = Dropout(settings.encoder_dropout)

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm(tokens)
        tokens = tokens + self.dropout(self.attention(normed, normed, normed, need_weights=False)[0])
        return tokens + self.dropout(self.feedforward(tokens))


class Conformer(nn.Module):
    """Maps ``(batch, n_chans, n_times)`` to logits, from the mean of the encoded tokens."""

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, settings: ConformerSettings) -> None:
        super().__init__()
        self.tokeniser = Tokeniser(n_chans, n_times, settings)
        self.encoder = nn.Sequential(*(_Layer(settings) for _ in range(settings.layers)))
        self.classifier = nn.Sequential(
            nn.LayerNorm(settings.filters),
            nn.Linear(settings.filters, settings.classifier_width),
            nn.ELU(),
            nn.Linear(settings.classifier_width, n_outputs),
        )

    def forward(self, signal: Tensor) -> Tensor:
        return self.classifier(self.encoder(self.tokeniser(signal)).mean(dim=1))


def _build(problem: Problem, settings: ConformerSettings) -> PerExample:
    n_chans, n_times = problem.input_shape
    return PerExample(Conformer(n_chans, n_times, problem.n_outputs, settings))


CONFORMER = ModelSpec(
    "network",
    ConformerSettings,
    _build,
    {"seizure": {"features": SEIZURE_FEATURES, "model": {"layers": 2}, "training": SEIZURE_TRAINING}},
    smoke={"model": {"layers": 1}},
)
