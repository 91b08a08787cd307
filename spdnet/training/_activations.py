"""Keeping what a training step saves for its backward pass within a budget, with the same gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from spdnet.geometry._internals import BatchNormBase
from spdnet.nn._state import Adaptive

_CPU_BYTES = 4e9
_SHARE_OF_GPU = 0.4  # Weights, the optimiser and the backward pass itself need the rest.
_LEVELS = 2


class OverBudget(Exception):
    pass


def _budget(gigabytes: float | None, device: torch.device) -> float:
    if gigabytes is None and device.type == "cuda":
        return _SHARE_OF_GPU * torch.cuda.get_device_properties(device).total_memory
    return _CPU_BYTES if gigabytes is None else gigabytes * 1e9


@contextmanager
def on_trial(network: nn.Module, gigabytes: float | None, device: torch.device) -> Iterator[None]:
    """Stop a forward pass once it has saved too much, and leave statistics and random draws as they were."""
    most_bytes = _budget(gigabytes, device)
    seen = {parameter.untyped_storage().data_ptr() for parameter in network.parameters()}
    buffers, total = [(each, each.clone()) for each in network.buffers()], 0
    generators: list[Any] = [torch, *[torch.cuda] * (device.type == "cuda")]
    states = [each.get_rng_state() for each in generators]

    def count(tensor: Tensor) -> Tensor:
        nonlocal total
        if tensor.layout == torch.strided and (storage := tensor.untyped_storage()).data_ptr() not in seen:
            seen.add(storage.data_ptr())
            total += storage.nbytes()
        if total > most_bytes:
            raise OverBudget
        return tensor.detach()

    try:
        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            yield
    except OverBudget:
        for generator, state in zip(generators, states, strict=True):
            generator.set_rng_state(state)
        for buffer, before in buffers:
            buffer.data.copy_(before)
        raise


def mixes_examples(network: nn.Module) -> bool:
    """Whether a batch in pieces would give other outputs."""
    return any(isinstance(layer, BatchNormBase) and layer.training for layer in network.modules())


def _blocks(module: nn.Module) -> Iterator[nn.Module]:
    """The outermost members of a list or a sequence that have layers of their own."""
    for child in module.children():
        is_block = isinstance(module, nn.Sequential | nn.ModuleList) and not isinstance(child, nn.ModuleList)
        has_table = any(isinstance(layer, Adaptive) for layer in child.modules())
        if is_block and next(child.children(), None) is not None and not has_table:
            yield child
        else:
            yield from _blocks(child)


@contextmanager
def _on_spare_buffers(block: nn.Module) -> Iterator[None]:
    """A second pass must not count towards the running statistics."""
    own = [(layer, *each) for layer in block.modules() for each in layer.named_buffers(recurse=False)]
    for layer, name, buffer in own:
        setattr(layer, name, buffer.clone())
    try:
        yield
    finally:
        for layer, name, buffer in own:
            setattr(layer, name, buffer)


@contextmanager
def recomputing(module: nn.Module, levels: int = _LEVELS) -> Iterator[None]:
    """Have the blocks of ``module`` keep their inputs alone, and run again in the backward pass."""

    def run(block: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with recomputing(block, levels - 1):
            return forward(*args, **kwargs)

    def contexts(block: nn.Module) -> tuple[Any, Any]:
        return nullcontext(), _on_spare_buffers(block)

    blocks = [block for block in dict.fromkeys(_blocks(module)) if levels and "forward" not in vars(block)]
    for block in blocks:
        vars(block)["forward"] = partial(
            checkpoint,
            partial(run, block, block.forward),
            use_reentrant=False,
            context_fn=partial(contexts, block),
        )
    try:
        yield
    finally:
        for block in blocks:
            del vars(block)["forward"]
