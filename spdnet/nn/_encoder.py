"""The position block and the post-norm Transformer encoder of SPDTransNet."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet.nn._dropout import Dropout, keep_mask


class PositionBlock(nn.Module):
    """Compute W2 GELU(W1 (x + P) + b1) + b2 on ``(..., length, size)``, where P holds the usual sinusoids.

    With ``residual``, x is added to the result.
    """

    sinusoids: Tensor

    def __init__(self, length: int, size: int, *, residual: bool = False) -> None:
        super().__init__()
        self.residual = residual
        entries = np.arange(size)
        angles = np.outer(np.arange(length), 10000.0 ** (-2 * (entries // 2) / size))
        sinusoids = np.where(entries % 2, np.cos(angles), np.sin(angles))
        self.register_buffer(
            "sinusoids", torch.tensor(sinusoids, dtype=torch.get_default_dtype()), persistent=False
        )
        self.mix = nn.Sequential(nn.Linear(size, size), nn.GELU(), nn.Linear(size, size))

    def forward(self, tokens: Tensor) -> Tensor:
        mixed = self.mix(tokens + self.sinusoids)
        return tokens + mixed if self.residual else mixed


class EncoderLayer(nn.Module):
    """Compute x <- LN(x + attention(x)), then x <- LN(x + W4 ReLU(W3 x + b3) + b4), with dropout.

    Takes ``(..., length, size)``, and returns the positions that ``queries`` selects.
    """

    def __init__(
        self, attention: nn.Module, size: int, feedforward: int, dropout: float, **factory: Any
    ) -> None:
        super().__init__()
        self.attention = attention
        self.attention_norm = nn.LayerNorm(size, **factory)
        self.widen = nn.Linear(size, feedforward, **factory)
        self.narrow = nn.Linear(feedforward, size, **factory)
        self.feedforward_norm = nn.LayerNorm(size, **factory)
        self.dropout = Dropout(dropout)

    def forward(
        self, tokens: Tensor, *, padding_mask: Tensor | None = None, queries: slice = slice(None)
    ) -> Tensor:
        attended = self.attention(tokens, padding_mask=padding_mask, queries=queries)
        return self.update(tokens[..., queries, :], attended)

    def update(self, tokens: Tensor, attended: Tensor) -> Tensor:
        """All that follows the attention."""
        tokens = self.attention_norm(tokens + self.dropout(attended))
        # On a matrix, an affine map returns no view, so autograd lets ReLU work in place without a copy.
        rows = tokens.flatten(0, -2)
        return self.feedforward_norm(rows + self.dropout(self._feed_forward(rows))).view_as(tokens)

    def _feed_forward(self, rows: Tensor) -> Tensor:
        hidden, rate = self.widen(rows), self.dropout.p
        if not self.dropout.training or rate == 0:
            return self.narrow(hidden.relu_())
        # ReLU passes no gradient where its input is zero, so autograd need not see, or store, this mask.
        hidden.detach().mul_(keep_mask(hidden.shape, rate, hidden))
        return torch.addmm(self.narrow.bias, hidden.relu_(), self.narrow.weight.T, alpha=1 / (1 - rate))


class Encoder(nn.Module):
    """A stack of `EncoderLayer`. The last computes only the positions that ``queries`` selects."""

    def __init__(self, layers: Iterable[EncoderLayer]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)

    def forward(
        self, tokens: Tensor, *, padding_mask: Tensor | None = None, queries: slice = slice(None)
    ) -> Tensor:
        *earlier, last = self.layers
        for layer in earlier:
            tokens = layer(tokens, padding_mask=padding_mask)
        return last(tokens, padding_mask=padding_mask, queries=queries)
