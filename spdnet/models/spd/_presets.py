"""The presets of SPDTransNet: one sized for a CPU, the published one, and its forerunner.

The forerunner is a standard Transformer on one token for each second, of all the bands.
"""

from typing import Any

from spdnet._settings import merged
from spdnet.features._bands import QUALITY_BANDS
from spdnet.models._compat import implied_for_spdtransnet
from spdnet.models._spec import ModelSpec
from spdnet.models.spd._spdtransnet import SMALL, WITH_LINEAR_START, SPDTransNet, SPDTransNetSettings
from spdnet.models.spd._token_presets import PER_SUBJECT, PUBLISHED_TOKENS

REGULARISED = {
    "max_passes": 5,
    "members": 3,
    "keep": "last",
    "learning_rate": 2e-3,
    "weight_decay": 0.3,
    "average": 0.97,
    "standardise": False,
}

SLEEP_GROWTH: dict[int, dict[str, dict[str, Any]]] = {
    # About 6 nights: the validation subjects become enough to say when to stop.
    5_000: {
        "model": {"side": 10, "feedforward": 120, "classifier_width": 105},
        "training": {"pass_steps": 100, "patience": 8, "keep": "best", "members": 2, "learning_rate": 5e-3}
        | {"balance_power": 0.5},
    },
    40_000: {
        "model": {"side": 12, "feedforward": 210, "classifier_width": 153, "inter_layers": 2, "context": 8},
        "training": {"pass_steps": 400, "run_length": 24, "members": 1, "learning_rate": 3e-3},
    },
}


TRIAL_TOKENS: dict[str, Any] = {"kind": "trial-tokens", "between_groups": True, **PER_SUBJECT}
TRIAL_TRAINING: dict[str, Any] = {**REGULARISED, "batch_size": 32, "mirror": True}

# Smoothing would have the Transformer undo the linear classifier's confidence.
_AFTER_THE_START = {"members": 1, "label_smoothing": 0.0}


SPDTRANSNET = ModelSpec(
    "network",
    SPDTransNetSettings,
    SPDTransNet._for_runner,
    {
        "sleep": {
            "features": {"kind": "sleep-tokens"},
            "model": {**SMALL, "context": 5, "joined_bands": True, "merged_windows": 5, "pooled_tokens": 1},
            "training": {
                "run_length": 12,
                "batch_size": 6,
                "pass_steps": 40,
                "max_passes": 20,
                "patience": 20,
                "members": 3,
                "refit": True,
                "keep": "last",
                "learning_rate": 7e-3,
                "weight_decay": 0.05,
                "balance_power": 0.2,
                "standardise": False,
            },
        },
        "trials": {
            "features": TRIAL_TOKENS,
            "model": WITH_LINEAR_START,
            "training": TRIAL_TRAINING | _AFTER_THE_START,
        },
        "seizure": {
            "features": {"kind": "background-tokens", "window": 1.0, "statistic": "none"},
            # Context would show where a file ends, and files are often cut around their seizure.
            "model": WITH_LINEAR_START,
            "training": {**REGULARISED, **_AFTER_THE_START, "balance": "undersample"},
        },
        "quality": {
            "features": {"kind": "absolute-tokens", "statistic": "psd", "bands": [None, *QUALITY_BANDS]},
            "model": WITH_LINEAR_START | {"joined_bands": False},  # An example has one window.
            "training": {**_AFTER_THE_START, "learning_rate": 3e-3, "batch_size": 128, "max_passes": 4}
            | {"standardise": False},
        },
    },
    smoke={"training": {"members": 1}},
    growth={"sleep": SLEEP_GROWTH},
    implied_settings=implied_for_spdtransnet,
)

PUBLISHED = ModelSpec(
    "network",
    SPDTransNetSettings,
    SPDTransNet._for_runner,
    {
        "sleep": {
            "features": {**PUBLISHED_TOKENS, "keep_flat": True, "unscored": "cut"},
            "training": {
                "optimiser": "adam",
                "learning_rate": 5.8042e-5,
                "epsilon": 1e-7,
                "weight_decay": 1e-5,
                "schedule": "exponential",
                "warmup": 0.0,
                "batch_size": 64,
                "balance": "oversample",
                "edges": "skip",
                "label_smoothing": 0.1,
                "standardise": False,
                "average": 0.0,
                "gradient_clip": None,
                "monitor": "macro_f1",
                "validations_per_pass": 8,
                "patience": 20,
                "max_passes": 100,
                "max_hours": 19.5,
            },
        }
    },
    smoke={
        "model": {"side": 3, "feedforward": 6, "classifier_width": 6}
        | {"intra_layers": 1, "intra_heads": 1, "inter_layers": 1, "inter_heads": 1},
        "training": {"balance": "weights", "run_length": 32, "batch_size": 1},
    },
    small={
        "model": {
            "side": 8,
            "feedforward": 78,
            "classifier_width": 66,
            "context": 2,
            "attention_dropout": 0.0,
        }
        | {"intra_layers": 1, "intra_heads": 1, "inter_layers": 1, "inter_heads": 1},
        "training": {"balance": "weights", "run_length": 10, "batch_size": 3, "edges": "mask"}
        | {"learning_rate": 3e-3, "max_passes": 20, "validations_per_pass": 1},
    },
)

PRELIMINARY = ModelSpec(
    "network",
    PUBLISHED.settings,
    PUBLISHED.build,
    {
        "sleep": merged(
            PUBLISHED.presets["sleep"],
            {
                "features": {"kind": "ablated-tokens", "whitening": "euclid"},
                "model": {"joined_bands": True, "attention": "classic", "pooled_tokens": 1},
            },
        )
    },
    notes=lambda settings: [
        "An approximation: its sizes and training recipe are not published, so SPDTransNet's stand in."
    ],
    smoke=PUBLISHED.smoke,
    small=merged(PUBLISHED.small or {}, {"model": {"position_residual": True}, "training": {"keep": "last"}}),
)
