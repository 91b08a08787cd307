"""Networks and classical classifiers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spdnet.models._csp import CSP, FBCSP
    from spdnet.models._filter_bank import FilterBankCovariances
    from spdnet.models._riemannian import MDM, FgMDM, TangentClassifier

__all__ = ["CSP", "FBCSP", "MDM", "FgMDM", "FilterBankCovariances", "TangentClassifier"]

_MODULES = {
    "CSP": "_csp",
    "FBCSP": "_csp",
    "MDM": "_riemannian",
    "FgMDM": "_riemannian",
    "FilterBankCovariances": "_filter_bank",
    "TangentClassifier": "_riemannian",
}


def __getattr__(name: str) -> Any:
    # On first use, as scikit-learn is slow to import and the networks do not need it.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
