"""Reading torchvision's VGG16 weights without running any code that the file may hold."""

from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor

from spdnet._errors import InputError

_REMEDY = "Give torchvision's vgg16-397923af.pth, or the same state_dict as a .safetensors file."


def read_vgg_weights(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """The tensors named in ``shapes``, each checked against its shape."""
    if not path.is_file():
        raise InputError(f"model.weights: {path} is not a file. {_REMEDY}")
    try:
        if path.suffix == ".safetensors":
            content = load_file(path)
        else:
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged file can raise nearly anything from within these readers.
        raise InputError(
            f"model.weights: {path} is damaged, or holds objects other than tensors, which are never "
            f"loaded ({type(error).__name__}). {_REMEDY}"
        ) from None
    for name, shape in shapes.items():
        tensor = content.get(name) if isinstance(content, Mapping) else None
        if not (isinstance(tensor, Tensor) and tensor.shape == shape and tensor.isfinite().all()):
            raise InputError(f"model.weights: {path} has no finite {name} of shape {shape}. {_REMEDY}")
    return {name: content[name] for name in shapes}
