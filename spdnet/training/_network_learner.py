"""Fitting a network, and predicting with it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.models._spec import Problem
from spdnet.training._batches import Context, EvaluationBatches, TrainingBatches, without_edges
from spdnet.training._examples import Examples, class_counts
from spdnet.training._learner import FitOptions
from spdnet.training._settings import TrainingSettings
from spdnet.training._standardise import Standardise


class _WithPreprocessing(nn.Module):
    def __init__(self, preprocess: nn.Module, body: nn.Module) -> None:
        super().__init__()
        self.preprocess, self.body = preprocess, body
        self.context: Context = body.context  # type: ignore[assignment]

    def forward(self, inputs: Tensor, present: Tensor) -> Tensor:
        return self.body(self.preprocess(inputs), present)


class NetworkLearner:
    network: _WithPreprocessing

    def __init__(
        self,
        build: Callable[[], nn.Module],
        problem: Problem,
        settings: TrainingSettings,
        time_axis: int | None,
    ) -> None:
        self.build, self.problem, self.settings, self.time_axis = build, problem, settings, time_axis

    def _new_network(self) -> _WithPreprocessing:
        standardise = self.settings.standardise
        preprocess = Standardise(self.problem.input_shape, self.time_axis) if standardise else nn.Identity()
        return _WithPreprocessing(preprocess, self.build())

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        # Lightning takes seconds to import, and prediction does without it.
        from spdnet.training._module import Classifier
        from spdnet.training._trainer import train as run_trainer

        torch.manual_seed(options.seed)
        self.network = self._new_network()
        if isinstance(self.network.preprocess, Standardise):
            self.network.preprocess.fit(train)
        context = self.network.context
        if self.settings.edges == "skip":
            train, validation = without_edges(train, context), without_edges(validation, context)
            if not all(class_counts(part, self.problem.n_outputs).any() for part in (train, validation)):
                raise InputError(
                    f"No training or validation example has its {sum(context)} neighbours. "
                    "Set training.edges=mask, or a shorter model.context."
                )
        batches = TrainingBatches(train, context, self.settings, options.seed)
        module = Classifier(self.network, self.settings, self._class_weights(train), len(batches))
        run_trainer(module, batches, EvaluationBatches(validation, context), options)

    def _class_weights(self, train: Sequence[Examples]) -> Tensor:
        counts = torch.from_numpy(class_counts(train, self.problem.n_outputs)).float()
        if self.settings.balance != "weights":
            return torch.ones_like(counts)
        return torch.where(counts > 0, counts.sum() / (counts.count_nonzero() * counts), 1.0)

    @torch.no_grad()
    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        self.network.eval()
        device = next(self.network.parameters()).device
        logits = [
            self.network(batch.inputs.to(device), batch.present.to(device))[0]
            for batch in EvaluationBatches(part, self.network.context)
        ]
        return torch.cat(logits).softmax(dim=-1).numpy(force=True)
