"""Refusals that the layers share."""

from numbers import Integral

from torch import Tensor

from spdnet._errors import InputError
from spdnet.geometry._vectors import triangle_size


def check_counts(**counts: object) -> None:
    for name, value in counts.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
            raise InputError(f"{name} is {value!r}. Give a whole number of at least 1.")


def check_tokens(tokens: Tensor, side: int) -> None:
    if tokens.ndim == 0 or tokens.shape[-1] != triangle_size(side):
        raise InputError(
            f"tokens has shape {tuple(tokens.shape)}, but this layer is for {side}x{side} matrices, whose "
            f"tokens have {triangle_size(side)} entries. Give the layer the side of the matrices, and pass "
            "it vectorize(logm(matrices))."
        )
