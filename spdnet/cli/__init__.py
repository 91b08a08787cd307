"""The command line. It only parses arguments, and imports the rest when a command runs."""

from spdnet.cli._app import main

__all__ = ["main"]
