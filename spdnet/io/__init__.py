"""Recordings and hypnograms."""

from spdnet.io.hypnograms._reading import Hypnogram, read_hypnogram
from spdnet.io.recordings._reading import read_recording

__all__ = ["Hypnogram", "read_hypnogram", "read_recording"]
