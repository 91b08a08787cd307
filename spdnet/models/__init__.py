"""Networks and classical classifiers."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spdnet.models._riemannian import MDM, FgMDM, TangentClassifier

__all__ = ["MDM", "FgMDM", "TangentClassifier"]


def __getattr__(name: str) -> Any:
    # On first use, as pyRiemann takes seconds to import and the networks do not need it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from spdnet.models import _riemannian

    return getattr(_riemannian, name)
