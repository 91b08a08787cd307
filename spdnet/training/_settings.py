"""How a network is trained."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from spdnet._settings import Settings, checked


class TrainingSettings(Settings):
    max_passes: int = Field(30, ge=1)
    members: int = Field(1, ge=1, le=100)
    """Networks trained from different seeds, whose probabilities are averaged."""
    max_hours: float | None = Field(None, gt=0, le=1e5)
    batch_size: int = Field(32, ge=1)
    """Runs in a batch."""
    run_length: int = Field(1, ge=1)
    """Consecutive examples in a run. They share their context, which is encoded once."""
    edges: Literal["mask", "skip"] = "mask"
    """Whether examples that lack part of their context are learnt from and validated on."""
    balance: Literal["weights", "oversample", "none"] = "weights"
    label_smoothing: float = Field(0.1, ge=0, lt=1)
    standardise: bool = True
    """Z-score the inputs with statistics of the training examples."""
    mirror: bool = False
    """Also learn from, and predict on, each example with the hemispheres swapped."""

    optimiser: Literal["adamw", "adam"] = "adamw"
    learning_rate: float = Field(1e-3, gt=0)
    learning_rates: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """Rates for the parameters whose names start with a key; 0 freezes them."""
    weight_decay: float = Field(0.01, ge=0)
    epsilon: float = Field(1e-8, gt=0)
    gradient_clip: float | None = Field(1.0, gt=0)
    schedule: Literal["cosine", "exponential", "constant"] = "cosine"
    warmup: float = Field(0.05, ge=0, lt=1)
    """Share of all steps."""
    average: float = Field(0.0, ge=0, lt=1)
    """Decay per step of a moving average of the weights, which is what is validated and kept; 0 for none."""

    monitor: Literal["loss", "macro_f1"] = "loss"
    keep: Literal["best", "last"] = "best"
    """Which weights are kept. A few hundred validation examples are too noisy to pick the best by."""
    validations_per_pass: int = Field(1, ge=1)
    patience: int = Field(10, ge=1)
    """Validations without improvement before training stops."""
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    pretraining: dict[str, Any] | None = None
    """Changes to these settings for a first stage, in the networks that have one."""

    def changed(self, changes: Mapping[str, Any], prefix: str) -> Self:
        """The settings of another stage of training."""
        return checked(
            type(self), self.model_dump() | {"pretraining": None, "learning_rates": {}, **changes}, prefix
        )

    @model_validator(mode="after")
    def _first_stage_is_valid(self) -> Self:
        if self.pretraining is not None:
            self.changed(self.pretraining, "training.pretraining.")
        return self

    @model_validator(mode="after")
    def _oversampling_draws_single_examples(self) -> Self:
        if self.balance == "oversample" and self.run_length > 1:
            raise ValueError("balance=oversample draws single examples; set run_length=1, or balance=weights")
        return self
