"""Recordings and hypnograms."""

from spdnet.io._hypnogram import Hypnogram, read_hypnogram
from spdnet.io._recording import read_recording

__all__ = ["Hypnogram", "read_hypnogram", "read_recording"]
