"""A user's own ``nn.Module``, named as ``package.module:Class``."""

import importlib
import inspect
import sys
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch
from pydantic import Field, JsonValue
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.models._sequences import PerExample
from spdnet.models._spec import ModelSpec, Problem


class OwnNetworkSettings(Settings):
    arguments: dict[str, JsonValue] = Field(default_factory=dict)
    """Further keyword arguments of the class."""


class _ForEveryFamily(dict[str, dict[str, Any]]):
    """Presets in which a family without an entry gets the plain signal."""

    def __contains__(self, family: object) -> bool:
        return True

    def __missing__(self, family: str) -> dict[str, Any]:
        return {"features": {"kind": "signal"}}


_PRESETS = _ForEveryFamily(
    trials={"features": {"kind": "signal", "z_score": "example"}},
    # Amplitude is evidence of quality, and a z-score would erase it.
    quality={"features": {"kind": "signal", "z_score": "offset"}},
    seizure={"features": {"kind": "background-signal"}, "training": {"balance": "undersample"}},
)


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).rstrip('.')}"


def _network_class(name: str) -> type[nn.Module]:
    module_name, _, class_name = name.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), *class_name.split("."))):
        raise InputError(f'The model "{name}" is not of the form package.module:Class, as in my_net:Net.')
    # Last on the path, so that no file of the folder hides an installed package.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f'The model "{name}" cannot be imported ({_described(error)}). '
            f"{module_name} must be installed or in the current folder, and import without error."
        ) from error
    try:
        found = attrgetter(class_name)(module)
    except AttributeError:
        place = getattr(module, "__file__", None) or module_name
        raise InputError(f'{place} has no "{class_name}". Check the name of the model "{name}".') from None
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f'The model "{name}" is not a subclass of torch.nn.Module. Name a class that is.')
    return found


def _constructed(name: str, problem: Problem, arguments: dict[str, Any]) -> nn.Module:
    network_class, (n_chans, n_times) = _network_class(name), problem.input_shape
    sizes = {"n_chans": n_chans, "n_outputs": problem.n_outputs, "n_times": n_times, "sfreq": problem.sfreq}
    if taken := sorted(sizes.keys() & arguments.keys()):
        raise InputError(f"model.arguments sets {taken[0]}, which comes from the data. Leave it out.")
    accepted = inspect.signature(network_class).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        sizes = {key: value for key, value in sizes.items() if key in accepted}
    try:
        return network_class(**sizes, **arguments)
    except Exception as error:
        call = ", ".join(f"{key}={value!r}" for key, value in (sizes | arguments).items())
        raise InputError(
            f"{name}({call}) fails ({_described(error)}). Mend the class, or set model.arguments."
        ) from error


@torch.no_grad()
def _try_out(name: str, network: nn.Module, problem: Problem) -> None:
    """One forward pass, which also gives lazy layers their sizes."""
    batch = problem.n_outputs + 1  # Unlike the number of classes, so that swapped axes show.
    signal, wanted = torch.randn(batch, *problem.input_shape), (batch, problem.n_outputs)
    given = f"(batch, channels, times) = {tuple(signal.shape)}"
    try:
        logits = network.eval()(signal)
    except Exception as error:
        raise InputError(f"{name} fails on {given} ({_described(error)}). Mend its forward.") from error
    network.train()
    if not isinstance(logits, Tensor) or logits.shape != wanted:
        found = f"shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
        raise InputError(
            f"{name} returns {found} for {given}. It must return logits (batch, classes) = {wanted}."
        )


def _build(name: str, problem: Problem, settings: OwnNetworkSettings) -> PerExample:
    network = _constructed(name, problem, settings.model_dump()["arguments"])
    if not list(network.parameters()):
        raise InputError(f"{name} has no parameters to train. Assign its layers to attributes in __init__.")
    _try_out(name, network, problem)
    return PerExample(network)


def own_network(name: str) -> ModelSpec:
    _network_class(name)  # Refuses a wrong name before any data is read.
    return ModelSpec("network", OwnNetworkSettings, partial(_build, name), _PRESETS)
