"""Networks and classical classifiers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spdnet.models.classical._csp import CSP, FBCSP
    from spdnet.models.classical._riemannian import MDM, FgMDM, FilterBankCovariances, TangentClassifier

__all__ = ["CSP", "FBCSP", "MDM", "FgMDM", "FilterBankCovariances", "TangentClassifier"]


def __getattr__(name: str) -> Any:
    # On first use, as scikit-learn is slow to import and the networks do not need it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "_csp" if name in ("CSP", "FBCSP") else "_riemannian"
    return getattr(import_module(f"{__name__}.classical.{module}"), name)
