"""Running an ordinary network under the contract of sequence networks."""

from torch import Tensor, nn


class PerExample(nn.Module):
    """Applies ``network``, which maps ``(batch, ...)`` to logits, to each example that is present."""

    context = (0, 0)

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        # Padding is left out rather than ignored afterwards, as it would enter batch statistics.
        logits = self.network(x[present])
        return logits.new_zeros(*present.shape, logits.shape[-1]).index_put((present,), logits)
