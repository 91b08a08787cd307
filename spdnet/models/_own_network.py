"""A user's own ``nn.Module``, named as ``package.module:Class``."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path
from types import CodeType
from typing import Any

import torch
from pydantic import Field, JsonValue
from torch import Tensor, nn

from spdnet._errors import InputError
from spdnet._settings import Settings
from spdnet.models._sequences import PerExample
from spdnet.models._spec import ModelSpec, Problem

_LOADED: dict[type, str] = {}
"""The digest of each class's code when it was first met."""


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


def _source_file(name: str) -> Path | None:
    """Found without importing, so that the answer does not depend on what has run."""
    top, *parts = name.split(".")
    if top in sys.modules:
        origin = getattr(sys.modules[top], "__file__", None)
        folders = getattr(sys.modules[top], "__path__", None)
    else:
        spec = importlib.util.find_spec(top)
        origin, folders = (spec.origin, spec.submodule_search_locations) if spec else (None, None)
    inside = [Path(folder, *parts) for folder in folders or ()] if parts else []
    paths = [each for path in inside for each in (path / "__init__.py", path.with_suffix(".py"))]
    return next(
        (
            path
            for path in (paths if parts else [Path(origin or "")])
            if path.suffix == ".py" and path.is_file()
        ),
        None,
    )


def _imported(package: str, tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _sources(first: str) -> dict[str, str]:
    """The code, without its comments, of a module and of those of the user's own that it imports."""
    found, pending = {}, [first]
    while pending:
        name = pending.pop()
        top = name.partition(".")[0]
        if (
            name in found
            or top in (*sys.stdlib_module_names, "spdnet", "torch")
            or not (path := _source_file(name))
        ):
            continue
        installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        if not installed or top == first.partition(".")[0]:
            with suppress(OSError, SyntaxError):
                tree = ast.parse(path.read_bytes())
                found[name] = ast.dump(tree)
                pending += _imported(name if path.stem == "__init__" else name.rpartition(".")[0], tree)
    return found


def _instructions(code: CodeType) -> list[object]:
    constants = [_instructions(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return [code.co_code, code.co_names, constants]


def _digest(name: str) -> str:
    """Of the network's code, so that an edited network is not taken for the one that was run."""
    network = _network_class(name)
    sources: dict[str, Any] = _sources(name.partition(":")[0]) | _sources(network.__module__)
    if network.__module__ not in sources:  # In a notebook.
        methods = (
            each
            for base in network.__mro__
            if base.__module__ == network.__module__
            for each in vars(base).values()
        )
        sources[name] = [
            (_instructions(each.__code__), each.__defaults__) for each in methods if inspect.isfunction(each)
        ]
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]
    if network.__module__ != "__main__" and _LOADED.setdefault(network, digest) != digest:
        raise InputError(
            f"The code of {name} has changed since Python imported it, so the old network would run. "
            "Start Python again, or reload the module with importlib.reload."
        )
    return digest


def own_network(name: str) -> ModelSpec:
    _network_class(name)  # Refuses a wrong name before any data is read.
    return ModelSpec(
        "network", OwnNetworkSettings, partial(_build, name), _PRESETS, digest=lambda settings: _digest(name)
    )
