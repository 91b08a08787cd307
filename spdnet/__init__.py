"""Deep learning on symmetric positive definite matrices, applied to EEG."""

from spdnet._errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError"]
