"""A Transformer encoder for sequences of SPD matrices."""

from typing import Any

import torch
from torch import Tensor, nn

from spdnet.geometry._vectors import triangle_size
from spdnet.nn._attention import HeadWeights, SPDAttention, clear_padding
from spdnet.nn._checks import check_counts
from spdnet.nn._encoder import EncoderLayer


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
        causal: bool = False,
        return_maps: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Encode ``tokens``, ``(..., length, p(p+1)/2)``, and return the same shape.

        ``padding_mask``, ``(..., length)``, is True at padding, which is ignored even if NaN and gives zeros.
        ``causal`` hides later tokens. ``return_maps`` also returns the weights of each layer's attention,
        ``(..., n_layers, length, length)``.
        """
        self.layers[0].attention.check_input(tokens, padding_mask)
        tokens, maps = clear_padding(tokens, padding_mask), []
        for layer in self.layers:
            attended, weights = layer.attention(
                tokens, padding_mask=padding_mask, causal=causal, return_maps=True
            )
            tokens = layer.update(tokens, attended)
            maps.append(weights)
        tokens = clear_padding(tokens, padding_mask)
        return (tokens, torch.stack(maps, -3)) if return_maps else tokens
