"""The forerunner of SPDTransNet: a standard Transformer on one token for each second, of all the bands."""

from spdnet._settings import merged
from spdnet.models._spdtransnet import PUBLISHED
from spdnet.models._spec import ModelSpec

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
