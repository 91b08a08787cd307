"""Fitting networks and estimators behind one interface, and keeping the result."""

from spdnet.training._labelling import Labelling
from spdnet.training._saved import TrainedModel, load_model

__all__ = ["Labelling", "TrainedModel", "load_model"]
