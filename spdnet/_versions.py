"""The versions that a stored result was made with."""

from importlib.metadata import version
from platform import python_version

from spdnet import __version__

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "numba", "scikit-learn", "pyriemann", "mne")


def library_versions() -> dict[str, str]:
    return {"spdnet": __version__, "python": python_version()} | {name: version(name) for name in _LIBRARIES}
