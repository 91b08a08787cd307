"""How a network is trained. docs/settings.md explains each field."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from spdnet._settings import Settings, checked

OUTPUT = "output"
"""As a key of ``learning_rates`` or ``max_norms``: the last layer of any network."""

_FINE_TUNING = {
    "max_passes": 30,
    "pass_steps": None,
    "patience": 5,
    "keep": "best",
    "schedule": "constant",
    "warmup": 0.0,
    "average": 0.0,
    "balance": "weights",
    "recombine": 1,
    "validations_per_pass": 1,
    "learning_rate": 0.0,
}


class EstimatorTraining(Settings):
    """All of the section ``training`` that applies to a model that is no network."""

    mirror: bool = False


class TrainingSettings(Settings):
    max_passes: int = Field(30, ge=1)
    pass_steps: int | None = Field(None, ge=1)
    max_hours: float | None = Field(None, gt=0, le=1e5)
    members: int = Field(1, ge=1, le=100)
    refit: bool = False
    batch_size: int = Field(32, ge=1)
    run_length: int = Field(1, ge=1)
    edges: Literal["mask", "skip"] = "mask"
    standardise: bool = True
    accelerator: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    devices: int = Field(1, ge=1, le=64)
    nodes: int = Field(1, ge=1)
    memory: float | None = Field(None, gt=0)
    precision: Literal["float32", "tf32", "bfloat16"] = "float32"

    balance: Literal["weights", "oversample", "subjects", "undersample", "none"] = "weights"
    balance_power: float = Field(1.0, gt=0, le=1)
    undersample: float = Field(10.0, ge=1)
    recombine: int = Field(1, ge=1, le=1000)
    piece: int = Field(20, ge=1)
    class_weights: dict[str, PositiveFloat] = Field(default_factory=dict)
    label_smoothing: float = Field(0.1, ge=0, lt=1)
    focal: float = Field(0.0, ge=0)

    mirror: bool = False
    jitter: float = Field(0.0, ge=0, le=1)
    jitter_share: float = Field(0.03, gt=0, lt=1)
    noise: float = Field(0.0, ge=0, le=1)
    noise_level: float = Field(0.03, gt=0)
    drop_channel: float = Field(0.0, ge=0, le=1)
    test_shifts: tuple[float, ...] = Field((0.0,), min_length=1)

    optimiser: Literal["adamw", "adam"] = "adamw"
    learning_rate: float = Field(1e-3, ge=0)
    learning_rates: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    weight_decay: float = Field(0.01, ge=0)
    weight_decays: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    epsilon: float = Field(1e-8, gt=0)
    gradient_clip: float | None = Field(1.0, gt=0)
    max_norms: dict[str, PositiveFloat] = Field(default_factory=dict)
    schedule: Literal["cosine", "restarts", "exponential", "constant"] = "cosine"
    warmup: float = Field(0.05, ge=0, lt=1)
    initial_rate: float = Field(0.0, ge=0, le=1)
    final_rate: float = Field(0.0, ge=0, le=1)
    restart_passes: int = Field(6, ge=1)
    average: float = Field(0.0, ge=0, lt=1)

    monitor: Literal["loss", "macro_f1"] = "loss"
    keep: Literal["best", "last"] = "best"
    validations_per_pass: int = Field(1, ge=1)
    patience: int = Field(10, ge=1)

    pretraining: dict[str, Any] | None = None
    fine_tuning: tuple[dict[str, Any], ...] = Field(
        ({"learning_rates": {OUTPUT: 1e-3}}, {"learning_rates": {OUTPUT: 1e-3}, "learning_rate": 5e-5}),
        min_length=1,
    )
    l2_sp: float = Field(1e-4, ge=0)

    @property
    def ranks(self) -> int:
        return self.devices * self.nodes

    def inactive(self) -> dict[str, str]:
        switches = {
            "undersample": ("balance", self.balance == "undersample"),
            "balance_power": ("balance", self.balance != "none"),
            "refit": ("members", False) if self.members == 1 else ("keep", self.keep == "last"),
            "piece": ("recombine", self.recombine > 1),
            "jitter_share": ("jitter", self.jitter > 0),
            "noise_level": ("noise", self.noise > 0),
            "initial_rate": ("warmup", self.warmup > 0),
            "final_rate": ("schedule", self.schedule in ("cosine", "restarts")),
            "restart_passes": ("schedule", self.schedule == "restarts"),
        }
        return {field: f"{name}={getattr(self, name)}" for field, (name, on) in switches.items() if not on}

    @property
    def refits(self) -> bool:
        """Whether the members after the first are fitted on the validation examples too."""
        return self.refit and self.members > 1 and self.keep == "last"

    def first_stage(self) -> Self | None:
        return None if self.pretraining is None else self._stage(self.pretraining, "training.pretraining.")

    def fine_tuning_stages(self) -> list[Self]:
        return [self._stage(_FINE_TUNING | stage, "training.fine_tuning.") for stage in self.fine_tuning]

    def _stage(self, changes: Mapping[str, Any], prefix: str) -> Self:
        inherited = self.model_dump(exclude={"pretraining", "fine_tuning", "learning_rates"})
        return checked(type(self), inherited | dict(changes), prefix)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.run_length > 1 and (self.balance not in ("weights", "none") or self.recombine > 1):
            raise ValueError("resampling draws single examples; set run_length=1, or balance=weights")
        if self.batch_size < self.ranks:
            raise ValueError(f"{self.ranks} devices share each batch; raise batch_size, or use fewer")
        if not (self.learning_rate or any(self.learning_rates.values())):
            raise ValueError("every learning rate is 0; raise learning_rate")
        return self
