"""Fitting a network, and predicting with it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet.datasets._records import UNSCORED
from spdnet.models._spec import Problem
from spdnet.training._augment import Axes, shifted
from spdnet.training._batches import Batch, EvaluationBatches, TrainingBatches, without_edges
from spdnet.training._examples import Examples, all_labels
from spdnet.training._learner import FitOptions, State
from spdnet.training._losses import class_weights
from spdnet.training._settings import TrainingSettings
from spdnet.training._standardise import Standardise, WithPreprocessing

_Parts = tuple[Sequence[Examples], Sequence[Examples]]


class NetworkLearner:
    network: WithPreprocessing

    def __init__(
        self, build: Callable[[], nn.Module], problem: Problem, settings: TrainingSettings, axes: Axes
    ) -> None:
        self.build, self.problem, self.settings, self.axes = build, problem, settings, axes

    def _new_network(self) -> WithPreprocessing:
        standardise = self.settings.standardise
        preprocess = Standardise(self.problem.input_shape, self.axes.time) if standardise else nn.Identity()
        return WithPreprocessing(preprocess, self.build())

    def fit(self, train: Sequence[Examples], validation: Sequence[Examples], options: FitOptions) -> None:
        parts = train, validation
        if options.start == "fine-tune":
            anchor = {name: weights.detach().clone() for name, weights in self.network.named_parameters()}
            stages = self.settings.fine_tuning_stages()
            for number, stage in enumerate(stages):
                self._train(
                    self.network,
                    stage,
                    parts,
                    options.for_step(f"stage-{number}", number, len(stages)),
                    anchor,
                )
            return
        if options.start == "anew":
            self._initialise(train, options.seed)
            if first_stage := self.settings.first_stage():
                first = WithPreprocessing(self.network.preprocess, self.network.body.pretraining_network())
                self._train(first, first_stage, parts, options.for_step("pretraining", 0, 2))
                options = options.for_step("whole", 1, 2)
        self._train(self.network, self.settings, parts, options)

    def _initialise(self, train: Sequence[Examples], seed: int) -> None:
        torch.manual_seed(seed)
        self.network = self._new_network()
        if hasattr(self.network.body, "prepare"):
            self.network.body.prepare()
        if isinstance(self.network.preprocess, Standardise):
            self.network.preprocess.fit(train)

    def _train(
        self,
        network: WithPreprocessing,
        settings: TrainingSettings,
        parts: _Parts,
        options: FitOptions,
        anchor: Mapping[str, Tensor] | None = None,
    ) -> None:
        # Lightning takes seconds to import, and prediction does without it.
        from spdnet.training._module import Classifier
        from spdnet.training._trainer import train as run_trainer

        train, validation = parts
        context = network.context
        if settings.edges == "skip":
            train, validation = without_edges(train, context), without_edges(validation, context)
            if any((all_labels(part) == UNSCORED).all() for part in (train, validation)):
                raise InputError(
                    f"No training or validation example has its {sum(context)} neighbours. "
                    "Set training.edges=mask, or a shorter model.context."
                )
        torch.manual_seed(options.seed + 1)
        batches = TrainingBatches(train, context, settings, options.seed, self.axes.time)
        weights = (
            class_weights(batches.labels, self.problem.classes, settings),
            class_weights(all_labels(validation), self.problem.classes, settings),
        )
        module = Classifier(network, settings, self.axes, weights, len(batches), anchor)
        run_trainer(module, batches, EvaluationBatches(validation, context, network.sequence_length), options)

    @torch.no_grad()
    def predict_proba(self, part: Sequence[Examples]) -> np.ndarray:
        network = self.network.eval()
        batches = EvaluationBatches(part, network.context, network.sequence_length)
        return torch.cat([self._logits(batch) for batch in batches]).softmax(dim=-1).numpy(force=True)

    def _logits(self, batch: Batch) -> Tensor:
        """Averaged over the test-time shifts."""
        device = next(self.network.parameters()).device
        inputs, present = batch.inputs.to(device), batch.present.to(device)
        logits = []
        for seconds in self.settings.test_shifts:
            steps = torch.tensor([round(seconds * self.problem.sfreq)], device=device)
            moved = (
                shifted(inputs, steps, self.axes.time) if seconds and self.axes.time is not None else inputs
            )
            logits.append(self.network(moved, present))
        return torch.stack(logits).mean(dim=0).flatten(0, 1)

    def first_network(self) -> WithPreprocessing:
        return self.network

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
