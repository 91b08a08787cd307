"""IITNet (Seo et al., 2020): a ResNet within each epoch, and a BiLSTM over the last few epochs."""

import torch
from pydantic import Field
from torch import Tensor, nn

from spdnet.models._neighbours import classify_windows
from spdnet.models._resnet import ResNet, ResNetSettings, in_chunks
from spdnet.models._spec import ModelSpec, Problem


class IITNetSettings(ResNetSettings):
    context: int = Field(9, ge=0, le=256)
    """Epochs seen before the one to label."""
    hidden: int = Field(128, ge=1, le=4096)
    """Units in each direction of the LSTM."""
    lstm_layers: int = Field(2, ge=1, le=16)


class IITNet(nn.Module):
    """Classifies epochs ``(channels, times)``, encoding each once however many contexts hold it."""

    def __init__(self, problem: Problem, settings: IITNetSettings) -> None:
        super().__init__()
        n_chans, n_times = problem.input_shape
        self.context = (settings.context, 0)
        self.resnet = ResNet(n_chans, n_times, settings)
        self.lstm = nn.LSTM(
            self.resnet.size, settings.hidden, settings.lstm_layers, batch_first=True, bidirectional=True
        )
        self.classifier = nn.Linear(2 * settings.hidden, problem.n_outputs)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        encoded = in_chunks(self.resnet, x[present], training=self.training)
        return classify_windows(self._classify, encoded, present, self.context, training=self.training)

    def _classify(self, windows: Tensor) -> Tensor:
        _, (final, _) = self.lstm(windows.flatten(1, 2))
        return self.classifier(torch.cat([final[-2], final[-1]], dim=-1))


IITNET = ModelSpec(
    "network",
    IITNetSettings,
    IITNet,
    {
        "sleep": {
            "features": {"kind": "signal", "picks": [0], "unscored": "cut"},
            "training": {
                "optimiser": "adam",
                "learning_rate": 5e-3,
                "weight_decay": 1e-6,
                "schedule": "constant",
                "warmup": 0.0,
                "gradient_clip": None,
                "batch_size": 256,
                "balance": "none",
                "edges": "skip",
                "label_smoothing": 0.0,
                "standardise": False,
                "patience": 10,
                "max_passes": 500,
            },
        }
    },
    smoke={
        "model": {"width": 2, "blocks": [1, 1], "stem_stride": 32, "hidden": 4, "lstm_layers": 1},
        "training": {"run_length": 32, "batch_size": 1},
    },
    small={
        "model": {"width": 12, "blocks": [1, 1, 1, 1], "stem_stride": 6, "resnet_dropout": 0.1}
        | {"context": 1, "hidden": 32, "lstm_layers": 1},
        "training": {"run_length": 4, "batch_size": 6, "balance": "weights", "edges": "mask"}
        | {"schedule": "cosine", "warmup": 0.05, "gradient_clip": 1.0, "label_smoothing": 0.1}
        | {"max_passes": 10, "keep": "last"},
    },
)
