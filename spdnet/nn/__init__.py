"""Layers for your own models. Sizes are matrix sides, and tokens are vectorised matrix logarithms."""

from spdnet.nn._attention import SPDAttention
from spdnet.nn._batch_norm import SPDBatchNorm
from spdnet.nn._bimap import BiMap
from spdnet.nn._covariance import Covariance
from spdnet.nn._eigen import ExpEig, LogEig, ReEig
from spdnet.nn._prototypes import PrototypeClassifier
from spdnet.nn._sinc import SincFilterBank
from spdnet.nn._spd_encoder import SPDEncoder
from spdnet.nn._transforms import Augment, SPDDropout, TraceNorm
from spdnet.nn._triangular import TriangularLinear

__all__ = [
    "Augment",
    "BiMap",
    "Covariance",
    "ExpEig",
    "LogEig",
    "PrototypeClassifier",
    "ReEig",
    "SPDAttention",
    "SPDBatchNorm",
    "SPDDropout",
    "SPDEncoder",
    "SincFilterBank",
    "TraceNorm",
    "TriangularLinear",
]
