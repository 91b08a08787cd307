"""What a trained network looks at: attention maps and Grad-CAM++."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet.nn._attention import SPDAttention
from spdnet.training._batches import Run, collate
from spdnet.training._examples import Examples
from spdnet.training._standardise import WithPreprocessing

# Fused convolutions are not called as modules, but the normalisation and pooling after them are.
_FEATURE_MAPS = (nn.Conv1d, nn.Conv2d, nn.BatchNorm1d, nn.BatchNorm2d, nn.GroupNorm, nn.AvgPool1d)


@contextmanager
def _watching(network: nn.Module, kinds: tuple[type, ...], hook: Callable[..., Any]) -> Iterator[None]:
    layers = [layer for layer in network.modules() if isinstance(layer, kinds)]
    handles = [layer.register_forward_hook(hook, with_kwargs=True) for layer in layers]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def _logits_alone(network: WithPreprocessing, examples: Examples, position: int) -> Tensor:
    """Of one example without its neighbours, so that every map is that example's own."""
    alone = Examples(examples.features, examples.rows[[position]], examples.labels[[position]], "")
    batch, device = collate([alone], [Run(0, 0, 1)], network.context), next(network.parameters()).device
    return network.eval()(batch.inputs.to(device).requires_grad_().clone(), batch.present.to(device))[0, 0]


def attention_map(network: WithPreprocessing, examples: Examples, position: int) -> np.ndarray | None:
    """``(queries, keys)`` weights of the first attention layer, over its heads; ``None`` without one."""
    maps = []

    def keep(layer: nn.Module, arguments: tuple, options: dict, output: Any) -> None:
        wanted = {"return_maps": True} if isinstance(layer, SPDAttention) else {"need_weights": True}
        maps.append(layer.forward(*arguments, **options | wanted)[1][0])

    with _watching(network, (SPDAttention, nn.MultiheadAttention), keep):
        _logits_alone(network, examples, position)
    return maps[0].numpy(force=True) if maps else None


def grad_cam(network: WithPreprocessing, examples: Examples, position: int) -> np.ndarray | None:
    """Grad-CAM++ (Chattopadhay et al., 2018) of the true class, along the last convolution's time axis."""
    maps = []

    def keep(layer: nn.Module, arguments: tuple, options: dict, output: Tensor) -> Tensor:
        if output.ndim > 2 and output.shape[-1] > 1:
            maps.append(output)
        return output.clone()  # An in-place activation may follow.

    # cuDNN has no backward pass for a recurrent layer in evaluation mode.
    with _watching(network, _FEATURE_MAPS, keep), torch.backends.cudnn.flags(enabled=False):
        logits = _logits_alone(network, examples, position)
        if not maps:
            return None
        (gradient,) = torch.autograd.grad((logits - logits.mean())[examples.labels[position]], maps[-1])
    activation, gradient = maps[-1][0].detach().relu().flatten(1), gradient[0].flatten(1)
    divisor = 2 * gradient**2 + activation.sum(dim=1, keepdim=True) * gradient**3
    shares = torch.where(gradient > 0, gradient**2 / divisor, 0.0).nan_to_num()
    weights = (shares * gradient.relu()).sum(dim=1)
    return (weights @ activation).view(-1, maps[-1].shape[-1]).mean(dim=0).numpy(force=True)
