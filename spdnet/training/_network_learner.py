"""Fitting a network, and predicting with it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.models._spec import Problem
from spdnet.training._batches import EvaluationBatches, TrainingBatches, without_edges
from spdnet.training._examples import Examples, class_counts
from spdnet.training._learner import FitOptions, State
from spdnet.training._settings import TrainingSettings
from spdnet.training._standardise import Standardise, WithPreprocessing


class NetworkLearner:
    network: WithPreprocessing

    def __init__(
        self,
        build: Callable[[], nn.Module],
        problem: Problem,
        settings: TrainingSettings,
        time_axis: int | None,
    ) -> None:
        self.build, self.problem, self.settings, self.time_axis = build, problem, settings, time_axis

    def _new_network(self) -> WithPreprocessing:
        standardise = self.settings.standardise
        preprocess = Standardise(self.problem.input_shape, self.time_axis) if standardise else nn.Identity()
        return WithPreprocessing(preprocess, self.build())

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        if not options.warm:
            torch.manual_seed(options.seed)
            self.network = self._new_network()
            body = self.network.body
            if hasattr(body, "prepare"):
                body.prepare()
            if isinstance(self.network.preprocess, Standardise):
                self.network.preprocess.fit(train)
            if self.settings.pretraining is not None:
                if not hasattr(body, "pretraining_network"):
                    raise InputError("training.pretraining is set, but this network has no first stage.")
                first = WithPreprocessing(self.network.preprocess, body.pretraining_network())
                settings = self.settings.changed(self.settings.pretraining, "training.pretraining.")
                self._train(first, settings, train, validation, options.for_step("pretraining", 0, 2))
                options = options.for_step("whole", 1, 2)
        self._train(self.network, self.settings, train, validation, options)

    def _train(
        self,
        network: WithPreprocessing,
        settings: TrainingSettings,
        train: Sequence[Examples],
        validation: Sequence[Examples],
        options: FitOptions,
    ) -> None:
        # Lightning takes seconds to import, and prediction does without it.
        from spdnet.training._module import Classifier
        from spdnet.training._trainer import train as run_trainer

        context = network.context
        if settings.edges == "skip":
            train, validation = without_edges(train, context), without_edges(validation, context)
            if not all(class_counts(part, self.problem.n_outputs).any() for part in (train, validation)):
                raise InputError(
                    f"No training or validation example has its {sum(context)} neighbours. "
                    "Set training.edges=mask, or a shorter model.context."
                )
        torch.manual_seed(options.seed + 1)
        batches = TrainingBatches(train, context, settings, options.seed)
        module = Classifier(network.train(), settings, self._class_weights(train, settings), len(batches))
        run_trainer(module, batches, EvaluationBatches(validation, context, network.sequence_length), options)

    def _class_weights(self, train: Sequence[Examples], settings: TrainingSettings) -> Tensor:
        counts = torch.from_numpy(class_counts(train, self.problem.n_outputs)).float()
        if settings.balance != "weights":
            return torch.ones_like(counts)
        return torch.where(counts > 0, counts.sum() / (counts.count_nonzero() * counts), 1.0)

    @torch.no_grad()
    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        network = self.network.eval()
        device = next(network.parameters()).device
        logits = [
            network(batch.inputs.to(device), batch.present.to(device))[0]
            for batch in EvaluationBatches(part, network.context, network.sequence_length)
        ]
        return torch.cat(logits).softmax(dim=-1).numpy(force=True)

    def state(self) -> State:
        return {key: tensor.numpy(force=True).copy() for key, tensor in self.network.state_dict().items()}

    def restore(self, state: State) -> None:
        self.network = self._new_network()
        try:
            self.network.load_state_dict({key: torch.tensor(array) for key, array in state.items()})
        except RuntimeError:
            raise InputError(
                "The weights do not fit these settings. Keep the files of one model together."
            ) from None
        if self.settings.accelerator != "cpu" and torch.cuda.is_available():
            self.network.cuda()
