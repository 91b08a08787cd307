"""Causal self-attention with trainable, clipped relative positions."""

import torch
from einops import einsum, rearrange
from torch import Tensor, nn

from spdnet.nn._dropout import Dropout


class _CausalLayer(nn.Module):
    def __init__(self, width: int, heads: int, feedforward: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Sequential(nn.Linear(width, width), Dropout(dropout))
        self.feedforward = nn.Sequential(
            *(nn.LayerNorm(width), nn.Linear(width, feedforward), nn.ReLU()),
            *(nn.Linear(feedforward, width), Dropout(dropout)),
        )

    def forward(self, steps: Tensor, hidden: Tensor, key_offsets: Tensor, value_offsets: Tensor) -> Tensor:
        queries, keys, values = rearrange(
            self.project(steps), "b n (part h d) -> part b h n d", part=3, h=self.heads
        )
        queries = queries * queries.shape[-1] ** -0.5
        scores = queries @ keys.mT + einsum(queries, key_offsets, "b h i d, i j d -> b h i j")
        # Minus infinity would make a padded row NaN, and -1e9 does not fit in float16.
        weights = scores.masked_fill(hidden, torch.finfo(scores.dtype).min).softmax(dim=-1)
        weights = weights.masked_fill(hidden, 0)
        mixed = weights @ values + einsum(weights, value_offsets, "b h i j, i j d -> b h i d")
        steps = steps + self.merge(rearrange(mixed, "b h n d -> b n (h d)"))
        return steps + self.feedforward(steps)


class CausalEncoder(nn.Module):
    """Pre-norm Transformer layers in which each step reads itself and the steps before it.

    With r = min(i - j, max_distance), step i takes sum_j softmax_j(q_i (k_j + K_r) / sqrt(d)) (v_j + V_r)
    over j <= i. The tables K and V are trained, and shared by all heads and layers.
    """

    def __init__(
        self, width: int, *, layers: int, heads: int, feedforward: int, max_distance: int, dropout: float
    ) -> None:
        super().__init__()
        self.offsets = nn.Parameter(0.1 * torch.randn(2, max_distance + 1, width // heads))
        self.layers = nn.ModuleList(_CausalLayer(width, heads, feedforward, dropout) for _ in range(layers))
        self.norm = nn.LayerNorm(width)

    def forward(self, steps: Tensor, present: Tensor) -> Tensor:
        """Encode finite ``(batch, n, width)`` steps. ``present``, ``(batch, n)``, is False at padding."""
        places = torch.arange(steps.shape[1], device=steps.device)
        distances = places[:, None] - places
        visible = (distances >= 0) & present[:, None, :, None] & present[:, None, None, :]
        clipped = distances.clamp(0, self.offsets.shape[1] - 1)
        offsets = self.offsets.index_select(1, clipped.flatten()).unflatten(1, clipped.shape)
        for layer in self.layers:
            steps = layer(steps, ~visible, *offsets)
        return self.norm(steps)
