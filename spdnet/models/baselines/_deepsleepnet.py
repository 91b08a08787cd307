"""DeepSleepNet (Supratak et al., 2017): two CNNs within each epoch, and a residual BiLSTM across epochs."""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

from spdnet._settings import Settings
from spdnet.features.layers._baselines import ScaledSignal
from spdnet.models._network import SequenceNetwork
from spdnet.models._sequences import PerExample, scattered
from spdnet.models._spec import ModelSpec
from spdnet.models.baselines._iitnet import output_shape


class DeepSleepNetSettings(Settings):
    """The defaults are the published network."""

    width: int = Field(64, ge=1, le=1024)
    """Filters in each branch's first convolution; the others have twice as many."""
    hidden: int = Field(512, ge=1, le=4096)
    """Units in each direction of the LSTM."""
    lstm_layers: int = Field(2, ge=1, le=16)
    sequence_length: int = Field(25, ge=1, le=10_000)
    """Epochs in each of the disjoint sequences that are labelled; ``training.run_length`` should match."""
    dropout: float = Field(0.5, ge=0, lt=1)


class _RowNorm(nn.BatchNorm1d):
    """Batch norm that uses its running statistics for a single value, as a night's last run may be."""

    def forward(self, rows: Tensor) -> Tensor:
        if rows[:, 0].numel() > 1:
            return super().forward(rows)
        return nn.functional.batch_norm(rows, self.running_mean, self.running_var, self.weight, self.bias)


def _convolution(n_in: int, n_out: int, kernel: int, stride: int = 1) -> nn.Sequential:
    """Padded so that the output has ceil(times / stride) steps."""
    return nn.Sequential(
        nn.ZeroPad1d(((kernel - 1) // 2, kernel // 2)),
        nn.Conv1d(n_in, n_out, kernel, stride, bias=False),
        _RowNorm(n_out),
        nn.ReLU(),
    )


class _Branches(nn.Module):
    """Short filters for timing beside long ones for frequency: ``(epochs, channels, times)`` to vectors."""

    def __init__(self, n_chans: int, sfreq: float, settings: DeepSleepNetSettings) -> None:
        super().__init__()
        width = settings.width

        def branch(seconds: float, pool: int, kernel: int) -> nn.Sequential:
            taps = max(8, round(seconds * sfreq))
            return nn.Sequential(
                _convolution(n_chans, width, taps, taps // 8),
                nn.MaxPool1d(pool, ceil_mode=True),
                nn.Dropout(settings.dropout),
                *(_convolution(n_in, 2 * width, kernel) for n_in in (width, 2 * width, 2 * width)),
                nn.MaxPool1d(pool // 2, ceil_mode=True),
                nn.Flatten(),
            )

        self.fine, self.coarse = branch(0.5, 8, 8), branch(4.0, 4, 6)
        self.dropout = nn.Dropout(settings.dropout)

    def forward(self, epochs: Tensor) -> Tensor:
        return self.dropout(torch.cat([self.fine(epochs), self.coarse(epochs)], dim=1))


_SMALL = {"width": 12, "hidden": 32, "lstm_layers": 1, "dropout": 0.2}


class DeepSleepNet(SequenceNetwork):
    """DeepSleepNet (Supratak et al., 2017). Given a sequence of epochs, it labels the middle one.

    Settings: ``size`` (small or published), ``width``, ``hidden``, ``lstm_layers``, ``sequence_length`` and
    ``dropout``.
    """

    _settings, _front = DeepSleepNetSettings, ScaledSignal
    _sizes: ClassVar = {"small": {"model": _SMALL}, "published": {}}

    def _build(self, sfreq: float, settings: DeepSleepNetSettings) -> None:
        self.sequence_length = settings.sequence_length
        self.cnn = _Branches(self.input_shape[0], sfreq, settings)
        (size,), hidden = output_shape(self.cnn, (1, *self.input_shape)), settings.hidden
        between_layers = settings.dropout if settings.lstm_layers > 1 else 0.0
        self.lstm = nn.LSTM(size, hidden, settings.lstm_layers, dropout=between_layers, bidirectional=True)
        self.shortcut = nn.Sequential(
            nn.Linear(size, 2 * hidden, bias=False), _RowNorm(2 * hidden), nn.ReLU()
        )
        self.dropout = nn.Dropout(settings.dropout)
        self.classifier = nn.Linear(2 * hidden, self.n_outputs)

    def _pretraining_network(self) -> nn.Module:
        """The two branches under a classifier of single epochs, which is then discarded."""
        head = nn.Linear(self.lstm.input_size, self.classifier.out_features)
        return PerExample(nn.Sequential(self.cnn, head))

    def _labelled_place(self, length: int) -> int:
        return length // 2

    def _embed_runs(self, x: Tensor, present: Tensor) -> Tensor:
        if not present.any():
            return x.new_zeros(*present.shape, self.classifier.in_features)
        encoded = self.cnn(x[present])
        runs = encoded.split([length for length in present.sum(dim=1).tolist() if length])
        states = torch.cat(unpack_sequence(self.lstm(pack_sequence(runs, enforce_sorted=False))[0]))
        return scattered(self.dropout(states + self.shortcut(encoded)), present)

    def _output(self, embeddings: Tensor) -> Tensor:
        return self.classifier(embeddings)


DEEPSLEEPNET = ModelSpec(
    "network",
    DeepSleepNetSettings,
    DeepSleepNet._for_runner,
    {
        "sleep": {
            "features": {"kind": "signal", "picks": [0], "unscored": "cut"},
            "training": {
                "optimiser": "adam",
                "learning_rate": 1e-4,
                "learning_rates": {"cnn": 1e-6},
                "weight_decay": 0.0,
                "schedule": "constant",
                "warmup": 0.0,
                "gradient_clip": 10.0,
                "run_length": 25,
                "batch_size": 10,
                "balance": "none",
                "label_smoothing": 0.0,
                "standardise": False,
                "max_passes": 200,
                "patience": 200,
                "keep": "last",
                "pretraining": {"max_passes": 100, "run_length": 1, "batch_size": 100}
                | {"balance": "oversample", "gradient_clip": None},
            },
        }
    },
    smoke={"model": {"width": 2, "hidden": 4, "lstm_layers": 1}},
    small={
        "model": _SMALL | {"sequence_length": 10},
        "training": {
            "learning_rate": 3e-3,
            "learning_rates": {"cnn": 3e-4},
            "schedule": "cosine",
            "run_length": 10,
            "batch_size": 4,
            "balance": "weights",
            "label_smoothing": 0.1,
            "max_passes": 8,
            "pretraining": {"max_passes": 12, "batch_size": 32, "balance": "weights"},
        },
    },
)
