"""The Conformer's convolutional tokens, read by an LSTM."""

from pydantic import Field
from torch import Tensor, nn

from spdnet.models._per_example import PerExample
from spdnet.models._spec import ModelSpec, Problem
from spdnet.models._tokeniser import SEIZURE_FEATURES, SEIZURE_TRAINING, Tokeniser, TokeniserSettings
from spdnet.nn._dropout import Dropout


class ConvLSTMSettings(TokeniserSettings):
    """``dropout`` also follows each layer of the LSTM."""

    layers: int = Field(2, ge=1, le=16)
    hidden: int = Field(128, ge=1, le=4096)


class ConvLSTM(nn.Module):
    """Maps ``(batch, n_chans, n_times)`` to logits, from the LSTM's last state."""

    def __init__(self, n_chans: int, n_times: int, n_outputs: int, settings: ConvLSTMSettings) -> None:
        super().__init__()
        self.tokeniser = Tokeniser(n_chans, n_times, settings)
        between = settings.dropout if settings.layers > 1 else 0.0
        self.lstm = nn.LSTM(
            settings.filters, settings.hidden, settings.layers, batch_first=True, dropout=between
        )
        self.dropout = Dropout(settings.dropout)
        self.classifier = nn.Linear(settings.hidden, n_outputs)

    def forward(self, signal: Tensor) -> Tensor:
        states, _ = self.lstm(self.tokeniser(signal))
        return self.classifier(self.dropout(states[:, -1]))


def _build(problem: Problem, settings: ConvLSTMSettings) -> PerExample:
    n_chans, n_times = problem.input_shape
    return PerExample(ConvLSTM(n_chans, n_times, problem.n_outputs, settings))


CONV_LSTM = ModelSpec(
    "network",
    ConvLSTMSettings,
    _build,
    {"seizure": {"features": SEIZURE_FEATURES, "model": {"hidden": 64}, "training": SEIZURE_TRAINING}},
    smoke={"model": {"hidden": 8}},
)
