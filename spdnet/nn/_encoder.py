"""Layers on sequences of tokens: their projection, the position block and the post-norm encoder."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spdnet.geometry._transforms import triangle_size
from spdnet.nn._attention import HeadWeights, SPDAttention, clear_padding
from spdnet.nn._checks import check_counts, check_tokens, finite_tokens
from spdnet.nn._dropout import Dropout, keep_mask


class TriangularLinear(nn.Linear):
    """Map tokens of m x m matrices to tokens of p x p matrices.

    Computes W x + b, from ``(..., m(m+1)/2)`` to ``(..., p(p+1)/2)``. W is dense: it is the lengths that are
    triangular numbers, so that every output is the vectorised logarithm of an SPD matrix.
    """

    def __init__(
        self,
        m: int,
        p: int,
        *,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_counts(m=m, p=p)
        self.m, self.p = int(m), int(p)
        super().__init__(triangle_size(self.m), triangle_size(self.p), bias, device, dtype)

    def forward(self, tokens: Tensor) -> Tensor:
        check_tokens(tokens, self.m)
        return super().forward(finite_tokens(tokens))

    def extra_repr(self) -> str:
        return f"m={self.m}, p={self.p}, bias={self.bias is not None}"


def sinusoids(length: int, size: int) -> Tensor:
    """The ``(length, size)`` positions of Vaswani et al. (2017)."""
    entries = np.arange(size)
    angles = np.outer(np.arange(length), 10000.0 ** (-2 * (entries // 2) / size))
    return torch.tensor(
        np.where(entries % 2, np.cos(angles), np.sin(angles)), dtype=torch.get_default_dtype()
    )


class PositionBlock(nn.Module):
    """Compute W2 GELU(W1 (x + P) + b1) + b2 on ``(..., length, size)``, where P holds the usual sinusoids.

    With ``residual``, x is added to the result.
    """

    sinusoids: Tensor

    def __init__(self, length: int, size: int, *, residual: bool = False) -> None:
        super().__init__()
        self.residual = residual
        self.register_buffer("sinusoids", sinusoids(length, size), persistent=False)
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


class SPDEncoder(nn.Module):
    """A stack of post-norm Transformer layers around `SPDAttention`, on tokens of p x p matrices.

    Each computes x <- LN(x + attention(x)), then x <- LN(x + W2 ReLU(W1 x + b1) + b2), with ``feedforward``
    hidden units: by default, four times a token's length. ``dropout`` applies within and after both parts.
    The encoder knows nothing of order: add positions to the tokens if it matters.
    """

    def __init__(
        self,
        p: int,
        n_heads: int,
        n_layers: int = 1,
        *,
        feedforward: int | None = None,
        head_weights: HeadWeights = "simplex",
        dropout: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_counts(p=p, n_layers=n_layers)
        size = triangle_size(int(p))
        feedforward = 4 * size if feedforward is None else feedforward
        check_counts(feedforward=feedforward)
        factory: dict[str, Any] = {"device": device, "dtype": dtype}
        attentions = [
            SPDAttention(p, n_heads, head_weights=head_weights, dropout=dropout, **factory)
            for _ in range(n_layers)
        ]
        self.layers: Any = nn.ModuleList(
            EncoderLayer(attention, size, int(feedforward), float(dropout), **factory)
            for attention in attentions
        )

    def forward(
        self,
        tokens: Tensor,
        *,
        padding_mask: Tensor | None = None,
        attn_mask: Tensor | None = None,
        causal: bool = False,
        return_maps: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Encode ``tokens``, ``(..., length, p(p+1)/2)``, and return the same shape.

        ``padding_mask``, ``(..., length)``, is True at padding, which is ignored even if NaN and gives zeros.
        ``attn_mask`` and ``causal`` hide tokens from each other, as in `SPDAttention`. ``return_maps`` also
        returns the weights of each layer's attention, ``(..., n_layers, length, length)``.
        """
        self.layers[0].attention.check_input(tokens, padding_mask)
        tokens, maps = clear_padding(tokens, padding_mask), []
        for layer in self.layers:
            attended, weights = layer.attention(
                tokens, padding_mask=padding_mask, attn_mask=attn_mask, causal=causal, return_maps=True
            )
            tokens = layer.update(tokens, attended)
            maps.append(weights)
        tokens = clear_padding(tokens, padding_mask)
        return (tokens, torch.stack(maps, -3)) if return_maps else tokens
